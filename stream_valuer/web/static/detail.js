// One document, why it has its value, and its history, in a dialog.

import { get, pathOf } from "./api.js";
import { historyChart } from "./charts.js";
import { SAMPLED, TOTAL, VALUE, verdictTag } from "./columns.js";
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

const QUERY_COLUMNS = [
  { name: "Query", kind: "main query", cell: describeQuery },
  { name: "Its rank", kind: "number", cell: (row) => count(row.rank) },
  VALUE,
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
  const why = get(pathOf("v1/explain", shownId), {}, signal);
  return Promise.all([ask("v1/values"), ask("v1/history"), why]);
}

function describeQuery({ id, partition, offset, time, text }) {
  const name = id ?? `${partition}, offset ${offset}`;
  const about = [time?.replace("T", " ").replace(/:\d\dZ$/, " UTC"), name].filter(Boolean);
  return [text ? h("div", { dir: "auto" }, text) : null, h("div.note", {}, about.join(" · "))];
}

function examples(title, queries) {
  return queries.length ? [h("h3", {}, title), table(title, QUERY_COLUMNS, queries)] : [];
}

function evidence({ verdict, retrieved, relevant, traffic_stderr: stderr }) {
  if (!verdict) return [];
  return [
    fact("Verdict", verdictTag(verdict), `Other traffic moves the value by about ${decimal(stderr)}`),
    fact("Retrieved", count(retrieved), "Times among a query’s answers"),
    relevant != null && fact("Relevant", count(relevant), "Times wanted by a query nearby"),
  ];
}

function show([row, { periods }, why]) {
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
      evidence(row),
      fact("Value", estimate(row), `Per query, ${percent(row.settled_share)} settled`),
      fact("Total", decimal(row.total), `Over ${counted(row.queries, "query", "queries")}`),
      fact("Rank", count(row.rank), "From the most valuable"),
    ),
    row.sampled && h("p.note", {}, SAMPLED),
    h("h3", {}, "Why, over all time"),
    h("p.summary", {}, why.summary),
    examples("Queries that gave it most", why.best_queries),
    examples("Queries that cost it most", why.worst_queries),
    h("h3", {}, "Value by period"),
    periods.length > 1 && historyChart(periods),
    table("History", COLUMNS, periods.toReversed()),
  );
}
