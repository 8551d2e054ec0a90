// Server-sent events, read with fetch because EventSource cannot send a token in a header.

import { request } from "./requests.js";

/** Yield each event as { name, data } until the service, the signal or a hidden tab ends it. */
export async function* events(path, query, signal) {
  // A browser allows six connections to a host, so tabs in the background give theirs up.
  const leave = new AbortController();
  document.addEventListener("visibilitychange", () => leave.abort(), { signal: leave.signal });
  try {
    const response = await request(path, { query, signal: AbortSignal.any([signal, leave.signal]) });
    const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
    let rest = "";
    for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
      const blocks = (rest + chunk.value).split(/\r?\n\r?\n/);
      rest = blocks.pop();
      yield* blocks.map(parse).filter((event) => event.name);
    }
  } catch (error) {
    // A refusal needs explaining. A broken connection only needs making again.
    if (error.status) throw error;
  } finally {
    leave.abort();
  }
}

function parse(block) {
  const field = (name) =>
    block
      .split(/\r?\n/)
      .filter((line) => line.startsWith(`${name}:`))
      .map((line) => line.slice(name.length + 1).trimStart())
      .join("\n");
  return { name: field("event"), data: field("data") };
}
