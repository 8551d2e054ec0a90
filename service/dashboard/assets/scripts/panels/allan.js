// One channel's Allan deviation: the measured curve with its band, the model's, and each term's line.

import { el, fill, hint } from "../dom.js";
import { interval, number } from "../format.js";
import { latestOnly } from "../timing.js";
import { AXIS, bandEdge, colour, createPlot, legendEntry, widthOfLabels } from "./plot.js";

const TERM_COLOURS = 7;
const NOTICEABLE = 1.15; // as a ratio of deviations
const ROOM_BELOW = 0.5; // decades under the curve, in which the weaker terms show

/** Return { element, show(allan) }, for the service's Allan curves or null. */
export function createAllan(signal) {
  const select = el("select", { "aria-label": "Channel", onchange: () => draw() });
  const readout = el("div.pointed.hint");
  const area = el("div.plot", { role: "img" }, readout);
  const legend = el("ul.legend");
  const header = el("header", {}, el("h2", {}, "Allan deviation"), hint("Against the averaging time in seconds"), select);
  const element = el("section.card.stack.tight.allan", { hidden: true, "aria-label": "Allan deviation" }, header, area, legend);
  const nextSignal = latestOnly(signal);
  const view = {};
  let curves = [];
  let plot;
  let layout;

  function show(allan) {
    curves = (allan?.channels ?? []).filter((curve) => curve.deviation.filter((value) => value > 0).length > 1);
    element.hidden = !curves.length;
    select.hidden = curves.length < 2;
    fill(select, curves.map(({ name }) => el("option", {}, name)));
    if (curves.length) draw();
  }

  function draw() {
    const curve = (view.curve = curves[select.selectedIndex]);
    const lines = linesOf(curve);
    const wanted = lines.map(({ name }) => name).join();
    if (wanted !== layout) {
      layout = wanted;
      plot = createPlot(area, options(view, lines, readout), nextSignal());
      legend.replaceChildren(...lines.map(legendEntry));
    }
    area.ariaLabel = `Allan deviation of ${curve.name}`;
    // Logarithms on plain axes, because uPlot's own log scales fail for a clock's tiny numbers.
    const [low, high] = [0, 1].map((end) => curve.interval.map((ends) => ends[end]));
    plot.setData([curve.tau, high, low, ...lines.map(({ values }) => values)].map(logarithms));
  }
  return { element, show };
}

const logarithms = (values) => values.map((value) => (value > 0 ? Math.log10(value) : null));

function linesOf({ deviation, model, declared, terms }) {
  // For a spec that names no terms, `model` is that of the terms that fit, and `declared` the spec's own.
  const differs = declared?.some((value, i) => !model || Math.abs(Math.log(value / model[i])) > Math.log(NOTICEABLE));
  const term = ([name, values], i) => ({ name, values, shade: `--term-${(i % TERM_COLOURS) + 1}`, style: "dashed" });
  return [
    { name: "Measured, with its 95% band", values: deviation, shade: "--accent", points: true },
    ...(model ? [{ name: differs ? "Terms that fit" : "Model", values: model, shade: "--text" }] : []),
    ...(differs ? [{ name: "The spec's model", values: declared, shade: "--bad" }] : []),
    ...Object.entries(terms ?? {}).map(term),
  ];
}

function range(values, below, above) {
  const known = logarithms(values).filter((value) => value != null);
  return [Math.min(...known) - below, Math.max(...known) + above];
}

/** Whole decades, with 2 and 5 between them where there are few. */
function splits(_, __, low, high) {
  const within = high - low < 2.2 ? [1, 2, 5] : [1];
  const decades = Array.from({ length: Math.ceil(high) - Math.floor(low) + 1 }, (_, i) => Math.floor(low) + i);
  return decades.flatMap((decade) => within.map((m) => decade + Math.log10(m))).filter((x) => x >= low && x <= high);
}

function options(view, lines, readout) {
  const axis = { ...AXIS, splits, values: (_, ticks) => ticks.map((tick) => number(10 ** tick, 1)) };
  const series = ({ shade, style, points }) => ({
    stroke: colour(shade),
    width: style ? 1.25 : 1.75,
    dash: style ? [5 * devicePixelRatio, 4 * devicePixelRatio] : undefined,
    points: { show: Boolean(points), size: 6, fill: colour(shade) },
  });
  return {
    scales: {
      x: { time: false, range: () => range(view.curve.tau, 0.05, 0.05) },
      y: { range: () => range([...view.curve.deviation, ...(view.curve.model ?? [])], ROOM_BELOW, 0.15) },
    },
    axes: [{ ...axis, size: 24 }, { ...axis, size: widthOfLabels }],
    series: [{}, bandEdge(), bandEdge(), ...lines.map(series)],
    bands: [{ series: [1, 2], fill: colour("--band") }],
    hooks: { setCursor: [(plot) => fill(readout, describe(view.curve, plot.cursor.idx))] },
  };
}

function describe({ tau, deviation, interval: ends, model }, i) {
  if (deviation[i] == null) return null;
  const modelled = model ? `, model ${number(model[i], 3)}` : "";
  return `At ${number(tau[i], 3)} s: ${number(deviation[i], 3)} (${interval(ends[i])})${modelled}`;
}
