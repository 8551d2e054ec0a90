// A card per noise parameter: its value and interval, and its history where there is one.

import { el, fill, hint } from "../dom.js";
import { count, interval, number } from "../format.js";
import { latestOnly } from "../timing.js";
import { createChart } from "./chart.js";

/** Return { element, show(estimate, history) }. Without a history the cards have no charts. */
export function createParameters(signal) {
  const grid = el("div.parameters");
  const caption = hint();
  const header = el("div.title", {}, el("h2", {}, "Parameters"), el("div", {}, caption));
  const absent = hint();
  const element = el("section.stack.tight", { "aria-label": "Parameters" }, header, grid, absent);
  const nextSignal = latestOnly(signal);
  let cards = [];
  let layout;

  function show(estimate, history) {
    const shown = estimate.parameters.filter((parameter) => !isAbsent(parameter, estimate));
    const wanted = JSON.stringify(shown.map(({ name, unit }) => [name, unit]));
    if (wanted !== layout) {
      layout = wanted;
      const lifetime = nextSignal();
      cards = shown.map((parameter) => createCard(parameter, history && lifetime));
      grid.replaceChildren(...cards.map((card) => card.element));
    }
    shown.forEach((parameter, i) => {
      const place = estimate.parameters.indexOf(parameter);
      fill(cards[i].figures, figures(parameter));
      const points = history?.map(({ samples, time, parameters }) => ({ ...parameters[place], samples, time }));
      cards[i].chart?.show(points, Boolean(estimate.pinned));
    });
    const changed = history?.some(({ parameters }) => parameters.some((parameter) => parameter.changed_at != null));
    const marks = changed ? ". Dashed lines mark changes in the noise" : "";
    fill(caption, history && `Against the number of samples, with the 95% band${marks}`);
    const bounds = estimate.parameters
      .filter((parameter) => !shown.includes(parameter) && parameter.value === 0 && parameter.interval?.[1] > 0)
      .filter(({ unit }) => unit !== "s") // the time constant of a term that is absent
      .map(({ name, interval: [, top] }) => `${name} (below ${number(top, 2)})`);
    fill(absent, bounds.length > 0 && `Not seen in the data: ${bounds.join(", ")}.`);
  }
  return { element, show };
}

/** Where the data chooses the terms, most of them are absent, and need no card each. */
const isAbsent = ({ value }, { pinned, status }) => Boolean(pinned) && status === "ready" && !value;

function createCard({ name, unit }, chartSignal) {
  const figures = el("div.figures");
  const chart = chartSignal && createChart(name, chartSignal);
  const header = el("header", {}, el("h3", {}, name), hint(unit));
  return { element: el("article.card.parameter", {}, header, figures, chart?.element), figures, chart };
}

function figures(parameter) {
  const { value, raw, std_error: error } = parameter;
  if (value == null) {
    return el("span.value.unknown", {}, parameter.identifiable ? "Not known yet" : "Not identifiable");
  }
  const details = [
    error > 0 && `± ${number(error, 2)}`,
    error !== 0 && parameter.interval && `95%: ${interval(parameter.interval)}`,
    raw != null && number(raw, 3) !== number(value, 3) && `raw ${number(raw, 3)}`,
    parameter.changed_at != null && `changed at sample ${count(parameter.changed_at)}`,
  ];
  return [el("span.value", {}, number(value)), hint(details.filter(Boolean).join(" · "))];
}
