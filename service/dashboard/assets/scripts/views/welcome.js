// The first screen: the ways to get data in.

import { card, code, el, hint } from "../dom.js";

export function welcomeView() {
  const stream = new URL("v1/streams/room", location.href);
  const session = [
    `curl -X PUT ${stream} -d '{"model": {"preset": "level"}}'`,
    `curl ${stream}/measurements -d '{"z": [20.1, 20.4, 19.9, 20.2]}'`,
    `curl ${stream}/estimate`,
  ];
  return el(
    "div.stack.reading",
    {},
    el(
      "div.title",
      {},
      el("h1", {}, "Q and R for your Kalman filter"),
      hint("Choose a stream from the list to watch its estimates, or bring data of your own."),
    ),
    card(
      "Fit a file",
      el("p", {}, "Drop a table, a bag, a flight log or a GPS track on this page. It needs no model: you are told what noise it has."),
      el("div.actions", {}, el("a.button.primary", { href: "#/fit" }, "Fit a file")),
    ),
    card(
      "Start a stream",
      el("p", {}, "Create it, push measurements as they come, and ask for the estimate at any time."),
      code(session.join("\n")),
    ),
  );
}
