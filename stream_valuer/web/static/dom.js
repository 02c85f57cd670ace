// Making and updating elements. Strings always become text, never markup.

export const byId = (id) => document.getElementById(id);

/** `h("p.note", {title}, "text", child)`. Children that are null or false are left out. */
export function h(selector, attributes = {}, ...children) {
  const [tag, ...classes] = selector.split(".");
  const element = document.createElement(tag);
  element.classList.add(...classes);
  for (const [name, value] of Object.entries(attributes)) {
    // The Content Security Policy forbids style attributes, but allows `element.style`.
    if (name === "style") Object.assign(element.style, value);
    else element.setAttribute(name, value);
  }
  element.append(...present(children));
  return element;
}

/** Replace only the children that differ, so that the rest keep their focus and selection. */
export function update(parent, ...children) {
  const nodes = present(children).map((each) => (each instanceof Node ? each : new Text(each)));
  nodes.forEach((node, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(node);
    else if (!old.isEqualNode(node)) old.replaceWith(node);
  });
  while (parent.childNodes.length > nodes.length) parent.lastChild.remove();
}

/** One entry of a `dl.facts`. */
export function fact(name, figure, ...details) {
  const notes = present(details).map((detail) => h("dd.note", {}, detail));
  return h("div", {}, h("dt", {}, name), h("dd.figure", {}, figure), ...notes);
}

export const tag = (text) => h("span.tag", {}, text);

const present = (children) => children.flat().filter((each) => each != null && each !== false);
