// A paged table that can be refreshed while somebody is using it.

import { h, update } from "./dom.js";
import { count } from "./format.js";
import { panel } from "./panel.js";

/**
 * A column is `{name, cell(row), kind}`, where `kind` is the class of its cells.
 * `load({offset, limit}, signal)` resolves to `{columns, rows, count, note}`.
 */
export class Listing {
  #offset = 0;
  #count = 0;
  #rows = new Map();
  #head = h("tr");
  #body = h("tbody");
  #note = h("p.note");
  #range = h("span.note");
  #back = h("button", { type: "button", "aria-label": "Previous page" }, "‹");
  #on = h("button", { type: "button", "aria-label": "Next page" }, "›");
  #pager = h("div.pager", {}, this.#range, this.#back, this.#on);
  #size;
  #table;

  constructor(root, size, load) {
    const name = { "aria-label": root.querySelector("h2").textContent, tabindex: -1 };
    this.#size = size;
    this.#table = h("table", name, h("thead", {}, this.#head), this.#body);
    root.append(
      h("p.problem", { role: "alert" }),
      h("div.content", { hidden: "" }, this.#table, h("footer", {}, this.#note, this.#pager)),
    );
    this.refresh = panel(
      root,
      (signal) => load({ offset: this.#offset, limit: size }, signal),
      (page) => this.#show(page),
    );
    this.#back.onclick = () => this.#turn(-size);
    this.#on.onclick = () => this.#turn(size);
  }

  /** Start from the first page at the next refresh. */
  rewind() {
    this.#offset = 0;
  }

  #turn(step) {
    if (this.#offset + step < 0 || this.#offset + step >= this.#count) return;
    this.#offset += step;
    this.refresh();
  }

  #show(page) {
    this.#count = page.count;
    if (this.#offset && !page.rows.length) {
      this.rewind(); // the list has shrunk
      this.refresh();
      return;
    }
    const end = this.#offset + page.rows.length;
    update(this.#head, page.columns.map(heading));
    this.#showRows(page);
    update(this.#note, page.note);
    update(this.#range, `${count(this.#offset + 1)}–${count(end)} of ${count(page.count)}`);
    this.#table.hidden = !page.count;
    this.#pager.hidden = page.count <= this.#size;
    // Use aria-disabled, since a button with `disabled` would lose the keyboard's focus.
    this.#back.setAttribute("aria-disabled", this.#offset === 0);
    this.#on.setAttribute("aria-disabled", end >= page.count);
  }

  #showRows({ columns, rows }) {
    const focused = this.#body.contains(document.activeElement) && document.activeElement;
    const known = this.#rows;
    this.#rows = new Map();
    rows.forEach((row, index) => {
      const key = `${row.kind} ${row.id}`; // an owner may be called "analyst"
      const line = known.get(key) ?? h("tr");
      update(line, cells(columns, row));
      this.#rows.set(key, line);
      const occupant = this.#body.children[index] ?? null;
      if (occupant !== line) this.#body.insertBefore(line, occupant);
    });
    while (this.#body.children.length > rows.length) this.#body.lastChild.remove();
    if (focused) (focused.isConnected ? focused : this.#table).focus({ preventScroll: true });
  }
}

/** A table with nothing to page through. */
export function table(name, columns, rows) {
  const lines = rows.map((row) => h("tr", {}, cells(columns, row)));
  const head = h("thead", {}, h("tr", {}, columns.map(heading)));
  return h("table", { "aria-label": name }, head, h("tbody", {}, lines));
}

const heading = ({ name, kind }) => h("th", { scope: "col", class: kind }, name);

const cells = (columns, row) =>
  columns.map(({ cell, kind }) => h("td", { class: kind }, cell(row)));
