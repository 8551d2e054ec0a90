// A file's readings and smoothed signal: the whole record, and a stretch of it close up.

import { el, fill, hint, notice } from "../dom.js";
import { counted, number } from "../format.js";
import { AXIS, bandEdge, colour, createPlot, legendEntry, markAlong, widthOfLabels } from "./plot.js";

const VIEWS = { whole: "The whole record", close_up: "Close up" };
const MARGIN = 0.06; // of the range, where outliers beyond it are drawn
const LEGEND = [
  { name: "Readings", shade: "--edge", style: "dotted" },
  { name: "Smoothed, with its 95% band", shade: "--accent" },
  { name: "Outliers, left out", shade: "--bad", style: "dotted" },
  { name: "Jumps", shade: "--caution", style: "dashed" },
];

/** `overview` is the service's. `load()` resolves to the states as a file, which is saved as `fileName`. */
export function signalCard({ axis, channels }, load, fileName, signal) {
  const options = channels.map(({ name }) => el("option", {}, name));
  const select = el("select", { "aria-label": "Channel to draw", hidden: channels.length < 2, onchange: () => draw() }, options);
  const views = Object.keys(VIEWS).map((name) => createView(name, signal));
  const [tally, trouble] = [hint(), el("div.stack", { role: "alert" })];
  const button = el("button", { type: "button", onclick: download }, "Download CSV");

  function draw() {
    const channel = channels[select.selectedIndex];
    views.forEach((view) => view.show(channel));
    fill(tally, `${counted(channel.outliers, "outlier")} and ${counted(channel.jumps, "jump")} in ${channel.name}, against ${axis}`);
  }

  async function download() {
    button.disabled = true;
    try {
      const href = URL.createObjectURL(await load());
      el("a", { href, download: fileName }).click();
      signal.addEventListener("abort", () => URL.revokeObjectURL(href));
      fill(trouble);
    } catch (error) {
      fill(trouble, notice("bad", "No download", error.message));
    }
    button.disabled = false;
  }

  draw();
  return el(
    "section.card.stack.tight.signal",
    { "aria-label": "Smoothed signal" },
    el("header", {}, el("h2", {}, "Smoothed signal"), tally, el("div.actions", {}, select, button)),
    trouble,
    el("div.views", {}, views.map(({ element }) => element)),
    el("ul.legend", {}, LEGEND.map(legendEntry)),
  );
}

function createView(name, signal) {
  const readout = el("div.pointed.hint", {}, VIEWS[name]);
  const element = el("div.plot", { role: "img" }, readout);
  const view = { points: { x: [], jumps: [] }, origin: 0, unit: 1 };
  const describe = (i) => fill(readout, i == null ? VIEWS[name] : pointAt(view.points, i));
  const plot = createPlot(element, plotOptions(view, describe), signal);

  function show(channel) {
    const points = channel[name];
    const values = [...points.readings, ...points.signal].filter((value) => value != null);
    const [low, high] = values.length ? [Math.min(...values), Math.max(...values)] : [0, 0];
    // uPlot is given numbers near 1: it takes tiny differences for none. Round ones keep the ticks round.
    const unit = 10 ** Math.floor(Math.log10(high - low || Math.abs(high) || 1));
    const origin = Math.floor(low / unit / 10) * 10;
    const margin = MARGIN * ((high - low) / unit || 1);
    const scaled = (value) => (value == null ? null : value / unit - origin);
    const [least, most] = [scaled(low) - margin, scaled(high) + margin];
    const atEdge = (value) => (value == null ? null : Math.min(Math.max(scaled(value), least), most));
    Object.assign(view, { points, origin, unit, range: [least - margin / 2, most + margin / 2] });
    element.ariaLabel = `${VIEWS[name]}: ${channel.name}`;
    const columns = [points.readings, points.high, points.low, points.signal].map((column) => column.map(scaled));
    plot.setData([points.x, ...columns, points.outliers.map(atEdge)]);
  }
  return { element, show };
}

function plotOptions(view, describe) {
  const dots = (shade, size) => ({ paths: () => null, stroke: colour(shade), points: { show: true, size, width: 0, fill: colour(shade) } });
  const yLabels = (_, ticks) => ticks.map((tick) => number((tick + view.origin) * view.unit, 12));
  return {
    scales: { x: { time: false }, y: { range: () => view.range ?? [0, 1] } },
    axes: [
      { ...AXIS, size: 24, space: 70, values: (_, ticks) => ticks.map((tick) => number(tick, 9)) },
      { ...AXIS, size: widthOfLabels, values: yLabels },
    ],
    series: [{}, dots("--edge", 3), bandEdge(), bandEdge(), { stroke: colour("--accent"), width: 1.75, points: { show: false } }, dots("--bad", 7)],
    bands: [{ series: [2, 3], fill: colour("--band") }],
    hooks: {
      setCursor: [(plot) => describe(plot.cursor.idx)],
      draw: [(plot) => markAlong(plot, view.points.jumps)],
    },
  };
}

function pointAt({ x, readings, outliers, signal, high }, i) {
  const reading = readings[i] ?? outliers[i];
  const smoothed = signal[i] == null ? "unknown" : `${number(signal[i], 6)} ± ${number(high[i] - signal[i], 2)}`;
  return `At ${number(x[i], 7)}: ${smoothed}${reading == null ? "" : `, read ${number(reading, 6)}`}`;
}
