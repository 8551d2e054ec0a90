// One parameter against the number of samples, with its 95% band and the changes in the noise.

import { el, fill } from "../dom.js";
import { count, counted, interval, number, shortCount } from "../format.js";
import { AXIS, bandEdge, colour, createPlot, markAlong, widthOfLabels } from "./plot.js";

// The first estimates can be out by orders of magnitude, and would flatten all that follows.
// Where the data chooses the terms, that lasts until they have all shown.
const SETTLING_SHARE = { given: 0.05, chosen: 0.3 };

/** Return { element, show(points, chosen) }, where a point is { samples, time, value, interval, changed_at }. */
export function createChart(name, signal) {
  const readout = el("div.readout.hint");
  const element = el("div.chart.blank", { role: "img", "aria-label": `${name} over time` });
  const view = { points: [], unit: 1, range: [0, 1], changes: [] };
  const plot = createPlot(element, options(view, readout), signal);
  element.append(readout);

  function show(points, chosen) {
    const known = points.filter((point) => point.value != null);
    element.classList.toggle("blank", !known.length);
    if (!known.length) return;
    // uPlot takes differences below 1e-24 for none, so it is given numbers near 1.
    const [low, high] = valueRange(known, SETTLING_SHARE[chosen ? "chosen" : "given"]);
    const unit = 10 ** Math.floor(Math.log10(Math.max(-low, high)));
    const changes = [...new Set(points.map((point) => point.changed_at))].filter((sample) => sample != null);
    Object.assign(view, { points, unit, changes, range: [low / unit, high / unit] });
    const marked = changes.length ? `, with a change at sample ${changes.map(count).join(" and ")}` : "";
    element.ariaLabel = `${name} over time${marked}`;
    const column = (pick) => points.map(pick).map((value) => (value == null ? null : value / unit));
    plot.setData([
      points.map((point) => point.samples),
      column((point) => point.interval?.[1]),
      column((point) => point.interval?.[0]),
      column((point) => point.value),
    ]);
  }
  return { element, show };
}

function valueRange(points, settling) {
  const settled = points.filter((point) => point.samples >= settling * points.at(-1).samples);
  const values = settled.flatMap((point) => [point.value, ...(point.interval ?? [])]);
  const low = Math.min(...values);
  const high = Math.max(...values);
  const margin = Math.max(0.08 * (high - low), 1e-4 * Math.abs(high)) || 1;
  return [low < 0 ? low - margin : Math.max(0, low - margin), high + margin];
}

function options(view, readout) {
  const yLabels = (_, ticks) => ticks.map((tick) => number(tick * view.unit, 6));
  const wholeLabels = (_, ticks) => ticks.map((tick) => (Number.isInteger(tick) ? shortCount(tick) : ""));
  return {
    scales: {
      x: { time: false, range: () => [0, view.points.at(-1)?.samples || 1] },
      y: { range: () => view.range },
    },
    axes: [
      { ...AXIS, size: 24, space: 60, grid: { show: false }, values: wholeLabels },
      { ...AXIS, size: widthOfLabels, space: 26, values: yLabels },
    ],
    series: [
      {},
      bandEdge(),
      bandEdge(),
      {
        stroke: colour("--accent"),
        width: 2,
        points: { show: () => view.points.length < 12, size: 6, fill: colour("--accent") },
      },
    ],
    bands: [{ series: [1, 2], fill: colour("--band") }],
    hooks: {
      setCursor: [(plot) => fill(readout, describe(view.points[plot.cursor.idx]))],
      draw: [(plot) => markAlong(plot, view.changes)],
    },
  };
}

function describe(point) {
  if (point?.value == null) return null;
  const band = point.interval ? ` (${interval(point.interval)})` : "";
  const time = new Date(point.time * 1000).toLocaleString([], { dateStyle: "short", timeStyle: "medium" });
  return `${number(point.value)}${band} after ${counted(point.samples, "sample")}, ${time}`;
}
