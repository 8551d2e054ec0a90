// A card per noise parameter: its value and interval, and its history where there is one.

import { el, fill, hint } from "../dom.js";
import { interval, number } from "../format.js";
import { latestOnly } from "../timing.js";
import { createChart } from "./chart.js";

/** Return { element, show(estimate, history) }. Without a history the cards have no charts. */
export function createParameters(signal) {
  const grid = el("div.parameters");
  const caption = hint();
  const header = el("div.title", {}, el("h2", {}, "Parameters"), el("div", {}, caption));
  const element = el("section.stack.tight", { "aria-label": "Parameters" }, header, grid);
  const nextSignal = latestOnly(signal);
  let cards = [];
  let layout;

  function show(estimate, history) {
    const wanted = JSON.stringify(estimate.parameters.map(({ name, unit }) => [name, unit]));
    if (wanted !== layout) {
      layout = wanted;
      const lifetime = nextSignal();
      cards = estimate.parameters.map((parameter) => createCard(parameter, history && lifetime));
      grid.replaceChildren(...cards.map((card) => card.element));
      fill(caption, history && "Against the number of samples, with the 95% band");
    }
    estimate.parameters.forEach((parameter, i) => {
      fill(cards[i].figures, figures(parameter));
      cards[i].chart?.show(history.map(({ samples, time, parameters }) => ({ ...parameters[i], samples, time })));
    });
  }
  return { element, show };
}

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
  ];
  return [el("span.value", {}, number(value)), hint(details.filter(Boolean).join(" · "))];
}
