// The payout calculator.

import { get } from "./api.js";
import { VALUE, documentButton } from "./columns.js";
import { byId, h, tag, update } from "./dom.js";
import { counted, money } from "./format.js";
import { Listing } from "./listing.js";
import { span } from "./periods.js";

// A split computes every payee's amount, so with more payees than this it runs only on request.
const MOST_AUTOMATIC_PAYEES = 10_000;

const PAYEES = {
  owner: (id) => h("span.name", {}, id),
  document: documentButton,
  analyst: () => tag("analyst"),
};
const COLUMNS = [
  { name: "Payee", kind: "main", cell: (row) => PAYEES[row.kind](row.id) },
  { ...VALUE, kind: "number extra" },
  { name: "Amount", kind: "number amount", cell: (row) => money(row.amount) },
  { name: "Range", kind: "number range", cell: range },
];

const form = byId("payout-form");
const listing = new Listing(byId("payouts"), 10, load);
let terms = readForm(); // as last submitted: a refresh must not use half-typed input
let splitAt = null;
let revision = null;

/** `current` is a text that changes whenever the values do. */
export async function refreshPayouts(status, current) {
  revision = current;
  byId("payee").hidden = !status.owners;
  byId("payouts").classList.toggle("wide", !status.owners);
  const payees = (terms.by === "auto" && status.owners) || status.documents;
  if (payees <= MOST_AUTOMATIC_PAYEES) {
    await listing.refresh();
  } else if (splitAt !== revision) {
    const cause = splitAt
      ? "The values have changed since this split."
      : `There are ${counted(payees, "payee")}.`;
    update(byId("payout-hint"), `${cause} Press Split to work out their amounts.`);
  }
}

form.onchange = () => {
  byId("base").hidden = form.elements.rule.value !== "affine";
};

form.onsubmit = (event) => {
  event.preventDefault();
  terms = readForm();
  update(byId("payout-hint"), "Splitting…");
  listing.rewind();
  listing.refresh();
};

function range({ amount_low: low, amount_high: high }) {
  return low == null ? "–" : [h("span", {}, money(low)), " ", h("span", {}, `to ${money(high)}`)];
}

function readForm() {
  const { budget, by, rule, base } = Object.fromEntries(new FormData(form));
  return { budget, by, rule, base: rule === "affine" ? base : "" };
}

async function load({ offset, limit }, signal) {
  splitAt = revision;
  try {
    const page = await get("v1/payouts", { ...span(), ...terms, limit: offset + limit }, signal);
    return { ...page, columns: COLUMNS, rows: page.payouts.slice(offset), note: page.statement };
  } finally {
    if (!signal.aborted) update(byId("payout-hint"));
  }
}
