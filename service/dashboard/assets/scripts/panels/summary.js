// What an estimate rests on, and what the service warns of.

import { notice } from "../dom.js";
import { count, counted, words } from "../format.js";

export function summary(estimate, spec) {
  const preset = spec?.model.preset;
  return [
    counted(estimate.samples, "sample"),
    preset && `${preset} model`,
    `${estimate.method} method`,
    `window ${estimate.window}`,
    spec?.half_life && `half-life ${count(spec.half_life)} samples`,
  ]
    .filter(Boolean)
    .join(" · ");
}

/** Each message from the service holds its remedy. `notes` are those of the model's analysis. */
export function warnings(estimate, notes = []) {
  const { status, samples } = estimate;
  const waiting = samples ? "There are too few samples for a number." : "No sample has arrived yet.";
  const undetermined = notes.join(" ") || "The model and the data do not determine every parameter.";
  return [
    status === "warming_up" && notice("quiet", "Warming up", waiting),
    status === "unidentifiable" && notice("caution", "Unidentifiable", undetermined),
    ...estimate.warnings.map(({ code, message }) => notice("caution", words(code), message)),
  ];
}
