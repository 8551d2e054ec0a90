// Q and R as tables with their rows and columns named.

import { el, fill, hint } from "../dom.js";
import { number } from "../format.js";

const NOTICEABLE = 0.1;

/** Return { element, show(estimate, model) }. With `onInterval`, the reader may ask for another dt. */
export function createMatrices(onInterval) {
  const [Q, R] = ["Q", "R"].map((name) => el("div.scroller", { tabindex: 0, role: "group", "aria-label": name }));
  const field = el("input", { type: "number", min: 1e-12, step: "any", "aria-label": "Interval for Q, in seconds" });
  field.addEventListener("change", () => field.reportValidity() && onInterval(field.value));
  const stated = hint();
  const chooser = el("label", { hidden: true }, "for dt =", field, "s");
  const box = (title, extra, table) => el("section.card", {}, el("header", {}, el("h2", {}, title), extra), table);
  const boxes = [box("Q, process noise", onInterval ? chooser : stated, Q), box("R, measurement noise", null, R)];
  const tick = el("input", { type: "checkbox", onchange: () => draw() });
  const purpose = hint();
  const choice = el("label.tick", {}, tick, "Values for a filter", purpose);
  const element = el("div.stack.tight", {}, choice, el("div.matrices", {}, boxes));
  let draw;

  function show(estimate, model) {
    const dt = estimate.dt == null ? "" : number(estimate.dt, 6);
    field.placeholder = dt;
    chooser.hidden = Boolean(model.F);
    choice.hidden = !estimate.filter;
    fill(purpose, "What a plain Kalman filter with these states should be given.", differs(estimate) && " They are not the noise's own.");
    fill(stated, dt && `for dt = ${dt} s`);
    draw = () => {
      const filter = tick.checked && estimate.filter;
      // Where E or D shapes the noise, its components are not the states or the channels.
      fill(Q, table((filter || estimate).Q, !filter && model.F && model.E ? [] : estimate.states, "w"));
      fill(R, table((filter || estimate).R, !filter && model.D ? [] : estimate.channels, "v"));
    };
    draw();
  }
  return { element, show };
}

/** Jumps, coloured noise and thinning move a filter's values away from the estimated ones. */
function differs(estimate) {
  const isOff = (name) => estimate.filter[name].some((row, i) => !(Math.abs(row[i] / estimate[name]?.[i]?.[i] - 1) < NOTICEABLE));
  return Boolean(estimate.filter) && (isOff("Q") || isOff("R"));
}

function table(matrix, names, letter) {
  if (!matrix) return hint("Not known.");
  const labels = names.length === matrix.length ? names : matrix.map((_, i) => `${letter}${i + 1}`);
  const heading = (scope) => (label) => el("th", { scope, title: label }, label);
  const row = (entries, i) => el("tr", {}, heading("row")(labels[i]), entries.map((_, j) => cell(matrix, i, j)));
  return el(
    "table.matrix",
    {},
    el("thead", {}, el("tr", {}, el("td"), labels.map(heading("col")))),
    el("tbody", {}, matrix.map(row)),
  );
}

/** Shade by correlation, which does not depend on the units. */
function cell(matrix, i, j) {
  const value = matrix[i][j];
  if (!value) return el(value === 0 ? "td.zero" : "td.unknown", {}, number(value));
  const element = el("td.filled", { title: value }, number(value));
  const correlation = Math.abs(value) / Math.sqrt(matrix[i][i]) / Math.sqrt(matrix[j][j]);
  element.style.setProperty("--strength", Math.min(1, correlation).toFixed(2));
  return element;
}
