// Building elements. Text only ever enters the page as text nodes, so a name cannot become markup.

/** Make an element from "tag.class.class", its attributes and `on…` listeners, and its children. */
export function el(selector, attributes = {}, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag);
  element.classList.add(...classes);
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (value != null && value !== false) element.setAttribute(name, value === true ? "" : value);
  }
  return fill(element, ...children);
}

/** Replace the children, leaving out null and false. Equal content stays, and a selection with it. */
export function fill(element, ...children) {
  const nodes = children
    .flat()
    .filter((child) => child != null && child !== false && child !== "")
    .map((child) => (child instanceof Node ? child : document.createTextNode(child)));
  const held = element.childNodes;
  const same = nodes.length === held.length && nodes.every((node, i) => node.isEqualNode(held[i]));
  if (!same) element.replaceChildren(...nodes);
  return element;
}

export const hint = (...children) => el("p.hint", {}, ...children);

export const badge = (tone, text) => el(`span.badge.${tone}`, {}, text);

export const notice = (tone, title, text) =>
  el(`div.notice.${tone}`, {}, el("strong", {}, title), el("p", {}, text));

export const card = (title, ...children) =>
  el("section.card.stack.tight", { "aria-label": title }, el("h2", {}, title), ...children);

export const code = (text) => el("pre", { tabindex: 0 }, text);

/** Return a block of code, and a button that copies it with a remark beside it. */
export function copyable(text, remark) {
  const [block, outcome] = [code(text), hint(remark)];
  async function copy() {
    try {
      await navigator.clipboard.writeText(text);
      fill(outcome, "Copied.");
    } catch {
      // Browsers keep the clipboard from pages that come over plain HTTP from another machine.
      getSelection().selectAllChildren(block);
      fill(outcome, document.execCommand("copy") ? "Copied." : "Selected: copy it with the keyboard.");
    }
  }
  return [block, el("div.actions", {}, el("button", { type: "button", onclick: copy }, "Copy"), outcome)];
}
