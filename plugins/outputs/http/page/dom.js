// @ts-check
/// <reference lib="dom" />
// Small helpers for the page. Text goes in only as text nodes, so it can never become markup.

/** @param {string} id */
export function byId(id) {
  return /** @type {HTMLInputElement} */ (document.getElementById(id));
}

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {string} className
 * @param {(Node | string)[]} children
 */
export function make(tag, className, ...children) {
  const element = document.createElement(tag);
  if (className) element.className = className;
  element.append(...children);
  return element;
}

/**
 * Quotes text sent by a host, isolated so that it cannot pass for the page's text or reorder it.
 * @param {string | undefined} text
 */
export function quoted(text) {
  return text ? [make("q", "", make("bdi", "", text))] : [];
}

/**
 * Touches only what changed, so that a selection or the focus survives a refresh.
 * @param {Element} parent
 * @param {Element[]} children
 */
export function fill(parent, children) {
  children.forEach((child, i) => {
    const old = parent.children[i];
    if (!old) parent.append(child);
    else if (old.isEqualNode(child)) return;
    else if (child.tagName === "TR" && old.children.length === child.children.length) {
      old.className = child.className;
      fill(old, [...child.children]);
    } else {
      const hadFocus = old === document.activeElement;
      old.replaceWith(child);
      if (hadFocus && child instanceof HTMLElement) child.focus();
    }
  });
  while (parent.children.length > children.length) parent.lastElementChild?.remove();
}

/** @param {number} value */
export function number(value) {
  return value.toLocaleString("en");
}

/** @param {number} ms */
export function span(ms) {
  if (ms < 120e3) return `${Math.round(ms / 1e3)} s`;
  return ms < 7200e3 ? `${Math.round(ms / 60e3)} min` : `${Math.round(ms / 3600e3)} h`;
}

/** @param {number} wallMs */
export function timeOfDay(wallMs) {
  return new Date(wallMs).toISOString().slice(11, 19);
}
