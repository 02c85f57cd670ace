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

export function showStatus(status) {
  update(byId("game"), describeGame(status));
  update(
    byId("warnings"),
    status.warnings.map((text) => h("li", {}, text)),
  );
  update(
    byId("stream"),
    [queries, settled, documents, utility, drift, lag].map((of) => of(status)),
  );
  byId("empty").hidden = status.queries > 0;
  byId("values").hidden = status.queries === 0;
  if (status.queries === 0) showExamples(status);
}

function describeGame({ game, sampled }) {
  const parts = [game.task, `K = ${game.k}`, game.metric, `${game.weights} weights`];
  return [...parts, game.analyst && "with an analyst", sampled && "sampled"]
    .filter(Boolean)
    .join(" · ");
}

function queries({ queries, rejected, rejected_by_reason: reasons }) {
  const causes = Object.entries(reasons).map(([reason, n]) => `${reason} ${count(n)}`);
  const detail = rejected ? `${count(rejected)} rejected: ${causes.join(", ")}` : "None rejected";
  return fact("Queries", count(queries), detail);
}

function settled({
  queries,
  settled_queries: settled,
  live_queries: live,
  sealed_queries: sealed,
}) {
  if (!queries) return fact("Settled", "–", "Nothing to settle");
  return fact(
    "Settled",
    [percent(settled / queries), meter({ settled, live, sealed })],
    `${count(live)} live · ${count(sealed)} sealed`,
  );
}

function documents({ documents, owners, deleted_documents: deleted }) {
  const held = owners ? counted(owners, "owner") : "No owners";
  return fact(
    "Documents",
    count(documents),
    deleted ? `${held} · ${count(deleted)} deleted` : held,
  );
}

const utility = (status) =>
  fact("Utility", status.queries ? decimal(status.utility) : "–", "Mean of all queries");

function drift({ drift, recall }) {
  if (!drift) return fact("Drift", "–", "Not measured yet");
  const detail = recall == null ? "At the last settling" : `Index recall ${percent(recall)}`;
  return fact("Drift", `${(100 * drift.relative_l2).toFixed(1)}%`, detail);
}

function lag({ lag, stale_seconds: age }) {
  const others = age > 0 && `Other workers as of ${duration(age)} ago`;
  return fact("Lag", count(lag), lag ? "Records still to read" : !others && "Caught up", others);
}

function showExamples({ embedder, dimension, game }) {
  const numbers = ["0.1", "0.7", "0.4"].slice(0, dimension).join(", ");
  const more = dimension > 3 ? `, … ${count(dimension)} numbers` : "";
  const content = embedder ? '"text": "what was asked"' : `"vector": [${numbers}${more}]`;
  const answers =
    game.task === "regression"
      ? ['"target": 2.5']
      : ['"label": "its class"', '"relevant": ["a document id"]'];
  update(byId("example-query"), answers.map((answer) => `{${content}, ${answer}}`).join("\n"));
  const address = new URL(".", location.href).href.slice(0, -1);
  const variable = token.get() ? "STREAM_VALUER_TOKEN=… " : "";
  update(byId("example-command"), `${variable}stream-valuer send queries.jsonl --url ${address}`);
}
