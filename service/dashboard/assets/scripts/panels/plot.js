// What every plot shares: its colours, its axes' look, and following the size of its element.

import { el } from "../dom.js";

/** A colour of the style sheet, read at each redraw so that it follows the colour scheme. */
export const colour = (name) => () => getComputedStyle(document.documentElement).getPropertyValue(name);

export const AXIS = {
  font: "11px system-ui, 'Liberation Sans', sans-serif",
  stroke: colour("--muted"),
  grid: { stroke: colour("--grid"), width: 1 },
  ticks: { show: false },
  gap: 4,
};

export const widthOfLabels = (_, labels) => 14 + 6.5 * Math.max(3, ...(labels ?? []).map((text) => text.length));

/** An unseen series that bounds a band. */
export const bandEdge = () => ({ width: 0, stroke: "transparent", points: { show: false } });

export function legendEntry({ name, shade, style = "solid" }) {
  const entry = el("li", {}, name);
  entry.style.setProperty("--line-colour", `var(${shade})`);
  entry.style.setProperty("--dash", style);
  return entry;
}

/** Draw a dashed upright line at each of these places on the x axis. */
export function markAlong({ ctx, bbox, valToPos }, places) {
  ctx.save();
  Object.assign(ctx, { strokeStyle: colour("--caution")(), lineWidth: 1.5 * devicePixelRatio });
  ctx.setLineDash([4 * devicePixelRatio, 3 * devicePixelRatio]);
  ctx.beginPath();
  for (const x of places.map((place) => valToPos(place, "x", true))) {
    ctx.moveTo(x, bbox.top);
    ctx.lineTo(x, bbox.top + bbox.height);
  }
  ctx.stroke();
  ctx.restore();
}

/** Return an empty uPlot that fills the element until the signal aborts. */
export function createPlot(element, options, signal) {
  const common = {
    width: 300,
    height: 150,
    padding: [8, 16, 0, 0],
    legend: { show: false },
    cursor: { y: false, drag: { x: false }, points: { show: false } },
  };
  const plot = new uPlot({ ...common, ...options }, options.series.map(() => []), element);
  const resizer = new ResizeObserver(() => {
    if (element.clientWidth) plot.setSize({ width: element.clientWidth, height: element.clientHeight });
  });
  resizer.observe(element);
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => plot.redraw(), { signal });
  signal.addEventListener("abort", () => {
    resizer.disconnect();
    plot.destroy();
  });
  return plot;
}
