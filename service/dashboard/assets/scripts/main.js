// Chooses the view from the address. Each view gets a signal that aborts when it is left.

import { setUpToken } from "./service/token.js";
import { latestOnly } from "./timing.js";
import { fitView } from "./views/fit.js";
import { markSelected, refreshList } from "./views/stream-list.js";
import { streamView } from "./views/stream.js";
import { welcomeView } from "./views/welcome.js";

const main = document.querySelector("main");
const nextSignal = latestOnly();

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
  const views = { stream: () => streamView(id, signal), fit: () => fitView(signal), welcome: welcomeView };
  document.body.dataset.view = name;
  document.title = id ? `${id} · mdm` : "mdm";
  markSelected(id);
  main.replaceChildren(views[name]());
}

addEventListener("hashchange", () => {
  route();
  main.focus({ preventScroll: true });
  scrollTo(0, 0);
});
document.querySelector("#skip").addEventListener("click", () => main.focus());
setUpToken(() => {
  refreshList();
  // The file form keeps its file and settings, to be sent again with the new token.
  if (document.body.dataset.view === "stream") route();
});
refreshList();
route();
