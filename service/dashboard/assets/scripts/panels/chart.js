// One parameter against the number of samples, with its 95% band.

import { el, fill } from "../dom.js";
import { counted, interval, number, shortCount } from "../format.js";

const FONT = "11px system-ui, 'Liberation Sans', sans-serif";
// The first estimates can be out by orders of magnitude, and would flatten all that follows.
const SETTLING_SHARE = 0.05;

const colour = (name) => () => getComputedStyle(document.documentElement).getPropertyValue(name);

/** Return { element, show(points) }, where a point is { samples, time, value, interval }. */
export function createChart(name, signal) {
  const readout = el("div.readout.hint");
  const element = el("div.chart.blank", { role: "img", "aria-label": `${name} over time` });
  const view = { points: [], unit: 1, range: [0, 1] };
  const plot = new uPlot(options(view, readout), [[], [], [], []], element);
  element.append(readout);

  const resizer = new ResizeObserver(() => {
    if (element.clientWidth) plot.setSize({ width: element.clientWidth, height: element.clientHeight });
  });
  resizer.observe(element);
  const scheme = matchMedia("(prefers-color-scheme: dark)");
  scheme.addEventListener("change", () => plot.redraw(), { signal });
  signal.addEventListener("abort", () => {
    resizer.disconnect();
    plot.destroy();
  });

  function show(points) {
    const known = points.filter((point) => point.value != null);
    element.classList.toggle("blank", !known.length);
    if (!known.length) return;
    // uPlot takes differences below 1e-24 for none, so it is given numbers near 1.
    const [low, high] = valueRange(known);
    const unit = 10 ** Math.floor(Math.log10(Math.max(-low, high)));
    Object.assign(view, { points, unit, range: [low / unit, high / unit] });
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

function valueRange(points) {
  const settled = points.filter((point) => point.samples >= SETTLING_SHARE * points.at(-1).samples);
  const values = settled.flatMap((point) => [point.value, ...(point.interval ?? [])]);
  const low = Math.min(...values);
  const high = Math.max(...values);
  const margin = Math.max(0.08 * (high - low), 1e-4 * Math.abs(high)) || 1;
  return [low < 0 ? low - margin : Math.max(0, low - margin), high + margin];
}

function options(view, readout) {
  const axis = { font: FONT, stroke: colour("--muted"), ticks: { show: false }, gap: 4 };
  const edge = { width: 0, stroke: "transparent", points: { show: false } };
  const yLabels = (_, ticks) => ticks.map((tick) => number(tick * view.unit, 6));
  const ySize = (_, labels) => 14 + 6.5 * Math.max(3, ...(labels ?? []).map((text) => text.length));
  const wholeLabels = (_, ticks) => ticks.map((tick) => (Number.isInteger(tick) ? shortCount(tick) : ""));
  return {
    width: 300,
    height: 150,
    padding: [8, 16, 0, 0],
    legend: { show: false },
    cursor: { y: false, drag: { x: false }, points: { show: false } },
    scales: {
      x: { time: false, range: () => [0, view.points.at(-1)?.samples || 1] },
      y: { range: () => view.range },
    },
    axes: [
      { ...axis, size: 24, space: 60, grid: { show: false }, values: wholeLabels },
      { ...axis, size: ySize, space: 26, grid: { stroke: colour("--grid"), width: 1 }, values: yLabels },
    ],
    series: [
      {},
      edge,
      { ...edge },
      {
        stroke: colour("--accent"),
        width: 2,
        points: { show: () => view.points.length < 12, size: 6, fill: colour("--accent") },
      },
    ],
    bands: [{ series: [1, 2], fill: colour("--band") }],
    hooks: { setCursor: [(plot) => fill(readout, describe(view.points[plot.cursor.idx]))] },
  };
}

function describe(point) {
  if (point?.value == null) return null;
  const band = point.interval ? ` (${interval(point.interval)})` : "";
  const time = new Date(point.time * 1000).toLocaleString([], { dateStyle: "short", timeStyle: "medium" });
  return `${number(point.value)}${band} after ${counted(point.samples, "sample")}, ${time}`;
}
