// What was found in the data, in plain words, and the specs that follow from it.

import { card, copyable, el, fill, hint } from "../dom.js";
import { interval, number, specText } from "../format.js";

/** Return { element, show(estimate) }. */
export function createFindings() {
  const [sentences, means] = [el("ul.findings"), el("dl.means")];
  const pinned = specPanel("The spec that pins this", "With it, later fits need not choose.");
  const suggestion = specPanel("Suggested spec", "It fits this data better.");
  const element = card("What was found", sentences, means, pinned.element, suggestion.element);
  suggestion.element.open = true;

  function show(estimate) {
    // Where the data chooses the terms, a drift that it does not show is 0.
    const shown = estimate.means.filter(({ value }) => value !== 0 || !estimate.pinned);
    fill(sentences, estimate.findings.map((text) => el("li", {}, text)));
    fill(means, shown.map(mean));
    pinned.show(estimate.pinned);
    suggestion.show(estimate.suggestion);
    element.hidden = !(estimate.findings.length || shown.length || estimate.pinned || estimate.suggestion);
  }
  return { element, show };
}

function mean({ name, value, std_error: error, interval: ends }) {
  const figures =
    value == null
      ? hint("Not known: too few samples, or only a sum of means can be told.")
      : [el("strong", {}, number(value)), ends && hint(`± ${number(error, 2)} · 95%: ${interval(ends)}`)];
  return el("div", {}, el("dt", {}, name), el("dd", {}, figures));
}

function specPanel(title, purpose) {
  const body = el("div.stack.tight");
  const element = el("details", {}, el("summary", {}, title), body);
  let text;

  function show(spec) {
    element.hidden = !spec;
    if (spec && specText(spec) !== text) {
      text = specText(spec);
      body.replaceChildren(...copyable(text, purpose));
    }
  }
  return { element, show };
}
