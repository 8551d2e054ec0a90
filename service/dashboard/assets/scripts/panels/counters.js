// What became of a stream's samples.

import { el, hint } from "../dom.js";
import { count } from "../format.js";

const COUNTERS = [
  ["samples", "Samples", "Applied to the estimate"],
  ["duplicates", "Duplicates", "Sent again, and counted once"],
  ["late", "Late", "Came after later samples, and were left out"],
  ["missed", "Missed", "Numbers or periods that were jumped over"],
  ["outliers", "Outliers", "Readings that the estimate leaves out"],
  ["time_jumps", "Time jumps", "Times that the sender's clock jumped"],
  ["skipped", "Skipped rows", "Rows from a gateway that could not be used"],
];

export function counters(values) {
  const item = ([key, label, meaning]) =>
    el("div", { title: meaning }, el("dt", {}, label), el(values[key] ? "dd" : "dd.zero", {}, count(values[key])));
  return [
    el("dl.counters", {}, COUNTERS.map(item)),
    values.last_skip_reason && hint(`Last skipped because: ${values.last_skip_reason}`),
  ];
}
