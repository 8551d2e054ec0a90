// What an estimate rests on, how the present filter compares, and what the service warns of.

import { card, el, hint, notice } from "../dom.js";
import { counted, number, words } from "../format.js";

const WORTH_CHANGING = 1.1; // the ratio of errors from which a warning is serious, too
const HONEST = [0.5, 2];

export const serious = (estimate) => estimate.warnings.filter(({ severity }) => severity === "serious");

export function summary(estimate, spec) {
  const chosen = spec.model.preset === "auto" && estimate.preset !== "auto" ? ", chosen by the data" : "";
  const halfLife = spec.half_life === "auto" ? "auto" : spec.half_life && counted(spec.half_life, "sample");
  return [
    counted(estimate.samples, "sample"),
    estimate.preset && `${estimate.preset} model${chosen}`,
    `${estimate.method} method`,
    `window ${estimate.window}`,
    halfLife && `half-life ${halfLife}`,
  ]
    .filter(Boolean)
    .join(" · ");
}

/** Each message from the service holds its remedy. `notes` are those of the model's analysis. */
export function warnings(estimate, notes = []) {
  const { status, samples } = estimate;
  const waiting = samples ? "There are too few samples for a number." : "No sample has arrived yet.";
  const undetermined = notes.join(" ") || "The model and the data do not determine every parameter.";
  const remarks = estimate.warnings.filter(({ severity }) => severity !== "serious");
  return [
    status === "warming_up" && notice("quiet", "Warming up", waiting),
    status === "unidentifiable" && notice("caution", "Unidentifiable", undetermined),
    ...serious(estimate).map(({ code, message }) => notice(code === "samples_dropped" ? "bad" : "caution", words(code), message)),
    ...remarks.map(({ code, message }) => notice("quiet", `Note: ${words(code)}`, message)),
  ];
}

/** With the spec's `current`: what those values cost, and whether that filter knows it. */
export function comparison(estimate) {
  if (!estimate.comparison) return null;
  const { error_ratio: ratio, claimed_over_real: claimed } = estimate.comparison;
  const honesty = claimed < HONEST[0] ? "It trusts itself too much." : claimed > HONEST[1] ? "It is too cautious." : null;
  const figure = (title, value, verdict, tone) =>
    el("div", {}, el("dt", {}, title), el(`dd.${tone}`, {}, el("strong", {}, `${number(value, 3)}×`), hint(verdict)));
  const isWorse = ratio >= WORTH_CHANGING;
  return card(
    "Your present filter",
    el(
      "dl.comparison",
      {},
      figure("Its error, over that with the new values", ratio, isWorse ? "The new values are better." : "There is little to gain.", isWorse ? "caution" : "good"),
      figure("The variance that it claims, over its real one", claimed, honesty ?? "Its covariance is honest.", honesty ? "caution" : "good"),
    ),
  );
}
