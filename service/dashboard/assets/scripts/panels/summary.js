// What an estimate rests on, and what the service warns of.

import { notice } from "../dom.js";
import { counted, words } from "../format.js";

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
  return [
    status === "warming_up" && notice("quiet", "Warming up", waiting),
    status === "unidentifiable" && notice("caution", "Unidentifiable", undetermined),
    ...estimate.warnings.map(({ code, message }) => notice(code === "samples_dropped" ? "bad" : "caution", words(code), message)),
  ];
}
