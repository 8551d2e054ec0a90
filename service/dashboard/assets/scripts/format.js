// Numbers and codes as text. Variances run from 1e-33 to 1e10, so digits count and decimals do not.

import { badge } from "./dom.js";

const STATUS_TONES = { ready: "good", warming_up: "quiet", unidentifiable: "caution" };

/** Round to significant digits, in a form that can be pasted into code. */
export function number(value, digits = 4) {
  if (value == null) return "unknown";
  const rounded = Number(value.toPrecision(digits));
  const size = Math.abs(rounded);
  if (size === 0 || (size >= 1e-3 && size < 1e6)) return String(rounded);
  return rounded.toExponential().replace("e+", "e");
}

/** An interval, with as many digits as it takes to tell its ends apart. */
export function interval([low, high]) {
  const digits = [3, 4, 5, 6].find((n) => number(low, n) !== number(high, n)) ?? 3;
  return `${number(low, digits)} to ${number(high, digits)}`;
}

export const count = (value) => value.toLocaleString("en");

export const counted = (value, noun) => `${count(value)} ${noun}${value === 1 ? "" : "s"}`;

export const shortCount = (value) =>
  value.toLocaleString("en", { notation: "compact", maximumSignificantDigits: 3 });

/** A minute or more, in whole minutes, hours or days. */
export function duration(seconds) {
  const [size, unit] = seconds >= 86400 ? [86400, "day"] : seconds >= 3600 ? [3600, "hour"] : [60, "minute"];
  return counted(Math.floor(seconds / size), unit);
}

/** "model_mismatch" becomes "Model mismatch". */
export const words = (code) =>
  code === "non_gaussian" ? "Not Gaussian" : code[0].toUpperCase() + code.slice(1).replaceAll("_", " ");

/** Indented JSON, with each list of numbers or names on one line. */
export const specText = (spec) =>
  JSON.stringify(spec, null, 2).replace(/\[\n(?: *(?:[-+\d.e]+|".*"),?\n)+ *\]/g, (list) =>
    list.replace(/,\n */g, ", ").replace(/\n */g, ""),
  );

/** A ready estimate with serious warnings is not shown as plainly good. */
export function statusBadge(status, serious) {
  if (status === "ready" && serious.length) return badge("caution", counted(serious.length, "warning"));
  return badge(STATUS_TONES[status] ?? "bad", words(status));
}
