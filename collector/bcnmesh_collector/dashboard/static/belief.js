// One node's belief at the shown step, alone and fused; or the mean over the chosen sensors.

import { byId, html, setText } from "./dom.js";
import { bits, differences, referenceOf } from "./states.js";
import { counted, listed, percent, termsFor, whole } from "./wording.js";

const ABSENCES = {
  late: "Its report for this step has not come yet.",
  down: "It made no estimate at this step: it was down, or skipped it.",
  unrecorded: "Its report for this step was dropped while the collector was away.",
};

export function beliefPanel(viewer) {
  const menu = byId("node");
  const options = viewer.run.sensors.map((name, at) => html("option", { value: at }, name));
  menu.replaceChildren(html("option", { value: "" }, "Whole network"), ...options);
  menu.onchange = () => viewer.select(menu.value === "" ? null : Number(menu.value));

  return () => {
    const { node, run } = viewer;
    if (menu.value !== String(node ?? "")) menu.value = node ?? "";
    setText(byId("belief-title"), node === null ? "Belief" : `Belief of ${run.sensors[node]}`);
    byId("belief").replaceChildren(...(node === null ? ofNetwork(viewer) : ofNode(viewer)).filter(Boolean));
  };
}

const note = (text) => html("p", { class: "quiet" }, text);

function ofNetwork(viewer) {
  const { fusion } = viewer.moment;
  if (!fusion) return [note("None of the chosen sensors has an estimate for this step.")];
  return [
    note(`The mean of ${counted(fusion.sensors.length, "fused belief")}. Select a node to see what fusion did for it.`),
    html("div", { class: "estimates" }, ...estimateRow(viewer, "Estimate", fusion)),
    ...stateBars(viewer, fusion.likeliest),
    ...variableBars(viewer, fusion),
  ];
}

function ofNode(viewer) {
  const { state, alone, fused, likeliest, missing } = viewer.moment.nodes[viewer.node];
  if (!fused) return [note(ABSENCES[state])];
  const key = (kind) => html("li", {}, html("i", { class: `key ${kind}` }), kind);
  const heard = missing.length
    ? html("span", { class: "alarm" }, `It did not hear ${listed(missing)}.`)
    : html("span", {}, "No message was missing.");
  return [
    html("header", { class: "quiet" }, heard, html("ul", { class: "legend" }, key("fused"), key("alone"))),
    html("div", { class: "estimates" }, ...estimateRow(viewer, "Alone", alone), ...estimateRow(viewer, "Fused", fused)),
    ...stateBars(viewer, likeliest),
    ...variableBars(viewer, fused, alone),
  ];
}

function estimateRow(viewer, title, { estimate, confidence }) {
  const reference = referenceOf(viewer);
  const terms = termsFor(viewer.stretch);
  const wrong = reference && differences(estimate, reference);
  const isWhole = viewer.run.measure === "state";
  const share = isWhole ? "" : `${percent(1 - wrong / estimate.length)} ${terms.right}, `;
  const verdict = reference && (wrong ? `${share}${whole(wrong)} ${terms.wrong}` : terms.right);
  const words = [verdict && html("span", { class: wrong && isWhole ? "alarm" : "" }, verdict), verdict && ", ", `${percent(confidence)} sure`];
  const shown = html("span", {}, bits(estimate, viewer.run.labels, reference), html("span", { class: "quiet" }, ...words));
  return [html("b", {}, title), shown];
}

function stateBars(viewer, likeliest) {
  if (!likeliest) return [];
  const reference = referenceOf(viewer);
  const rows = [...likeliest]
    .sort((one, other) => other.fused - one.fused)
    .flatMap(({ state, fused, alone }) => [
      bits(state, viewer.run.labels),
      ...barAndNumber(fused, alone),
      html("span", { class: "remark quiet" }, state === reference && `← ${termsFor(viewer.stretch).reference}`),
    ]);
  return [html("h3", {}, "Likeliest states"), html("div", { class: "bars" }, ...rows)];
}

function variableBars(viewer, fused, alone) {
  const reference = referenceOf(viewer);
  const rows = viewer.listed.flatMap((at) => {
    const label = viewer.run.labels[at];
    const isWrong = reference && fused.estimate[at] !== reference[at];
    const value = reference && `${viewer.stretch.against} ${reference[at]}${isWrong ? " ×" : ""}`;
    return [
      html("span", { class: "name", title: label }, label),
      ...barAndNumber(fused.marginals[at], alone?.marginals[at]),
      html("span", { class: isWrong ? "remark alarm" : "remark quiet" }, value),
    ];
  });
  const { length } = viewer.run.labels;
  const which = viewer.listed.length < length && html("span", { class: "quiet" }, ` · ${viewer.listed.length} of ${whole(length)}, chosen below`);
  // The estimate is the likeliest whole state, which can go against a variable's own bar.
  const crosses = reference && html("span", { class: "quiet" }, ` · × where the estimate is ${termsFor(viewer.stretch).wrong}`);
  return [html("h3", {}, "Chance that each variable is true", which || crosses), html("div", { class: "bars" }, ...rows)];
}

function barAndNumber(fused, alone) {
  const fill = (kind, chance) => {
    const element = html("i", { class: kind });
    element.style.width = `${100 * Math.max(0, Math.min(1, chance))}%`;
    return element;
  };
  const hasAlone = alone !== undefined;
  const title = hasAlone ? `fused ${percent(fused)}, alone ${percent(alone)}` : percent(fused);
  return [
    html("span", { class: "bar", title }, fill("fused", fused), hasAlone && fill("alone", alone)),
    html("span", { class: "number" }, percent(fused)),
  ];
}
