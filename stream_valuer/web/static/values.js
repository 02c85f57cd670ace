// Everything that the period filter applies to.

import { ApiError, download, get, pathOf } from "./api.js";
import { histogram } from "./charts.js";
import { DOCUMENT, RETRIEVED, VALUE, remarks, verdictTag } from "./columns.js";
import { openDocument, refreshDetail } from "./detail.js";
import { byId, fact, h, update } from "./dom.js";
import { count, counted, decimal, percent } from "./format.js";
import { Listing } from "./listing.js";
import { panel } from "./panel.js";
import { refreshPayouts } from "./payouts.js";
import { offerPeriods, onSpanChange, span } from "./periods.js";

const BINS = 90;
const TYPING_MS = 250;
const OWNER_COLUMNS = [
  { name: "Owner", kind: "main", cell: describeOwner },
  { name: "Documents", kind: "number", cell: (row) => count(row.documents) },
  { name: "Their sum", kind: "number extra", cell: (row) => decimal(row.documents_value) },
  VALUE,
];

const MEANINGS = {
  harmful: "Cost clearly more than they gave, over several queries.",
  uncertain: "Too few queries agree to tell. Keep them for now.",
  helpful: "Gave clearly more than they cost, over several queries.",
};

const words = byId("words");
let status;
let typing;

const overview = panel(
  byId("results"),
  (signal) => get("v1/distribution", { ...span(), bins: BINS }, signal),
  showDistribution,
);
const valuable = documents("valuable", "v1/values", "There are no documents.");
const harmful = documents("harmful", "v1/harmful", "No document has a negative value.");
const matches = documents("matches", "v1/values", "No id or text matches that.", () => ({
  search: words.value,
}));
const owners = new Listing(byId("owners"), 10, async (paging, signal) => {
  const page = await get("v1/owners", { ...span(), ...paging }, signal);
  return { ...page, columns: OWNER_COLUMNS, rows: page.owners, note: remarks(page, status.game) };
});

/** A text that changes whenever the values do. */
export const revisionOf = (of) =>
  [of.queries, of.settled_queries, of.sealed_queries, of.corpus_version, of.periods].join();

/** Reload every panel, one request at a time, so that the requests share one cached report. */
export async function refreshValues(latest) {
  status = latest;
  offerPeriods(status.periods);
  byId("owners").hidden = byId("download-owners").hidden = !status.owners;
  if (!(await overview())) return;
  await search();
  await valuable.refresh();
  await harmful.refresh();
  if (status.owners) await owners.refresh();
  await refreshPayouts(status, JSON.stringify([revisionOf(status), span()]));
  await refreshDetail();
}

function documents(id, path, whenEmpty, filter = () => ({})) {
  return new Listing(byId(id), 6, async (paging, signal) => {
    const page = await get(path, { ...span(), ...paging, ...filter() }, signal);
    const note = page.count ? remarks(page, status.game) : whenEmpty;
    return { ...page, columns: [DOCUMENT, RETRIEVED, VALUE], rows: page.values, note };
  });
}

function describeOwner({ id, verdict }) {
  return h("div.byline", {}, h("span.name", {}, id), verdictTag(verdict));
}

function showVerdicts({ advice, verdicts }) {
  const [action] = advice.split(":");
  update(byId("advice"), h("strong", {}, action), advice.slice(action.length));
  const entry = ([verdict, n]) => fact(verdictTag(verdict), count(n), MEANINGS[verdict]);
  update(byId("verdicts"), Object.entries(verdicts ?? {}).map(entry));
}

function showDistribution(distribution) {
  const { queries, settled_share: settled, sampled } = distribution;
  const basis = `Over ${counted(queries, "query", "queries")}, ${percent(settled)} settled`;
  update(byId("coverage"), sampled ? `${basis}, sampled` : basis);
  showVerdicts(distribution);
  const signs = distribution.zero ? ["negative", "zero", "positive"] : ["negative", "positive"];
  const entry = (sign) => h(`li.${sign}`, {}, `${count(distribution[sign])} ${sign}`);
  update(byId("signs"), signs.map(entry));
  update(byId("distribution"), histogram(distribution));
}

async function search() {
  byId("matches").hidden = !words.value;
  if (words.value) await matches.refresh();
}

words.oninput = () => {
  clearTimeout(typing);
  matches.rewind();
  typing = setTimeout(search, TYPING_MS);
};

// An exact id need not be on the first page of those that start with it, so Enter opens it.
byId("search").onsubmit = async (event) => {
  event.preventDefault();
  const id = words.value;
  if (!id) return;
  try {
    await get(pathOf("v1/values", id), span());
    openDocument(id);
  } catch (error) {
    if (!(error instanceof ApiError)) throw error; // the list of matches says the rest
  }
};

byId("results").onclick = ({ target }) => {
  if ("document" in target.dataset) openDocument(target.dataset.document);
};

onSpanChange(() => {
  for (const listing of [valuable, harmful, matches, owners]) listing.rewind();
  refreshValues(status);
});

for (const [id, name] of [
  ["download-documents", "values.csv"],
  ["download-owners", "owners.csv"],
]) {
  const button = byId(id);
  button.onclick = async () => {
    if (button.getAttribute("aria-disabled") === "true") return;
    button.setAttribute("aria-disabled", true);
    update(byId("download-problem"));
    await download("v1/export", { ...span(), owners: name === "owners.csv" }, name).catch((error) =>
      update(byId("download-problem"), `${name} could not be saved. ${error.message}`),
    );
    button.setAttribute("aria-disabled", false);
  };
}
