// The state of the stream: health, counts and warnings, and what to do while it is empty.

import { token } from "./api.js";
import { meter } from "./charts.js";
import { byId, fact, h, update } from "./dom.js";
import { count, counted, decimal, duration, percent } from "./format.js";

/** `tone` is good, warning, bad or neutral; `trouble` says what is wrong. */
export function showHealth(name, tone, trouble = null) {
  update(byId("health"), name);
  byId("health").className = tone;
  update(byId("trouble"), trouble);
  document.title = trouble ? `${name} · stream-valuer` : "stream-valuer";
}

/** A store of served rankings has no vectors, and so no index and no drift. */
const isServed = (status) => status.index === "none";

export function showStatus(status) {
  const quality = isServed(status) ? feedback : estimatedError;
  const facts = [queries, settled, documents, utility, quality, lag];
  update(byId("game"), describeGame(status));
  update(
    byId("warnings"),
    status.warnings.map((text) => h("li", {}, text)),
  );
  update(
    byId("stream"),
    facts.map((of) => of(status)),
  );
  byId("empty").hidden = status.queries > 0;
  byId("values").hidden = status.queries === 0;
  if (status.queries === 0) showExamples(status);
}

function describeGame(status) {
  const { game, sampled } = status;
  const task = game.task === "classification" ? "relevance" : game.task;
  const kind = isServed(status) ? ["served rankings"] : [task, game.metric];
  const parts = [...kind, `K = ${game.k}`, `${game.weights} weights`];
  if (game.semivalue !== "shapley") parts.push(`${game.semivalue} values`);
  if (game.utility !== "precision") parts.push(`${game.utility} utility`);
  if (game.radius) parts.push(`radius ${game.radius}`);
  return [...parts, game.analyst && "with an analyst", sampled && "sampled"]
    .filter(Boolean)
    .join(" · ");
}

function queries({ queries, rejected, rejected_by_reason: reasons }) {
  const causes = Object.entries(reasons).map(([reason, n]) => `${reason} ${count(n)}`);
  const detail = rejected ? `${count(rejected)} rejected: ${causes.join(", ")}` : "None rejected";
  return fact("Queries", count(queries), detail);
}

function settled(status) {
  const { queries, settled_queries: settled, live_queries: live, sealed_queries: sealed } = status;
  if (!queries) return fact("Settled", "–", "Nothing to settle");
  return fact(
    "Settled",
    [percent(settled / queries), meter({ settled, live, sealed })],
    `${count(live)} live · ${count(sealed)} sealed`,
    isServed(status) ? "Late feedback may still count" : "Settled values are final",
  );
}

function documents({ documents, owners, deleted_documents: deleted, game }) {
  // The status counts owners only in a game that gives them values.
  const valuesOwners = game.semivalue === "shapley" && game.utility === "precision";
  const none = valuesOwners ? "No owners" : "This game values no owners";
  const held = owners ? counted(owners, "owner") : none;
  return fact(
    "Documents",
    count(documents),
    deleted ? `${held} · ${count(deleted)} deleted` : held,
  );
}

function utility({ queries, utility, game }) {
  const meaning =
    game.task === "regression"
      ? "Squared error saved, on average"
      : `Relevance of the top ${game.k}, on average`;
  return fact("Utility", queries ? decimal(utility) : "–", meaning);
}

const feedback = ({ feedback = 0, unmatched_feedback: unmatched = 0 }) =>
  fact("Feedback", count(feedback), `${count(unmatched)} matched no query`);

function estimatedError({ estimated_error: error, drift, recall }) {
  const inTenths = (share) => (share && share < 5e-4 ? "< 0.1%" : `${(100 * share).toFixed(1)}%`);
  if (error == null) return fact("Estimated error", "–", "Known once some queries are settled");
  return fact(
    "Estimated error",
    error ? inTenths(error) : "None",
    "Of the documents’ values, against exact ones",
    drift && `Drift at the last settling ${inTenths(drift.relative_l2)}`,
    recall != null && `Index recall ${percent(recall)}`,
  );
}

function lag({ lag, stale_seconds: age }) {
  const others = age > 0 && `Other workers as of ${duration(age)} ago`;
  return fact("Lag", count(lag), lag ? "Records still to read" : !others && "Caught up", others);
}

const SERVED_RECORDS = [
  '{"id": "q1", "ranking": ["first id", "second id"]}',
  '{"query_id": "q1", "document_id": "second id"}',
];

function vectorQueries({ embedder, dimension, game }) {
  const numbers = ["0.1", "0.7", "0.4"].slice(0, dimension).join(", ");
  const more = dimension > 3 ? `, … ${count(dimension)} numbers` : "";
  const content = embedder ? '"text": "what was asked"' : `"vector": [${numbers}${more}]`;
  const answers =
    game.task === "regression"
      ? ['"target": 2.5']
      : ['"label": "its class"', '"relevant": ["a document id"]'];
  return answers.map((answer) => `{${content}, ${answer}}`);
}

function showExamples(status) {
  const records = isServed(status) ? SERVED_RECORDS : vectorQueries(status);
  update(byId("example-query"), records.join("\n"));
  const address = new URL(".", location.href).href.slice(0, -1);
  const variable = token.get() ? "STREAM_VALUER_TOKEN=… " : "";
  update(byId("example-command"), `${variable}stream-valuer send queries.jsonl --url ${address}`);
}
