// The estimate as another tool's configuration, to copy.

import { card, code, el, fill, hint, notice } from "../dom.js";
import { latestOnly } from "../timing.js";

const FORMATS = ["filterpy", "stonesoup", "kalibr", "robot_localization", "allan"];

/** `load(format, signal)` resolves to the text. It is a snapshot, so it holds still to be copied. */
export function createExports(load, parentSignal) {
  const nextSignal = latestOnly(parentSignal);
  const output = el("div.stack.tight", { "aria-live": "polite" }, hint("Choose a format."));
  const buttons = FORMATS.map((format) =>
    el("button", { type: "button", "aria-pressed": "false", onclick: () => choose(format) }, format),
  );

  async function choose(format) {
    const signal = nextSignal();
    buttons.forEach((button, i) => button.setAttribute("aria-pressed", FORMATS[i] === format));
    fill(output, hint("Loading…"));
    const content = await load(format, signal).then(copyable, (error) =>
      notice("caution", `No ${format} export`, error.message),
    );
    if (!signal.aborted) fill(output, content);
  }
  return card("Export", el("div.actions", {}, buttons), output);
}

function copyable(text) {
  const block = code(text);
  const outcome = hint(`As of ${new Date().toLocaleTimeString()}. Choose the format again to refresh it.`);
  async function copy() {
    try {
      await navigator.clipboard.writeText(text);
      fill(outcome, "Copied.");
    } catch {
      // Browsers keep the clipboard from pages that come over plain HTTP from another machine.
      getSelection().selectAllChildren(block);
      fill(outcome, document.execCommand("copy") ? "Copied." : "Selected: copy it with the keyboard.");
    }
  }
  return [block, el("div.actions", {}, el("button", { type: "button", onclick: copy }, "Copy"), outcome)];
}
