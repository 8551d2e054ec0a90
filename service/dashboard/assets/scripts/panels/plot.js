// What every plot shares: its colours, its axes' look, and following the size of its element.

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
