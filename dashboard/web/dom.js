// Builds and updates elements. Strings only ever become text nodes, never markup.

/** @typedef {Node | string | false | null | undefined} Child */

const SVG_TAGS = ["svg", "path"];

/**
 * @param {string} tag
 * @param {Record<string, string | false | undefined>} attributes A name that starts with `--` sets
 *   that CSS variable.
 * @param {...Child} children
 * @returns {HTMLElement}
 */
export function h(tag, attributes, ...children) {
  const namespace = `http://www.w3.org/${SVG_TAGS.includes(tag) ? "2000/svg" : "1999/xhtml"}`;
  const element = /** @type {HTMLElement} */ (document.createElementNS(namespace, tag));
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value !== "string") continue;
    if (name.startsWith("--")) element.style.setProperty(name, value);
    else element.setAttribute(name, value);
  }
  element.append(...nodes(children));
  return element;
}

/**
 * @param {string} id
 * @returns {HTMLElement}
 */
export function byId(id) {
  const element = document.getElementById(id);
  if (!element) throw new Error(`the page has no #${id}`);
  return element;
}

/**
 * Gives `parent` these children, touching only what differs, so that a live update keeps the
 * reader's selection, focus, scroll position and opened details.
 * @param {Node} parent
 * @param {Child[]} children
 */
export function update(parent, children) {
  const old = [...parent.childNodes];
  const wanted = nodes(children);
  wanted.forEach((node, index) => {
    const current = old[index];
    if (!current) parent.appendChild(node);
    else if (current.isEqualNode(node)) return;
    else if (current instanceof Element && current.nodeName === node.nodeName) {
      copyAttributes(/** @type {HTMLElement} */ (node), /** @type {HTMLElement} */ (current));
      update(current, [...node.childNodes]);
    } else current.replaceWith(node);
  });
  old.slice(wanted.length).forEach((node) => node.remove());
}

/** @type {(from: HTMLElement, to: HTMLElement) => void} */
function copyAttributes(from, to) {
  for (const name of to.getAttributeNames())
    if (!from.hasAttribute(name) && name !== "open") to.removeAttribute(name);
  for (const { name, value } of from.attributes) {
    if (to.getAttribute(name) === value) continue;
    // The content security policy forbids setting this one as an attribute.
    if (name === "style") to.style.cssText = value;
    else to.setAttribute(name, value);
  }
}

/**
 * What is typed in an input, or chosen in a group of radio buttons.
 * @param {string} id
 * @returns {string}
 */
export function valueOf(id) {
  const element = byId(id);
  return /** @type {HTMLInputElement} */ (element.querySelector(":checked") ?? element).value;
}

/**
 * @param {Child[]} children
 * @returns {Node[]}
 */
function nodes(children) {
  return children.flatMap((child) =>
    !child ? [] : [typeof child === "string" ? new Text(child) : child],
  );
}
