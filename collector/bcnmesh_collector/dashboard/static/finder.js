// Which variables the bars, the timeline and the heatmap list. A large model is shown a page at
// a time, so that every row keeps a label and drawing costs the same at any size.

import { byId, setText } from "./dom.js";
import { termsFor, whole } from "./wording.js";

const PAGE_VARIABLES = 24;

/** It comes before the panels that read `viewer.listed`. */
export function finderPanel(viewer) {
  const { variables, labels } = viewer.run;
  const [field, order] = [byId("find"), byId("order")];
  const everyone = labels.map((_, at) => at);
  viewer.listed = everyone;
  byId("finder").hidden = labels.length <= PAGE_VARIABLES;
  if (byId("finder").hidden) return () => {};

  const names = everyone.map((at) => [variables[at].toLowerCase(), labels[at].toLowerCase()]);
  let found, rankedOn;
  let page = 0;
  field.value = "";
  order.value = "model";
  field.oninput = order.onchange = () => {
    [found, page] = [null, 0];
    viewer.redraw();
  };
  const turn = (by) => () => {
    page += by;
    viewer.redraw();
  };
  byId("earlier").onclick = turn(-1);
  byId("later").onclick = turn(1);

  return () => {
    // While the steps go by the order holds, or rows would jump from under the reader's eye.
    if (!found || (viewer.mode === "paused" && rankedOn !== viewer.stretch)) {
      rankedOn = viewer.stretch;
      found = matching(ORDERS[order.value](everyone, viewer), names, field.value);
    }
    const lastPage = Math.max(0, Math.ceil(found.length / PAGE_VARIABLES) - 1);
    page = Math.max(0, Math.min(page, lastPage));
    const first = page * PAGE_VARIABLES;
    const listed = found.slice(first, first + PAGE_VARIABLES);
    if (String(listed) !== String(viewer.listed)) viewer.listed = listed;
    const range = `${whole(first + 1)}–${whole(first + listed.length)} of ${whole(found.length)}`;
    setText(byId("found"), found.length ? range : "No match");
    setText(order.querySelector("[value=wrong]"), `Most often ${termsFor(viewer.stretch).wrong}`);
    byId("earlier").setAttribute("aria-disabled", page === 0);
    byId("later").setAttribute("aria-disabled", page === lastPage);
  };
}

const ORDERS = {
  model: (everyone) => everyone,
  wrong: (everyone, { stretch }) => descending(everyone, mistakes(everyone, stretch)),
  unsure: (everyone, { stretch }) => descending(everyone, doubts(everyone, stretch)),
};

const descending = (positions, scores) => [...positions].sort((one, other) => scores[other] - scores[one]);

function mistakes(everyone, { estimates, reference }) {
  const counts = everyone.map(() => 0);
  for (const series of estimates) {
    series.forEach((estimate, column) => {
      if (estimate && reference[column]) for (const at of everyone) counts[at] += estimate[at] !== reference[column][at];
    });
  }
  return counts;
}

/** A model with pages has no vectors, so its heatmap is of marginals. */
function doubts(everyone, { heatmap }) {
  const steps = heatmap.filter(Boolean);
  return everyone.map((at) => steps.reduce((sum, chances) => sum + Math.min(chances[at], 1 - chances[at]), 0));
}

/** Those that contain any of the terms between commas, and first those that are one. */
function matching(positions, names, text) {
  const terms = text.toLowerCase().split(",").map((term) => term.trim()).filter(Boolean);
  if (!terms.length) return positions;
  const closeness = names.map(
    (own) => own.some((name) => terms.includes(name)) + own.some((name) => terms.some((term) => name.includes(term))),
  );
  return descending(positions.filter((at) => closeness[at]), closeness);
}
