// The estimate as another tool's configuration, to copy.

import { card, copyable, el, fill, hint, notice } from "../dom.js";
import { serviceOptions } from "../service/options.js";
import { latestOnly } from "../timing.js";

/** `load(format, signal)` resolves to the text. It is a snapshot, so it holds still to be copied. */
export function createExports(load, parentSignal) {
  const nextSignal = latestOnly(parentSignal);
  const output = el("div.stack.tight", { "aria-live": "polite" }, hint("Choose a format."));
  const buttons = el("div.actions");
  const button = (format) => el("button", { type: "button", "aria-pressed": "false", onclick: () => choose(format) }, format);
  serviceOptions(parentSignal).then((options) => fill(buttons, options.export_formats.map(button)));

  async function choose(format) {
    const signal = nextSignal();
    for (const one of buttons.children) one.ariaPressed = one.textContent === format;
    fill(output, hint("Loading…"));
    const content = await load(format, signal).then(
      (text) => copyable(text, `As of ${new Date().toLocaleTimeString()}. Choose the format again to refresh it.`),
      (error) => notice("caution", `No ${format} export`, error.message),
    );
    if (!signal.aborted) fill(output, content);
  }
  return card("Export", buttons, output);
}
