// Builds elements, and brings a page up to date in place. Strings only ever become text nodes.

import { visible } from "./format.js";

const HANDLERS = ["onclick", "onchange", "oninput", "onsubmit", "onkeydown"];

/**
 * An HTML element. `props` are attributes, left out if false or null; handlers such as `onclick`; and
 * `vars`, which are CSS variables. `children` may be nested lists, and false and null are skipped.
 */
export function h(tag, props, ...children) {
  return fill(document.createElement(tag), props, children);
}

/** As `h`, for SVG. */
export function svg(tag, props, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), props, children);
}

function fill(element, props, children) {
  for (const [name, value] of Object.entries(props)) {
    if (isAbsent(value)) continue;
    if (HANDLERS.includes(name)) {
      element[name] = value;
    } else if (name === "vars") {
      for (const [key, each] of Object.entries(value)) element.style.setProperty(`--${key}`, each);
    } else {
      element.setAttribute(name, value === true ? "" : value);
    }
  }
  for (const child of toNodes(children)) element.append(child);
  return element;
}

function isAbsent(value) {
  return value === false || value === null || value === undefined;
}

function toNodes(children) {
  return children
    .flat(Infinity)
    .filter((child) => !isAbsent(child) && child !== "")
    .map((child) => (child instanceof Node ? child : document.createTextNode(visible(String(child)))));
}

/**
 * Make `parent` hold the like of `children`, keeping the nodes that it has wherever it can. So focus,
 * scrolling, a selection and a click in progress outlive an update. Siblings that move need a `data-key`.
 */
export function patch(parent, ...children) {
  const wanted = toNodes(children);
  const spare = Map.groupBy([...parent.childNodes].reverse(), identity);
  const nodes = wanted.map((node) => morph(spare.get(identity(node))?.pop(), node));
  for (const unused of [...spare.values()].flat()) unused.remove();
  let next = parent.firstChild;
  for (const node of nodes) {
    if (node === next) next = next.nextSibling;
    else parent.insertBefore(node, next);
  }
}

function identity(node) {
  return `${node.nodeName} ${node.dataset?.key ?? ""}`;
}

function morph(old, fresh) {
  if (!old) return fresh;
  if (old instanceof Text) {
    if (old.data !== fresh.data) old.data = fresh.data;
    return old;
  }
  for (const name of old.getAttributeNames()) {
    if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (old.getAttribute(name) === value) continue;
    // The Content-Security-Policy refuses a style attribute, but not this.
    if (name === "style") old.style.cssText = value;
    else old.setAttribute(name, value);
  }
  for (const name of HANDLERS) old[name] = fresh[name];
  const chosen = fresh instanceof HTMLSelectElement ? fresh.value : null;
  patch(old, [...fresh.childNodes]);
  if (chosen !== null && old.value !== chosen) old.value = chosen;
  return old;
}
