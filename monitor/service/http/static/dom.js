// Building the page. Text only ever becomes text nodes, so no name can turn into markup.

export const byId = (id) => document.getElementById(id);

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else node.setAttribute(name, value);
  }
  node.append(...present(children));
  return node;
}

const present = (children) => [children].flat(Infinity).filter(Boolean);

/** An element. An attribute that is a function listens to that event, and children that are falsy are left out. */
export const html = (tag, attributes = {}, ...children) => filled(document.createElement(tag), attributes, children);
export const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

const drawnFrom = new WeakMap();

/** Rebuild a node only if its facts changed, and keep the focus on the descendant with the same `data-key`. */
export function redraw(node, facts, build) {
  const text = JSON.stringify(facts);
  if (drawnFrom.get(node) === text) return;
  const focused = node.contains(document.activeElement) ? document.activeElement.dataset.key : undefined;
  node.replaceChildren(...present(build()));
  drawnFrom.set(node, text);
  [...node.querySelectorAll("[data-key]")].find((one) => one.dataset.key === focused)?.focus({ preventScroll: true });
}

const SIGNS = { alarm: "▲", warning: "◆", pending: "○", well: "✓" };

/** A state in words, with a shape for its severity, so that colour is never all there is. */
export const badge = (severity, words) =>
  html("span", { class: `badge ${severity}` }, html("span", { "aria-hidden": true }, SIGNS[severity]), words);
