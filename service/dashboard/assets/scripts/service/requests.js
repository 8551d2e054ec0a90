// Requests to the service. Paths are relative, so the page also works below a proxy's prefix.

import { askForToken, credentials } from "./token.js";

/** A failed request. Its status is 0 when no reply came. `choices` lists values for options that would mend it. */
export class RequestError extends Error {
  constructor(message, status, choices = {}) {
    super(message);
    Object.assign(this, { status, choices });
  }
}

export const streamPath = (id, tail = "") => `v1/streams/${encodeURIComponent(id)}${tail}`;

/** Return the response, or throw a RequestError that holds the service's own explanation. */
export async function request(path, { query = {}, type, ...options } = {}) {
  const given = Object.entries(query).filter(([, value]) => value != null && value !== "");
  const url = given.length ? `${path}?${new URLSearchParams(given)}` : path;
  const headers = { ...credentials(), ...(type && { "Content-Type": type }) };
  const response = await fetch(url, { ...options, headers }).catch(() => {
    throw new RequestError("The service does not answer. Check that it is running.", 0);
  });
  if (response.ok) return response;
  if (response.status === 401) askForToken();
  const problem = await response.json().catch(() => null);
  throw new RequestError(problem?.detail ?? `The reply was HTTP ${response.status}.`, response.status, problem?.choices ?? {});
}

export const requestJson = async (path, options) => (await request(path, options)).json();

export const requestText = async (path, options) => (await request(path, options)).text();
