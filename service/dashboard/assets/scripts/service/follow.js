// Follows one stream: its description, its history, its Allan curves and each new estimate, through outages.

import { pause } from "../timing.js";
import { events } from "./events.js";
import { requestJson, streamPath } from "./requests.js";

const RETRY_MS = 2000;
const COUNTERS_MS = 2000;
const ALLAN_MS = 2000;
// After this many live points the service's thinned history replaces them, which bounds memory.
const MOST_LIVE_POINTS = 400;

/** Call onStream(stream), onEstimate(estimate, history, stream), onAllan(allan) and onError until the signal aborts. */
export async function follow(id, dt, listeners, signal) {
  while (!signal.aborted) {
    const connection = new AbortController();
    try {
      await listen(id, dt, listeners, AbortSignal.any([signal, connection.signal]));
      await pause(RETRY_MS / 10, signal);
    } catch (error) {
      if (!signal.aborted) listeners.onError(error);
      await pause(RETRY_MS, signal);
    } finally {
      connection.abort();
    }
  }
}

async function listen(id, dt, { onStream, onEstimate, onAllan }, signal) {
  const stream = await requestJson(streamPath(id), { signal });
  onStream(stream);
  pollCounters(id, onStream, signal);
  const refreshAllan = allanLoader(id, onAllan, signal);
  let history;
  let live = 0;
  for await (const { name, data } of events(streamPath(id, "/events"), { dt }, signal)) {
    if (name !== "estimate") continue;
    const estimate = JSON.parse(data);
    const wasReset = estimate.samples < history?.at(-1).samples;
    if (!history || wasReset || ++live > MOST_LIVE_POINTS) {
      ({ history } = await requestJson(streamPath(id, "/history"), { signal }));
      live = 0;
    }
    const { samples, parameters } = estimate;
    history = history.filter((point) => point.samples < samples);
    history.push({ time: Date.now() / 1000, samples, parameters });
    onEstimate(estimate, history, stream);
    refreshAllan(estimate);
  }
}

/** Return a function to call with each new estimate. It loads the curves, but not too often. */
function allanLoader(id, onAllan, signal) {
  let newest;
  let busy = false;
  return async (estimate) => {
    newest = estimate;
    if (busy) return;
    busy = true;
    for (let loaded; loaded !== newest && !signal.aborted; ) {
      loaded = newest;
      // Only presets have curves.
      const wanted = loaded.preset && loaded.status === "ready";
      const allan = wanted ? await requestJson(streamPath(id, "/allan"), { signal }).catch(() => null) : null;
      if (!signal.aborted) onAllan(allan);
      if (wanted) await pause(ALLAN_MS, signal);
    }
    busy = false;
  };
}

/** A duplicate or a skipped row changes the counters and not the estimate, so no event tells of it. */
async function pollCounters(id, onStream, signal) {
  for (await pause(COUNTERS_MS, signal); !signal.aborted; await pause(COUNTERS_MS, signal)) {
    // A failure here ends the events too, and is reported from there.
    await requestJson(streamPath(id), { signal }).then(onStream, () => {});
  }
}
