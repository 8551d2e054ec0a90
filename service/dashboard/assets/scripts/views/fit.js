// Fit a file, and perhaps keep it as a stream.

import { card, el, fill, hint, notice } from "../dom.js";
import { statusBadge } from "../format.js";
import { createExports } from "../panels/exports.js";
import { createMatrices } from "../panels/matrices.js";
import { createParameters } from "../panels/parameters.js";
import { summary, warnings } from "../panels/summary.js";
import { request, requestJson, requestText, streamPath } from "../service/requests.js";
import { latestOnly } from "../timing.js";
import { createFitForm } from "./fit-form.js";
import { refreshList, streamLink } from "./stream-list.js";

const upload = (file, query, signal) => ({ method: "POST", type: "text/csv", body: file, query, signal });

export function fitView(parentSignal) {
  const nextSignal = latestOnly(parentSignal);
  const output = el("div.stack", { "aria-live": "polite" });

  async function fit(file, query) {
    const signal = nextSignal();
    fill(output, notice("quiet", "Fitting…", file.name));
    const content = await requestJson("v1/fit", upload(file, query, signal)).then(
      (estimate) => result(estimate, file, query, signal),
      (error) => notice("bad", "No result", error.message),
    );
    if (signal.aborted) return;
    fill(output, content);
    output.firstChild.scrollIntoView({ block: "nearest" });
  }

  const title = el("div.title", {}, el("h1", {}, "Fit a file"), hint("The service fits the whole record and stores nothing."));
  return el("div.stack", {}, title, createFitForm(fit, parentSignal), output);
}

function result(estimate, file, query, signal) {
  const [parameters, matrices] = [createParameters(signal), createMatrices()];
  parameters.show(estimate);
  matrices.show(estimate, estimate.spec.model);
  const status = statusBadge(estimate.status, estimate.warnings);
  const read = `Columns read: ${estimate.channels.join(", ")}.`;
  const basis = [hint(summary(estimate, estimate.spec)), hint([read, ...estimate.notes].join(" "))];
  const loadExport = (format, signal) => requestText("v1/fit", upload(file, { ...query, format }, signal));
  return [
    el("div.title", {}, el("h2", {}, `Result for ${file.name}`), status, basis),
    el("div.stack.tight", {}, warnings(estimate)),
    parameters.element,
    matrices.element,
    createExports(loadExport, signal),
    keepCard(estimate.spec, file, query),
  ];
}

function keepCard(spec, file, query) {
  const suggestion = file.name.replace(/(\.(csv|tsv|txt|gz))+$/i, "");
  const name = el("input", { value: suggestion, required: true, maxlength: 200, "aria-label": "Stream name" });
  const button = el("button", {}, "Keep");
  const trouble = el("div.stack", { role: "alert" });

  async function onsubmit(event) {
    event.preventDefault();
    button.disabled = true;
    try {
      await keep(name.value, spec, file, query);
    } catch (error) {
      fill(trouble, notice("bad", "Not kept", error.message));
    }
    button.disabled = false;
  }
  const purpose = hint("A stream shows how the estimate settled, and takes more samples later.");
  return card("Keep as a stream", purpose, el("form.actions.keep", { onsubmit }, name, button), trouble);
}

async function keep(id, spec, file, { preset, dt, ...reading }) {
  const creation = { method: "PUT", type: "application/json", body: JSON.stringify(spec) };
  const stream = await requestJson(streamPath(id), creation);
  if (stream.counters.samples) throw new Error("A stream of this name holds data. Choose another name.");
  // With an interval, the fit took the rows as evenly spaced, and so must the stream.
  const query = { ...reading, even: dt && true, seq: 0 };
  await request(streamPath(id, "/measurements"), upload(file, query));
  refreshList();
  location.hash = streamLink(id);
}
