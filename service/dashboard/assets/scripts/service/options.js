// The service's own lists: presets, export formats, and the options of a fit.

import { pause } from "../timing.js";
import { requestJson } from "./requests.js";

const RETRY_MS = 1000;
let options;

/** Resolve once the service has answered, which may take a token. Never, if the signal aborts first. */
export async function serviceOptions(signal) {
  while (!options && !signal.aborted) {
    options = await requestJson("v1/options", { signal }).catch(() => pause(RETRY_MS, signal));
  }
  return signal.aborted ? new Promise(() => {}) : options;
}
