// A state is a string with 1 or 0 for each variable. This compares and shows them.

import { html } from "./dom.js";
import { whole } from "./wording.js";

const WIDE_DIGITS_MAX = 12;
const DIGITS_SHOWN_MAX = 24;
const CELLS_SHOWN_MAX = 400;

/** What estimates are held against at the shown step. Null where a run's truth has a hole. */
export const referenceOf = ({ stretch, moment }) =>
  stretch.against === "truth" ? moment.truth : moment.majority;

export function differences(state, reference) {
  let count = 0;
  for (let at = 0; at < state.length; at++) count += state[at] !== reference[at];
  return count;
}

export function cellClass(state, reference, at) {
  if (reference && state[at] !== reference[at]) return "wrong";
  return state[at] === "1" ? "on" : "off";
}

export function bits(state, labels, reference = null) {
  const inWords = `${whole(state.replaceAll("0", "").length)} of ${whole(state.length)} true`;
  if (state.length > CELLS_SHOWN_MAX) return html("span", {}, inWords);
  const isLong = state.length > DIGITS_SHOWN_MAX;
  const cells = [...state].map((bit, at) =>
    html("i", { class: cellClass(state, reference, at), title: `${labels[at]} = ${bit}` }, !isLong && bit),
  );
  const size = isLong ? "is-long" : state.length > WIDE_DIGITS_MAX ? "is-tight" : "";
  return html("span", { class: `bits ${size}`, role: "img", "aria-label": isLong ? inWords : state }, ...cells);
}
