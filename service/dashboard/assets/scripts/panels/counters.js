// What became of a stream's samples.

import { el, hint } from "../dom.js";
import { count } from "../format.js";

const COUNTERS = [
  ["samples", "Samples", "Applied to the estimate"],
  ["duplicates", "Duplicates", "Sent again, and counted once"],
  ["late", "Rejected", "Came too late or out of order, and were left out"],
  ["missed", "Missed", "Numbers or periods that were jumped over"],
  ["outliers", "Outliers", "Readings that the estimate leaves out"],
  ["time_jumps", "Time jumps", "Times that the sender's clock jumped"],
  ["skipped", "Skipped rows", "Rows from a gateway that could not be used"],
];
const LOSSES = ["late", "skipped"];

export function counters(values) {
  const style = (key) => (!values[key] ? "dd.zero" : LOSSES.includes(key) ? "dd.lost" : "dd");
  const item = ([key, label, meaning]) =>
    el("div", { title: meaning }, el("dt", {}, label), el(style(key), {}, count(values[key])));
  return [
    el("dl.counters", {}, COUNTERS.map(item)),
    values.last_skip_reason && hint(`Last skipped because: ${values.last_skip_reason}`),
  ];
}
