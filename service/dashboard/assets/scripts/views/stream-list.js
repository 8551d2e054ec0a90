// The searchable list of streams.

import { el, fill } from "../dom.js";
import { count, counted, statusBadge } from "../format.js";
import { requestJson } from "../service/requests.js";
import { latestOnly, pause } from "../timing.js";

const PAGE = 50;
const MOST = 1000; // the service's longest page
const REFRESH_MS = 4000;
const TYPING_MS = 150;

const sidebar = document.querySelector("#streams");
const [search, list, message, more] = sidebar.children;
const nextSignal = latestOnly();
let limit = PAGE;
let selected;

export const streamLink = (id) => `#/streams/${encodeURIComponent(id)}`;

export function markSelected(id) {
  selected = id;
  for (const link of list.querySelectorAll("a")) {
    link.ariaCurrent = link.title === id ? "page" : null;
  }
}

/** Load the list now, or after a delay, and keep it fresh. */
export async function refreshList(delayMs = 0) {
  const signal = nextSignal();
  if (delayMs) await pause(delayMs, signal);
  while (!signal.aborted) {
    try {
      show(await requestJson("v1/streams", { query: { search: search.value, limit }, signal }));
    } catch (error) {
      if (signal.aborted) return;
      if (error.status === 401) list.replaceChildren();
      fill(message, error.status === 401 ? "Enter a token to see the streams." : error.message);
    }
    await pause(REFRESH_MS, signal);
  }
}

function show({ streams, next_cursor: cursor }) {
  // Rows are kept and moved as little as possible, so that the keyboard's focus stays put.
  const wanted = new Set(streams.map((stream) => stream.id));
  const rows = new Map([...list.children].map((row) => [row.firstChild.title, row]));
  for (const [id, row] of rows) if (!wanted.has(id)) row.remove();
  streams.forEach(({ id, status, samples }, i) => {
    const row = rows.get(id) ?? el("li", {}, el("a", { href: streamLink(id), title: id }));
    const size = samples != null && el("span.hint", {}, counted(samples, "sample"));
    fill(row.firstChild, el("span.name", {}, id), statusBadge(status), size);
    if (list.children[i] !== row) list.insertBefore(row, list.children[i] ?? null);
  });
  markSelected(selected);
  more.hidden = !cursor || limit >= MOST;
  if (cursor) fill(message, limit >= MOST && `These are the first ${count(MOST)}. Search for others.`);
  else fill(message, !streams.length && (search.value ? "No stream matches." : "No streams yet."));
}

search.addEventListener("input", () => {
  limit = PAGE;
  refreshList(TYPING_MS);
});

more.addEventListener("click", () => {
  limit = Math.min(MOST, 2 * limit);
  refreshList();
});
