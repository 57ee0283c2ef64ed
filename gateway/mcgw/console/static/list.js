// A list box of any length that has elements only for the rows in view.

import { el } from "./dom.js";

const SPARE_ROWS = 3;

export class WindowedList {
  #items = [];
  #chosen = -1;

  /**
   * `build()` makes an empty row and `fill(row, item)` writes it. `onChoose(item)` is a click or an
   * arrow key, and `onOpen(item)` a double click or Enter.
   */
  constructor(box, { rowHeight, build, fill, onChoose, onOpen }) {
    Object.assign(this, { box, rowHeight, build, fill, onChoose, onOpen });
    Object.assign(box, { role: "listbox", tabIndex: 0 });
    box.style.setProperty("--row", `${rowHeight}px`);
    this.canvas = box.appendChild(el("div"));
    box.addEventListener("scroll", () => this.#render());
    box.addEventListener("keydown", (event) => this.#key(event));
    new ResizeObserver(() => this.#render()).observe(box);
  }

  show(items, chosen) {
    this.#items = items;
    this.#chosen = chosen ? items.indexOf(chosen) : -1;
    this.#render();
  }

  /** Scrolls the chosen row into view. */
  reveal() {
    const { box, rowHeight } = this;
    const top = this.#chosen * rowHeight;
    if (top < 0) return;
    box.scrollTop = Math.min(top, Math.max(box.scrollTop, top + rowHeight - box.clientHeight));
    this.#render();
  }

  #key(event) {
    const page = Math.max(1, Math.floor(this.box.clientHeight / this.rowHeight) - 1);
    const steps = { ArrowDown: 1, ArrowUp: -1, PageDown: page, PageUp: -page, Home: -Infinity, End: Infinity, Enter: 0 };
    if (!(event.key in steps) || !this.#items.length) return;
    event.preventDefault();
    const item = this.#items[Math.max(0, Math.min(this.#items.length - 1, this.#chosen + steps[event.key]))];
    if (event.key === "Enter") this.onOpen(item);
    else this.onChoose(item);
  }

  #newRow() {
    const row = Object.assign(this.build(), { role: "option" });
    row.onclick = () => this.onChoose(row.item);
    row.ondblclick = () => this.onOpen(row.item);
    return row;
  }

  #render() {
    const { box, canvas, rowHeight } = this;
    const items = this.#items;
    canvas.style.height = `${items.length * rowHeight}px`;
    const first = Math.max(0, Math.floor(box.scrollTop / rowHeight) - SPARE_ROWS);
    const shown = items.slice(first, first + Math.ceil(box.clientHeight / rowHeight) + 2 * SPARE_ROWS);
    while (canvas.children.length > shown.length) canvas.lastElementChild.remove();
    shown.forEach((item, slot) => {
      const row = canvas.children[slot] ?? canvas.appendChild(this.#newRow());
      const index = first + slot;
      Object.assign(row, {
        item,
        id: `${box.id}-${index}`,
        ariaPosInSet: index + 1,
        ariaSetSize: items.length,
        ariaSelected: index === this.#chosen,
      });
      row.style.top = `${index * rowHeight}px`;
      this.fill(row, item);
    });
    if (this.#chosen < 0) box.removeAttribute("aria-activedescendant");
    else box.setAttribute("aria-activedescendant", `${box.id}-${this.#chosen}`);
  }
}

/** Enter or the down arrow in a filter goes on to its list. */
export function leadInto(filter, list) {
  filter.addEventListener("keydown", (event) => {
    if (event.key !== "Enter" && event.key !== "ArrowDown") return;
    event.preventDefault();
    list.box.focus();
    list.box.dispatchEvent(new KeyboardEvent("keydown", { key: event.key === "Enter" ? "Enter" : "Home" }));
  });
}
