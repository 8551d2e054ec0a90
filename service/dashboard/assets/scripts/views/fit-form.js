// The form for a file: which model, which file, and how to read it.

import { code, el, fill, hint } from "../dom.js";

const PRESETS = {
  level: ["Level", "A value that wanders slowly, such as a temperature. One column per sensor."],
  constant_velocity: ["Constant velocity", "Positions of something that moves. One column per axis."],
  constant_acceleration: ["Constant acceleration", "Positions of something that manoeuvres. One column per axis."],
  clock: ["Clock", "A clock's phase error in seconds. One column per clock."],
  clock_ensemble: ["Clock ensemble", "Clock 1 minus each other clock. One column per difference."],
  imu: ["IMU at rest", "Six columns: gyro x, y, z, then accelerometer x, y, z."],
};
// Each is a query parameter, its label, and a help text or its choices. The reader's messages
// name these parameters as remedies, so all that it may ask for are here.
const OPTIONS = [
  ["columns", "Columns", "Names or positions, with commas"],
  ["time", "Time column", "For uneven or dated rows"],
  ["dt", "Interval", "Seconds between even rows"],
];
const RARE_OPTIONS = [
  ["time_unit", "Time unit", ["s", "ms", "us", "ns", "min", "h", "d"]],
  ["date_order", "Date order", ["dmy", "mdy", "ymd"]],
  ["delimiter", "Delimiter", ["comma", "semicolon", "tab", "pipe", "space"]],
  ["decimal", "Decimal", ["point", "comma"]],
  ["missing", "Missing", "A code for no reading, such as -999"],
  ["skip", "Skip", "Lines to pass over at the top"],
  ["encoding", "Encoding", "Such as cp1252"],
];
const PREVIEW_BYTES = 2048;
const PREVIEW_LINES = 5;

/** Call `onSubmit(file, query)` when a file arrives, and again for each request to refit it. */
export function createFitForm(onSubmit, signal) {
  const picker = el("input", { type: "file", "aria-label": "CSV file", onchange: () => take(picker.files[0]) });
  const prompt = el("strong", {}, "Drop a CSV file here, or choose one");
  const zone = el("label.drop", {}, prompt, hint("Commas, semicolons, tabs or spaces; gzip too."), picker);
  const preview = el("div.stack");
  const button = el("button.primary", { disabled: true }, "Fit");
  const fields = (options) => el("div.fields", {}, options.map(optionField));
  const form = el(
    "form.card.stack",
    {},
    presetField(submit),
    zone,
    preview,
    fields(OPTIONS),
    el("details", {}, el("summary", {}, "More options"), fields(RARE_OPTIONS)),
    el("div.actions", {}, button),
  );
  let file;

  function submit() {
    if (file) onSubmit(file, Object.fromEntries([...new FormData(form)].map(([name, text]) => [name, text.trim()])));
  }

  async function take(chosen) {
    if (!chosen) return;
    file = chosen;
    picker.value = ""; // so that choosing the same file again, once mended, counts as a change
    button.disabled = false;
    fill(prompt, file.name);
    submit();
    const lines = await firstLines(chosen);
    if (file === chosen) fill(preview, lines && code(lines));
  }

  form.addEventListener("submit", (event) => {
    event.preventDefault();
    submit();
  });
  acceptDrops(zone, take, signal);
  return form;
}

function presetField(onChange) {
  const choices = Object.entries(PRESETS).map(([value, [label]]) => el("option", { value }, label));
  const select = el("select", { name: "preset" }, choices);
  const explanation = hint(PRESETS[select.value][1]);
  select.addEventListener("change", () => {
    fill(explanation, PRESETS[select.value][1]);
    onChange();
  });
  return el("label", {}, "Model", select, explanation);
}

function optionField([name, label, help]) {
  if (Array.isArray(help)) {
    const choices = help.map((choice) => el("option", {}, choice));
    return el("label", {}, label, el("select", { name }, el("option", { value: "" }, "Automatic"), choices));
  }
  const input = el("input", { name, placeholder: "Automatic", autocomplete: "off", spellcheck: "false" });
  return el("label", {}, label, input, hint(help));
}

/** Listen on the whole window: a file that misses the zone would make the browser leave the page. */
function acceptDrops(zone, take, signal) {
  for (const name of ["dragover", "dragleave", "drop"]) {
    const listener = (event) => {
      if (!event.dataTransfer.types.includes("Files")) return;
      event.preventDefault();
      zone.classList.toggle("over", name === "dragover");
      if (name === "drop") take(event.dataTransfer.files[0]);
    };
    addEventListener(name, listener, { signal });
  }
}

/** Shown so that the columns can be named. Reading the file is left to the service. */
async function firstLines(file) {
  const text = await file.slice(0, PREVIEW_BYTES).text().catch(() => "");
  return text.includes("\0") ? null : text.split(/\r\n?|\n/, PREVIEW_LINES).join("\n");
}
