// The form for a file: which file, which model, and how to read it.

import { code, el, fill, hint } from "../dom.js";
import { words } from "../format.js";

const LABELS = { time: "Time column", dt: "Interval", preset: "Model", current: "Present Q and R" };
const USUAL = ["columns", "time", "dt", "current"];
// These say what is in one file, and would be wrong for the next.
const OF_ONE_FILE = ["topic", "group_by", "track", "scale"];
const PREVIEW_BYTES = 2048;
const PREVIEW_LINES = 5;

/**
 * Return { element, take(file), set(name, value) }. `options` are the service's lists.
 * `onSubmit(file, query)` is called when a file arrives, and again for each request to refit it.
 */
export function createFitForm(options, onSubmit) {
  const picker = el("input", { type: "file", "aria-label": "Data file", onchange: () => take(picker.files[0]) });
  const prompt = el("strong", {}, "Drop a file here, or choose one");
  const zone = el("label.drop", {}, prompt, hint(options.file_types.join(" ")), picker);
  const preview = el("div.stack");
  const button = el("button.primary", { disabled: true }, "Fit");
  const offered = options.fit_options.filter(({ name }) => !["preset", "format"].includes(name));
  const fields = (usual) => offered.filter(({ name }) => USUAL.includes(name) === usual).map(optionField);
  const more = el("details", {}, el("summary", {}, "More options"), el("div.fields", {}, fields(false)));
  const element = el(
    "form.card.stack",
    {},
    zone,
    preview,
    el("div.fields", {}, presetField(options.presets, submit), fields(true)),
    more,
    el("div.actions", {}, button),
  );
  let file;

  function submit() {
    const query = Object.fromEntries([...new FormData(element)].map(([name, text]) => [name, text.trim()]));
    if (query.spec) delete query.preset;
    if (file) onSubmit(file, query);
  }

  async function take(chosen) {
    if (!chosen) return;
    if (file && file.name !== chosen.name) OF_ONE_FILE.forEach((name) => (element.elements[name].value = ""));
    file = chosen;
    picker.value = ""; // so that choosing the same file again, once mended, counts as a change
    button.disabled = false;
    fill(prompt, file.name);
    submit();
    const lines = await firstLines(chosen);
    if (file === chosen) fill(preview, lines && code(lines));
  }

  function set(name, value) {
    element.elements[name].value = value;
    submit();
  }

  element.addEventListener("submit", (event) => {
    event.preventDefault();
    submit();
  });
  return { element, take, set };
}

function field(name, control, help) {
  control.id = `fit-${name}`;
  help.id = `${control.id}-help`;
  control.setAttribute("aria-describedby", help.id);
  return el("div.field", {}, el("label", { for: control.id }, LABELS[name] ?? words(name)), control, help);
}

function presetField(presets, onChange) {
  const choices = presets.map(({ name, title }) => el("option", { value: name, selected: name === "auto" }, title));
  const select = el("select", { name: "preset" }, choices);
  const explanation = hint(presets[select.selectedIndex].description);
  select.addEventListener("change", () => {
    fill(explanation, presets[select.selectedIndex].description);
    onChange();
  });
  return field("preset", select, explanation);
}

function optionField({ name, description, choices }) {
  const control = choices
    ? el("select", { name }, el("option", { value: "" }, "Default"), choices.map((choice) => el("option", {}, choice)))
    : el("input", { name, placeholder: "Default", autocomplete: "off", spellcheck: "false" });
  return field(name, control, hint(description[0].toUpperCase() + description.slice(1).replaceAll("`", "")));
}

/** Shown so that a table's columns can be named. Reading the file is left to the service. */
async function firstLines(file) {
  const text = await file.slice(0, PREVIEW_BYTES).text().catch(() => "");
  return text.includes("\0") ? null : text.split(/\r\n?|\n/, PREVIEW_LINES).join("\n");
}
