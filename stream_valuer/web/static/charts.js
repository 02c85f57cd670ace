// Bar charts made of plain elements, which follow the page's width and keep their text legible.

import { h } from "./dom.js";
import { compact, counted, decimal, periodName, signOf, tick } from "./format.js";

const FLOOR = 0.5; // the logarithmic scale starts below 1, so that a single document shows

export function histogram({ edges, counts, negative, zero, positive }) {
  const bins = counts.map((n, index) => ({
    from: edges[index],
    to: edges[index + 1],
    n: edges[index] === 0 ? n - zero : n, // the zeros get a mark of their own
  }));
  const most = Math.max(10, zero, ...bins.map((bin) => bin.n));
  const y = scale(Math.log10(FLOOR), Math.log10(most));
  const x = scale(edges[0], edges.at(-1));
  const height = (n) => (n ? y(Math.log10(n)) : 0);
  const bars = bins.map(({ from, to, n }) => {
    const title = `${counted(n, "document")} from ${decimal(from)} to ${decimal(to)}`;
    return bar(from < 0 ? "negative" : "positive", 0, height(n), title);
  });
  const zeros = h("div.pin", {
    title: `${counted(zero, "document")} at exactly 0`,
    style: { left: share(x(0)), height: share(height(zero)) },
  });
  const powers = Array.from({ length: Math.floor(Math.log10(most)) + 1 }, (_, power) => power);
  return chart(
    `Histogram: ${negative} negative values, ${zero} at zero and ${positive} positive.`,
    [...bars, zero > 0 && zeros],
    roundNumbers(edges[0], edges.at(-1), 8).map((value) => [x(value), tick(value)]),
    powers.map((power) => [y(power), compact(10 ** power)]),
  );
}

export function historyChart(periods) {
  const values = periods.map((each) => each.value);
  const low = Math.min(0, ...values);
  const high = Math.max(0, ...values) || (low ? 0 : 1);
  const y = scale(low, high);
  const bars = periods.map(({ period, value }) => {
    const title = `${periodName(period)}: ${decimal(value)}`;
    return bar(signOf(value), y(Math.min(value, 0)), y(Math.max(value, 0)), title);
  });
  const ends = [...new Set([0, periods.length - 1])];
  return chart(
    "The value in each period. The table below has the figures.",
    bars,
    ends.map((index) => [(index + 0.5) / periods.length, periodName(periods[index].period)]),
    roundNumbers(low, high, 4).map((value) => [y(value), tick(value)]),
  );
}

/** A strip that is divided in proportion to `parts`, a map from a class to its size. */
export function meter(parts) {
  const pieces = Object.entries(parts).filter(([, size]) => size > 0);
  return h(
    "span.meter",
    {},
    pieces.map(([kind, size]) => h(`span.${kind}`, { style: { flexGrow: size } })),
  );
}

const scale = (low, high) => (value) => (value - low) / (high - low);
const share = (fraction) => `${100 * fraction}%`;

function bar(kind, bottom, top, title) {
  const style = { bottom: share(bottom), height: share(top - bottom) };
  return h("div.slot", { title }, h(`div.bar.${kind}`, { style }));
}

/** Ticks are pairs of a position from 0 to 1 and a text. */
function chart(description, marks, xTicks, yTicks) {
  const longest = Math.max(...yTicks.map(([, text]) => text.length));
  const lines = yTicks.map(([at, text]) =>
    h("div.gridline", { style: { bottom: share(at) } }, h("span", {}, text)),
  );
  // Near an edge, a label slides inwards so that it stays inside the chart.
  const slide = (at) => share(at < 0.05 ? -0.3 : at > 0.95 ? -0.8 : -0.5);
  // A narrow screen shows only every second label, always including the one for 0.
  const origin = xTicks.findIndex(([, text]) => text === "0");
  const labels = xTicks.map(([at, text], index) => {
    const kind = origin >= 0 && (index - origin) % 2 ? "span.extra" : "span";
    return h(
      "div",
      { style: { left: share(at) } },
      h(kind, { style: { translate: slide(at) } }, text),
    );
  });
  return h(
    "div.chart",
    { role: "img", "aria-label": description, style: { paddingLeft: `${longest + 1.5}ch` } },
    h("div.plot", {}, lines, marks),
    h("div.axis", {}, labels),
  );
}

/** Up to `most` + 1 axis ticks, whose step is 1, 2 or 5 times a power of ten. */
function roundNumbers(low, high, most) {
  const least = (high - low) / most;
  const power = 10 ** Math.floor(Math.log10(least));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= least);
  const start = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - start + 1 }, (_, n) => (start + n) * step);
}
