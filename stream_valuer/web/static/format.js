// Numbers as people read them, in the same notation as the API's messages.

import { h } from "./dom.js";

const formatter = (options) => {
  const { format } = new Intl.NumberFormat("en-US", { signDisplay: "negative", ...options });
  return (number) => format(number).replaceAll("-", "−");
};

export const count = formatter({});
export const compact = formatter({ notation: "compact" });
/** Takes the API's decimal string, which keeps every digit. */
export const money = formatter({ minimumFractionDigits: 2 });
/** Rounded down, so that 100% means all. */
export const percent = formatter({
  style: "percent",
  maximumFractionDigits: 1,
  roundingMode: "floor",
});

/** Three significant digits; with `digits` of 1, trailing zeros are left off. */
function significant(digits) {
  const options = { minimumSignificantDigits: digits, maximumSignificantDigits: 3 };
  const plain = formatter(options);
  const scientific = formatter({ ...options, notation: "scientific" });
  return (number) => {
    const size = Math.abs(number);
    if (size === 0) return "0";
    if (size < 1e-6 || size >= 1e12) return scientific(number).toLowerCase();
    return size < 1000 ? plain(number) : count(Math.round(number));
  };
}

export const decimal = significant(3);
export const tick = significant(1);

export const counted = (n, one, many = `${one}s`) => `${count(n)} ${n === 1 ? one : many}`;

export function duration(seconds) {
  if (seconds < 120) return `${Math.round(seconds)} s`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${Math.round(seconds / 3600)} h`;
}

export const periodName = (period) => period.replace(/T(\d\d)$/, " $1:00");

export const signOf = (number) => (number < 0 ? "negative" : number > 0 ? "positive" : "zero");

/** A value, with its standard error if it is sampled. */
export function estimate({ value, stderr }) {
  const title = "The standard error of this sampled value";
  return h(
    `span.value.${signOf(value)}`,
    {},
    decimal(value),
    stderr != null && h("span.stderr", { title }, ` ± ${decimal(stderr)}`),
  );
}
