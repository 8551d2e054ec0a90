// Chooses the view from the address. Each view gets a signal that aborts when it is left.

import { setUpToken } from "./service/token.js";
import { latestOnly } from "./timing.js";
import { fitView } from "./views/fit.js";
import { markSelected, refreshList } from "./views/stream-list.js";
import { streamView } from "./views/stream.js";
import { welcomeView } from "./views/welcome.js";

const main = document.querySelector("main");
const nextSignal = latestOnly();
let view;

function streamInAddress() {
  const encoded = location.hash.match(/^#\/streams\/(.+)/)?.[1];
  try {
    return encoded && decodeURIComponent(encoded);
  } catch {
    return encoded; // typed by hand, with a bare %
  }
}

function route() {
  const signal = nextSignal();
  const id = streamInAddress();
  const name = id ? "stream" : location.hash === "#/fit" ? "fit" : "welcome";
  document.body.dataset.view = name;
  document.title = id ? `${id} · mdm` : "mdm";
  markSelected(id);
  view = name === "fit" ? fitView(signal) : { element: id ? streamView(id, signal) : welcomeView() };
  main.replaceChildren(view.element);
}

/** A file may be dropped anywhere, on any view. Left alone, the browser would open it instead. */
function onDrag(event) {
  if (!event.dataTransfer.types.includes("Files")) return;
  event.preventDefault();
  document.body.classList.toggle("dragging", event.type === "dragover");
  if (event.type !== "drop") return;
  if (!view.take) {
    history.pushState(null, "", "#/fit");
    route();
  }
  view.take(event.dataTransfer.files[0]);
}

addEventListener("hashchange", () => {
  route();
  main.focus({ preventScroll: true });
  scrollTo(0, 0);
});
for (const type of ["dragover", "dragleave", "drop"]) addEventListener(type, onDrag);
document.querySelector("#skip").addEventListener("click", () => main.focus());
setUpToken(() => {
  refreshList();
  // The file form keeps its file and settings, to be sent again with the new token.
  if (document.body.dataset.view === "stream") route();
});
refreshList();
route();
