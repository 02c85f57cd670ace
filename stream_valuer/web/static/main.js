// The loop that keeps the page current, and the token that it may need first.

import { ApiError, get, token } from "./api.js";
import { closeDocument } from "./detail.js";
import { byId, update } from "./dom.js";
import { takeRetry } from "./panel.js";
import { showHealth, showStatus } from "./status.js";
import { refreshValues, revisionOf } from "./values.js";

const POLL_MS = 3000;
const PATIENCE_MS = 15_000;
// After a load, wait this many times its duration, so that a slow store is asked less often.
const REST_FACTOR = 10;

const signIn = byId("sign-in");
let lastHeard = null;
let revision = null;
let loadsDue = 0;
let restUntil = 0;
let loading = false;
let polling = false;
let timer;

/** Only the status is asked for regularly. Values are loaded when it shows a change. */
async function poll() {
  clearTimeout(timer);
  if (polling || document.hidden || !signIn.hidden) return;
  polling = true;
  try {
    const signal = AbortSignal.timeout(PATIENCE_MS);
    const status = await get("v1/status", {}, signal);
    const problem = await get("readyz", {}, signal).then(() => null, notReady);
    lastHeard = new Date();
    if (problem) showHealth("Not ready", "warning", problem);
    else showHealth("Healthy", "good");
    showStatus(status);
    byId("dashboard").hidden = false;
    byId("dashboard").classList.remove("outdated");
    byId("forget").hidden = !token.get();
    loadIfDue(status);
  } catch (error) {
    if (!(error instanceof ApiError)) throw error;
    if (error.status === 401) askForToken();
    else showFailure(error);
  } finally {
    polling = false;
    timer = setTimeout(poll, POLL_MS);
  }
}

function notReady(error) {
  if (error.status !== 503) throw error;
  return error.message;
}

async function loadIfDue(status) {
  // Load twice, because on a large corpus the first answer may come from a stale report.
  if (revisionOf(status) !== revision) loadsDue = 2;
  if (takeRetry()) loadsDue ||= 1;
  revision = revisionOf(status);
  if (!status.queries || !loadsDue || loading || performance.now() < restUntil) return;
  const start = performance.now();
  loadsDue -= 1;
  loading = true;
  try {
    await refreshValues(status);
  } finally {
    loading = false;
    restUntil = performance.now() + REST_FACTOR * (performance.now() - start);
  }
}

function showFailure({ status, message }) {
  const age = lastHeard ? ` What you see is from ${lastHeard.toLocaleTimeString()}.` : "";
  showHealth(status === 403 ? "Refused" : "Unreachable", "bad", `${message}${age} Trying again.`);
  byId("dashboard").classList.add("outdated");
  revision = null;
}

function askForToken() {
  update(signIn.querySelector(".problem"), token.get() && "The service did not accept that token.");
  token.forget();
  closeDocument();
  showHealth("Locked", "neutral");
  byId("dashboard").hidden = byId("forget").hidden = true;
  signIn.hidden = false;
  byId("token").focus();
  revision = null;
}

function pollNow() {
  restUntil = 0;
  poll();
}

signIn.onsubmit = (event) => {
  event.preventDefault();
  token.set(byId("token").value.trim());
  signIn.reset();
  signIn.hidden = true;
  pollNow();
};

byId("forget").onclick = () => {
  token.forget();
  location.reload(); // which also drops the data on the page
};

document.addEventListener("visibilitychange", pollNow);
poll();
