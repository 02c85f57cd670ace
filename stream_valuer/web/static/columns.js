// The columns and notes that several tables share.

import { h, tag } from "./dom.js";
import { count, decimal, estimate } from "./format.js";

export const DOCUMENT = { name: "Document", kind: "main", cell: describe };
export const VALUE = { name: "Value", kind: "number", cell: estimate };
export const TOTAL = { name: "Total", kind: "number extra", cell: (row) => decimal(row.total) };

export const RETRIEVED = {
  name: "Retrieved",
  kind: "number extra",
  cell: (row) => (row.retrieved == null ? "–" : count(row.retrieved)),
};

export const verdictTag = (verdict) => verdict && h(`span.verdict.${verdict}`, {}, verdict);

export const SAMPLED = "These values are sampled; ± is one standard error.";

/** A button that opens the document's dialog. */
export const documentButton = (id) => h("button.id", { type: "button", "data-document": id }, id);

/** The notes under a page of values: sampling, and the analyst's value. */
export function remarks(page, game) {
  const analyst = estimate({ value: page.analyst, stderr: page.analyst_stderr });
  return [
    page.sampled && `${SAMPLED} `,
    ...(game.analyst ? ["The analyst’s value is ", analyst, "."] : []),
  ];
}

function describe({ id, label, owner, text, deleted, verdict }) {
  const about = [label != null && `label ${label}`, owner].filter(Boolean).join(" · ");
  return [
    h(
      "div.byline",
      {},
      documentButton(id),
      verdictTag(verdict),
      deleted && tag("deleted"),
      about !== "" && h("span.note.clipped", { title: about }, about),
    ),
    text ? h("div.excerpt.clipped", { dir: "auto" }, text.slice(0, 500)) : null,
  ];
}
