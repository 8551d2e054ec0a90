// The list of streams, to search and to filter.

import { el, fill } from "../dom.js";
import { count, counted, duration, statusBadge, words } from "../format.js";
import { requestJson } from "../service/requests.js";
import { latestOnly, pause } from "../timing.js";

const PAGE = 50;
const MOST = 1000; // the service's longest page
const MOST_PAGES = 20; // of a filtered list, at each refresh
const IDLE_S = 60;
const REFRESH_MS = 4000;
const TYPING_MS = 150;

const sidebar = document.querySelector("#streams");
const [filter, search, list, message, more] = sidebar.children;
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
      show(await load(signal));
    } catch (error) {
      if (signal.aborted) return;
      if (error.status === 401) list.replaceChildren();
      fill(message, error.status === 401 ? "Enter a token to see the streams." : error.message);
    }
    await pause(REFRESH_MS, signal);
  }
}

/** A filtered page may be short, or empty, with more to come. */
async function load(signal) {
  const query = { search: search.value, ...Object.fromEntries(new URLSearchParams(filter.value)) };
  const streams = [];
  let cursor;
  for (let pages = 0; !pages || (cursor && streams.length < limit && pages < MOST_PAGES); pages++) {
    const page = await requestJson("v1/streams", { query: { ...query, cursor, limit: limit - streams.length }, signal });
    streams.push(...page.streams);
    cursor = page.next_cursor;
  }
  return { streams, cursor };
}

function details({ id, status, samples, warnings, serious, reason, updated }) {
  const idle = updated ? Date.now() / 1000 - updated : 0;
  const remarks = [...new Set(warnings ?? [])].map(words);
  if (reason) remarks.push(reason);
  if (idle > IDLE_S) remarks.push(`Idle for ${duration(idle)}`);
  return [
    el("span.name", {}, id),
    statusBadge(status, serious ?? []),
    samples != null && el("span.hint", {}, counted(samples, "sample")),
    remarks.length > 0 && el("span.hint.remarks", {}, remarks.join(" · ")),
  ];
}

function show({ streams, cursor }) {
  // Rows are kept and moved as little as possible, so that the keyboard's focus stays put.
  const wanted = new Set(streams.map((stream) => stream.id));
  const rows = new Map([...list.children].map((row) => [row.firstChild.title, row]));
  for (const [id, row] of rows) if (!wanted.has(id)) row.remove();
  streams.forEach((stream, i) => {
    const { id } = stream;
    const row = rows.get(id) ?? el("li", {}, el("a", { href: streamLink(id), title: id }));
    fill(row.firstChild, details(stream));
    if (list.children[i] !== row) list.insertBefore(row, list.children[i] ?? null);
  });
  markSelected(selected);
  more.hidden = !cursor || limit >= MOST;
  if (cursor) fill(message, limit >= MOST && `These are the first ${count(MOST)}. Search for others.`);
  else fill(message, !streams.length && (search.value || filter.value ? "No stream matches." : "No streams yet."));
}

search.addEventListener("input", () => {
  limit = PAGE;
  refreshList(TYPING_MS);
});

filter.addEventListener("change", () => {
  limit = PAGE;
  refreshList();
});

more.addEventListener("click", () => {
  limit = Math.min(MOST, 2 * limit);
  refreshList();
});
