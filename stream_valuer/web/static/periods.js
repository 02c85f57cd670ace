// The period filter. People name the last period they want; the API takes the first to leave out.

import { byId, h } from "./dom.js";
import { periodName } from "./format.js";

const first = byId("first-period");
const last = byId("last-period");
const GROUPS = {
  Months: "2026-03".length,
  Days: "2026-03-14".length,
  Hours: "2026-03-14T09".length,
};

/** The filter as the API's parameters. */
export const span = () => ({ since: first.value, until: last.value && after(last.value) });

export function onSpanChange(listener) {
  for (const [changed, other] of [
    [first, last],
    [last, first],
  ]) {
    changed.onchange = () => {
      const { since, until } = span();
      if (since && until && startOf(since) >= startOf(until)) other.value = "";
      listener();
    };
  }
}

/** Offer the stored periods, and the days and months that they make up. */
export function offerPeriods(periods) {
  offer(first, "The start", periods);
  offer(last, "The latest", periods);
}

function offer(select, openEnd, periods) {
  const chosen = select.value;
  // Keep the chosen period even if it was merged into its month. The API's error then advises.
  const names = [...periods, chosen].sort();
  const groups = Object.entries(GROUPS).flatMap(([label, length]) => {
    const long = names.filter((name) => name.length >= length);
    const values = [...new Set(long.map((name) => name.slice(0, length)))];
    const options = values.map((value) => h("option", { value }, periodName(value)));
    return values.length ? [h("optgroup", { label }, options)] : [];
  });
  const children = [h("option", { value: "" }, openEnd), ...groups];
  const isSame =
    children.length === select.children.length &&
    children.every((child, index) => child.isEqualNode(select.children[index]));
  if (isSame) return;
  select.replaceChildren(...children);
  select.value = chosen;
}

const startOf = (period) => new Date(period + "0000-01-01T00:00Z".slice(period.length));

function after(period) {
  const time = startOf(period);
  if (period.length === GROUPS.Months) time.setUTCMonth(time.getUTCMonth() + 1);
  else time.setUTCHours(time.getUTCHours() + (period.length === GROUPS.Days ? 24 : 1));
  return time.toISOString().slice(0, period.length);
}
