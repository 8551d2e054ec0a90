// Fit a file, and perhaps keep it as a stream.

import { card, el, fill, hint, notice } from "../dom.js";
import { statusBadge, words } from "../format.js";
import { createAllan } from "../panels/allan.js";
import { createExports } from "../panels/exports.js";
import { createFindings } from "../panels/findings.js";
import { createMatrices } from "../panels/matrices.js";
import { createParameters } from "../panels/parameters.js";
import { createShapes } from "../panels/shapes.js";
import { signalCard } from "../panels/signal.js";
import { comparison, serious, summary, warnings } from "../panels/summary.js";
import { serviceOptions } from "../service/options.js";
import { request, requestJson, requestText, streamPath } from "../service/requests.js";
import { latestOnly } from "../timing.js";
import { createFitForm } from "./fit-form.js";
import { refreshList, streamLink } from "./stream-list.js";

const REASONS = {
  topic: "Choose the one to fit.",
  track: "This file seems to hold several tracks, and the result below runs them together. Name their column:",
  group_by: "This file seems to hold several devices, and the result below pools them. Fit each by itself:",
};

// The service tells a file's format by its content.
const upload = (file, query, signal) => ({ method: "POST", type: "text/csv", body: file, query, signal });

const stem = (file) => file.name.replace(/(\.[a-z]\w{1,6})?(\.gz)?$/i, "");

/** Return { element, take(file) }. */
export function fitView(parentSignal) {
  const nextSignal = latestOnly(parentSignal);
  const output = el("div.stack", { "aria-live": "polite" }, hint("Loading…"));
  const form = serviceOptions(parentSignal).then((options) => {
    const ready = createFitForm(options, fit);
    fill(output).before(ready.element);
    return ready;
  });

  async function fit(file, query) {
    const signal = nextSignal();
    fill(output, notice("quiet", "Fitting…", file.name));
    const content = await requestJson("v1/fit", upload(file, { ...query, overview: true }, signal)).then(
      (reply) =>
        query.group_by ? groups(reply, file, query, signal) : [...offers(reply), ...result(reply, file, query, signal)],
      (error) => [notice("bad", "No result", error.message), ...offers(error)],
    );
    if (signal.aborted) return;
    output.replaceChildren(...content);
    output.firstChild.scrollIntoView({ block: "nearest" });
  }

  /** A button for each value that the service proposes for an option: a topic, or a column of devices. */
  function offers({ choices }) {
    return Object.entries(choices ?? {}).map(([name, values]) => {
      const button = (value) => el("button", { type: "button", onclick: async () => (await form).set(name, value) }, value);
      return card(words(name), hint(REASONS[name]), el("div.actions", {}, values.map(button)));
    });
  }

  const title = el("div.title", {}, el("h1", {}, "Fit a file"), hint("The service fits the whole record and stores nothing."));
  return { element: el("div.stack", {}, title, output), take: async (file) => (await form).take(file) };
}

/** One group's result at a time. */
function groups(replies, file, query, parentSignal) {
  const nextSignal = latestOnly(parentSignal);
  const names = Object.keys(replies);
  const select = el("select", { onchange: () => show(names[select.selectedIndex]) }, names.map((name) => el("option", {}, name)));
  const shown = el("div.stack");

  function show(name) {
    const reply = replies[name];
    const content = reply.error ? [notice("bad", "No result", reply.error)] : panels(reply, `${file.name}, ${name}`, file, query, nextSignal());
    shown.replaceChildren(...content);
  }
  show(names[0]);
  const rest = hint("To export the groups, or keep each as a stream, use mdm fit or mdm push with --group-by.");
  return [el("label.group", {}, `Group (${names.length})`, select), shown, rest];
}

function result(estimate, file, query, signal) {
  const loadExport = (format, signal) => requestText("v1/fit", upload(file, { ...query, format }, signal));
  return [...panels(estimate, file.name, file, query, signal), createExports(loadExport, signal), keepCard(estimate, file, query)];
}

function panels(estimate, name, file, query, signal) {
  const loadStates = async () => (await request("v1/filter", upload(file, { ...query, format: "csv" }, signal))).blob();
  const [findings, allan] = [createFindings(), createAllan(signal)];
  const [parameters, matrices, shapes] = [createParameters(signal), createMatrices(), createShapes(signal)];
  shapes.show(estimate);
  findings.show(estimate);
  allan.show(estimate.allan);
  parameters.show(estimate);
  matrices.show(estimate, estimate.spec.model);
  const status = statusBadge(estimate.status, serious(estimate));
  const read = `Columns read: ${estimate.channels.join(", ")}.`;
  const basis = [hint(summary(estimate, estimate.spec)), hint([read, ...estimate.notes].join(" "))];
  return [
    el("div.title", {}, el("h2", {}, `Result for ${name}`), status, basis),
    ...(estimate.overview ? [signalCard(estimate.overview, loadStates, `${stem(file)}-filtered.csv`, signal)] : []),
    el("div.stack.tight", {}, warnings(estimate), comparison(estimate)),
    el("div.side-by-side", {}, findings.element, allan.element),
    parameters.element,
    matrices.element,
    shapes.element,
  ];
}

function keepCard(estimate, file, query) {
  const name = el("input", { value: stem(file), required: true, maxlength: 200, "aria-label": "Stream name" });
  const button = el("button", {}, "Keep");
  const trouble = el("div.stack", { role: "alert" });

  async function onsubmit(event) {
    event.preventDefault();
    button.disabled = true;
    try {
      await keep(name.value, estimate, file, query);
    } catch (error) {
      fill(trouble, notice("bad", "Not kept", error.message));
    }
    button.disabled = false;
  }
  const purpose = hint("A stream shows how the estimate settled, and takes more samples later.");
  return card("Keep as a stream", purpose, el("form.actions.keep", { onsubmit }, name, button), trouble);
}

async function keep(id, { spec, channels }, file, options) {
  const creation = { method: "PUT", type: "application/json", body: JSON.stringify(spec) };
  const stream = await requestJson(streamPath(id), creation);
  if (stream.counters.samples) throw new Error("A stream of this name holds data. Choose another name.");
  // The options that are not in the spec say how to read the file. It leaves two out at their defaults.
  const inSpec = (name) => ["spec", "moments", "input_acts"].includes(name) || name in spec || name in spec.model;
  const reading = Object.fromEntries(Object.entries(options).filter(([name]) => !inSpec(name)));
  // Without columns, a push takes a .npy body for bare rows of readings.
  if (/\.npy$/i.test(file.name)) reading.columns ||= channels.join(",");
  // With an interval, the fit took the rows as evenly spaced, and so must the stream.
  const query = { ...reading, even: reading.even || (options.dt && true), seq: 0 };
  await request(streamPath(id, "/measurements"), upload(file, query));
  refreshList();
  location.hash = streamLink(id);
}
