// One document and its history, in a dialog.

import { get, pathOf } from "./api.js";
import { historyChart } from "./charts.js";
import { SAMPLED, TOTAL, VALUE } from "./columns.js";
import { byId, fact, h, update } from "./dom.js";
import { count, counted, decimal, estimate, percent, periodName } from "./format.js";
import { table } from "./listing.js";
import { panel } from "./panel.js";
import { span } from "./periods.js";

const COLUMNS = [
  { name: "Period (UTC)", kind: "main", cell: (row) => periodName(row.period) },
  { name: "Queries", kind: "number", cell: (row) => count(row.queries) },
  {
    name: "Settled",
    kind: "number extra",
    cell: (row) => percent(row.settled_queries / row.queries),
  },
  VALUE,
  TOTAL,
];

const dialog = byId("document");
const content = dialog.querySelector(".content");
let shownId;

const reload = panel(dialog, load, show);

export async function refreshDetail() {
  if (dialog.open) await reload();
}

export function openDocument(id) {
  shownId = id;
  update(byId("document-id"), id);
  update(dialog.querySelector(".problem"));
  update(content, h("p.note", {}, "Loading…"));
  dialog.showModal();
  reload();
}

export const closeDocument = () => dialog.close();

byId("close").onclick = closeDocument;

function load(signal) {
  const ask = (route) => get(pathOf(route, shownId), span(), signal);
  return Promise.all([ask("v1/values"), ask("v1/history")]);
}

function show([row, { periods }]) {
  const about = Object.entries({ Label: row.label, Owner: row.owner })
    .filter(([, text]) => text != null)
    .map(([name, text]) => `${name}: ${text}`);
  update(
    content,
    row.deleted && h("p.notice", {}, "This document is deleted. It keeps what it earned."),
    row.text ? h("p.passage", { dir: "auto" }, row.text) : null,
    about.length > 0 && h("p.note", {}, about.join(" · ")),
    h(
      "dl.facts",
      {},
      fact("Value", estimate(row), `${percent(row.settled_share)} settled`),
      fact("Total", decimal(row.total), `Over ${counted(row.queries, "query", "queries")}`),
      fact("Rank", count(row.rank), "From the most valuable"),
    ),
    row.sampled && h("p.note", {}, SAMPLED),
    h("h3", {}, "Value by period"),
    periods.length > 1 && historyChart(periods),
    table("History", COLUMNS, periods.toReversed()),
  );
}
