// One stream, live.

import { badge, card, code, el, fill, hint, notice } from "../dom.js";
import { specText, statusBadge } from "../format.js";
import { createAllan } from "../panels/allan.js";
import { counters } from "../panels/counters.js";
import { createExports } from "../panels/exports.js";
import { createFindings } from "../panels/findings.js";
import { createMatrices } from "../panels/matrices.js";
import { createParameters } from "../panels/parameters.js";
import { createShapes } from "../panels/shapes.js";
import { comparison, serious, summary, warnings } from "../panels/summary.js";
import { follow } from "../service/follow.js";
import { requestText, streamPath } from "../service/requests.js";
import { latestOnly } from "../timing.js";

const TROUBLES = { 401: "A token is needed", 403: "Not allowed", 404: "No such stream", 409: "No estimate" };

export function streamView(id, signal) {
  const [status, link] = [el("span"), el("span", { role: "status" })];
  const basis = hint("Loading…");
  const [trouble, notices] = [el("div.stack", { role: "alert" }), el("div.stack.tight")];
  const ingest = el("div.stack.tight");
  const spec = code("");
  const [findings, allan] = [createFindings(), createAllan(signal)];
  const [parameters, shapes] = [createParameters(signal), createShapes(signal)];
  const matrices = createMatrices(connect);
  const nextSignal = latestOnly(signal);
  let dt;
  let counts;

  const loadExport = (format, signal) => requestText(streamPath(id, "/export"), { query: { format, dt }, signal });
  const body = el(
    "div.stack",
    { hidden: true },
    notices,
    el("div.side-by-side", {}, findings.element, allan.element),
    parameters.element,
    matrices.element,
    shapes.element,
    card("Ingest", ingest),
    createExports(loadExport, signal),
    el("details.card", {}, el("summary", {}, "Spec"), spec),
  );

  function showCounts(newer) {
    counts = { ...counts, ...newer };
    fill(ingest, counters(counts));
  }

  function onStream(stream) {
    showCounts(stream.counters);
    fill(spec, specText(stream.spec));
  }

  function onEstimate(estimate, history, stream) {
    body.hidden = false;
    fill(trouble);
    fill(link, badge("quiet", "Live"));
    fill(status, statusBadge(estimate.status, serious(estimate)));
    fill(basis, summary(estimate, stream.spec));
    fill(notices, warnings(estimate, stream.analysis.notes), comparison(estimate));
    showCounts({ samples: estimate.samples });
    findings.show(estimate);
    shapes.show(estimate);
    parameters.show(estimate, history);
    matrices.show(estimate, stream.spec.model);
  }

  function onError(error) {
    // Through an outage the last values stay, marked as such. Those of a lost stream do not.
    if (error.status in TROUBLES) body.hidden = true;
    if (body.hidden) [status, basis].forEach((element) => fill(element));
    fill(link, !body.hidden && badge("bad", "Not live"));
    fill(trouble, notice("bad", TROUBLES[error.status] ?? "Cannot follow the stream", error.message));
  }

  function connect(interval) {
    dt = interval;
    follow(id, dt, { onStream, onEstimate, onAllan: allan.show, onError }, nextSignal());
  }

  connect();
  return el("div.stack", {}, el("div.title", {}, el("h1", {}, id), status, link, basis), trouble, body);
}
