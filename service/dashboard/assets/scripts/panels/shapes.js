// Each noise's residues against the normal curve, on a logarithmic axis so that the tails show.

import { el, fill, hint } from "../dom.js";
import { interval, number } from "../format.js";
import { latestOnly } from "../timing.js";
import { AXIS, colour, createPlot, legendEntry, widthOfLabels } from "./plot.js";

const BIN = 0.5; // standard deviations
const LEGEND = [{ name: "Residues", shade: "--accent" }, { name: "Normal curve", shade: "--text" }];

/** Return { element, show(estimate) }. */
export function createShapes(signal) {
  const list = el("div.shapes");
  const header = el("header", {}, el("h2", {}, "Shape of the noise"), hint("The share of residues at each number of standard deviations"));
  const legend = el("ul.legend", {}, LEGEND.map(legendEntry));
  const element = el("section.card.stack.tight", { hidden: true, "aria-label": "Shape of the noise" }, header, list, legend);
  const nextSignal = latestOnly(signal);
  let panels = [];

  function show(estimate) {
    const shapes = estimate.shapes.filter(({ histogram }) => histogram);
    element.hidden = !shapes.length;
    if (shapes.map(({ name }) => name).join("\n") !== panels.map(({ name }) => name).join("\n")) {
      const own = nextSignal();
      panels = shapes.map(({ name }) => createPanel(name, own));
      list.replaceChildren(...panels.map((panel) => panel.element));
    }
    shapes.forEach((shape, i) => panels[i].show(shape));
  }
  return { element, show };
}

function createPanel(name, signal) {
  const [area, figures] = [el("div.plot", { role: "img", "aria-label": `Residues of ${name}` }), hint()];
  let floor = -4;
  const bars = uPlot.paths.bars({ size: [0.85] });
  const options = {
    scales: { x: { time: false, range: [-6.3, 6.3] }, y: { range: () => [floor, 0] } },
    axes: [
      { ...AXIS, size: 24, grid: { show: false } },
      { ...AXIS, size: widthOfLabels, incrs: [1, 2], values: (_, ticks) => ticks.map((tick) => number(10 ** tick, 1)) },
    ],
    series: [
      {},
      { paths: bars, fillTo: () => floor, stroke: colour("--accent"), fill: colour("--band"), points: { show: false } },
      { stroke: colour("--text"), width: 1.5, points: { show: false } },
    ],
  };
  const plot = createPlot(area, options, signal);

  function show(shape) {
    const shares = shape.histogram.map((share) => (share > 0 ? Math.log10(share) : null));
    const centres = shares.map((_, i) => (i - (shares.length - 1) / 2) * BIN);
    floor = Math.min(...shares.filter((share) => share != null)) - 0.5;
    plot.setData([centres, shares, centres.map((x) => Math.log10(normalShare(x)))]);
    fill(figures, inWords(shape));
  }
  return { name, show, element: el("div", {}, el("h3", {}, name), figures, area) };
}

/** That of the bin around x, by Simpson's rule. */
function normalShare(x) {
  const density = (at) => Math.exp((-at * at) / 2) / Math.sqrt(2 * Math.PI);
  return (BIN * (density(x - BIN / 2) + 4 * density(x) + density(x + BIN / 2))) / 6;
}

function inWords(shape) {
  const figure = (title, name) => shape[name] != null && `${title} ${number(shape[name], 2)} (${interval(shape[`${name}_interval`])})`;
  const freedom = shape.degrees_of_freedom && `Student's ν ${number(shape.degrees_of_freedom, 2)}`;
  return [figure("Skewness", "skewness"), figure("Excess kurtosis", "excess_kurtosis"), freedom].filter(Boolean).join(" · ");
}
