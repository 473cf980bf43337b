// Builds and updates elements. Strings only ever become text nodes, never markup.

/** @typedef {Node | string | false | null | undefined} Child */

/**
 * @param {string} tag
 * @param {Record<string, string>} attributes A name that starts with `--` sets that CSS variable.
 * @param {...Child} children
 * @returns {HTMLElement}
 */
export function h(tag, attributes, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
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
 * reader's selection, focus and scroll position.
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
    else if (current.cloneNode().isEqualNode(node.cloneNode()))
      update(current, [...node.childNodes]);
    else current.replaceWith(node);
  });
  old.slice(wanted.length).forEach((node) => node.remove());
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
