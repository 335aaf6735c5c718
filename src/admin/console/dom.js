// Builds elements. Whatever is not a node becomes text, so nothing that a user wrote can be markup.

const SVG = new Set(["svg", "path"]);
// These could hide or reorder the text around them.
const DISRUPTIVE = /[\p{Cc}\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]/gu;

function printable(text) {
  return String(text).replace(DISRUPTIVE, (one) => `\\u${one.charCodeAt(0).toString(16).padStart(4, "0")}`);
}

function nodes(children) {
  const shown = children.flat(Number.POSITIVE_INFINITY).filter((child) => child || child === 0);
  return shown.map((child) => (child instanceof Node ? child : printable(child)));
}

/** `h("a.button", { href }, "Text")`. The attributes may be left out, and one that is a function is a listener. */
export function h(selector, ...rest) {
  const [tag, ...classes] = selector.split(".");
  const element = SVG.has(tag) ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  if (classes.length) element.classList.add(...classes);
  const attributes = rest[0]?.constructor === Object ? rest.shift() : {};
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name, value);
    else if (value || value === 0) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...nodes(rest));
  return element;
}

export function fill(element, ...children) {
  element.replaceChildren(...nodes(children));
  return element;
}

/** For a view that polls. It leaves alone what has not changed, and so a selection or the focus in it. */
export function update(element, ...children) {
  const next = fill(element.cloneNode(), children);
  if (!next.isEqualNode(element)) element.replaceChildren(...next.childNodes);
}

/** The address of a view. */
export function address(view, parameters = {}) {
  const given = Object.entries(parameters).filter(([, value]) => value);
  return `#/${view}${given.length ? `?${new URLSearchParams(given)}` : ""}`;
}

export function pause(milliseconds) {
  return new Promise((resolve) => setTimeout(resolve, milliseconds));
}
