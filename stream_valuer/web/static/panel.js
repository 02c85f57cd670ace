// A part of the page that loads by itself and shows its own errors.

import { ApiError } from "./api.js";
import { update } from "./dom.js";

const REFUSALS = [404, 422]; // the same request would get the same answer
let isRetryDue = false;

/** Whether any panel has had a transient failure since the last call. */
export function takeRetry() {
  const was = isRetryDue;
  isRetryDue = false;
  return was;
}

/**
 * `root` has the children `.problem` and `.content`. Returns a function that calls `load(signal)`
 * and passes the answer to `show`. That function resolves to true if the answer was shown.
 */
export function panel(root, load, show) {
  const problem = root.querySelector(":scope > .problem");
  const content = root.querySelector(":scope > .content");
  let latest;
  return async () => {
    latest?.abort(); // an older answer must not overwrite a newer one
    const { signal } = (latest = new AbortController());
    let answer, failure;
    try {
      answer = await load(signal);
    } catch (error) {
      if (!(error instanceof ApiError)) throw error;
      failure = error;
    }
    if (signal.aborted) return false;
    update(problem, failure?.message);
    content.hidden = Boolean(failure);
    if (failure) isRetryDue ||= !REFUSALS.includes(failure.status);
    else show(answer);
    return !failure;
  };
}
