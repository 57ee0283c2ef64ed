// Building the page. Strings only ever become text nodes.

export const byId = (id) => document.getElementById(id);

/** `tag` may carry classes, as in "td.number". Absent children are left out. */
export function el(tag, ...children) {
  const [name, ...classes] = tag.split(".");
  const element = document.createElement(name);
  element.classList.add(...classes.filter(Boolean));
  element.append(...children.filter((child) => child || child === 0));
  return element;
}

/** Touches the element only if something changes, which keeps a text selection alive. */
export function set(element, text, className = element.className) {
  if (element.textContent !== text) element.textContent = text;
  if (element.className !== className) element.className = className;
}

/** Replaces only the children that differ, which keeps focus and spares screen readers. */
export function update(parent, children) {
  children.forEach((child, index) => {
    const old = parent.children[index];
    if (!old) parent.append(child);
    else if (!old.isEqualNode(child)) old.replaceWith(child);
  });
  while (parent.children.length > children.length) parent.lastElementChild.remove();
}

/** The children of a `dl`, from pairs of a name and a value. Empty values are left out. */
export const definitions = (pairs) => pairs.flatMap(([name, value]) => (value ? [el("dt", name), el("dd", value)] : []));

export const notice = (title, text) => el("p.notice", el("strong", title), " ", text);

/** Shows a notice in a fixed paragraph, or hides the paragraph if `text` is empty. */
export function setNotice(paragraph, title, text) {
  paragraph.hidden = !text;
  update(paragraph, text ? [el("strong", title), el("span", ` ${text}`)] : []);
}

export function setOptions(parent, values) {
  const chosen = parent.value;
  update(parent, values.map((value) => new Option(value, value)));
  if (values.includes(chosen)) parent.value = chosen;
}
