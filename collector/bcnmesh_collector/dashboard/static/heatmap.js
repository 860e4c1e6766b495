// The chosen sensors' mean belief over time: a row for each likely state, or for each variable.

import { AXIS_HEIGHT, StepChart } from "./chart.js";
import { byId, setText } from "./dom.js";
import { colours } from "./theme.js";
import { counted, percent, whole } from "./wording.js";

const GUTTER_SHARE_MAX = 0.36;
const MARGINALS_HEIGHT = 380;
const STATES_HEIGHT = 224;

export function heatmapPanel(viewer) {
  const box = byId("heatmap");
  const names = () => viewer.stretch.states ?? viewer.listed.map((at) => viewer.run.labels[at]);
  const chanceIn = (chances, row) => chances[viewer.stretch.states ? row : viewer.listed[row]];
  const rowHeight = () => {
    const room = viewer.stretch.states ? STATES_HEIGHT : MARGINALS_HEIGHT;
    return Math.min(30, Math.round(room / names().length));
  };

  const chart = new StepChart(viewer, (column, y) => {
    const row = Math.min(names().length - 1, Math.floor(y / rowHeight()));
    const { heatmap, candidates } = viewer.stretch;
    const set = candidates?.[column];
    const chance = heatmap[column] && row >= 0 ? `${names()[row]}: ${percent(chanceIn(heatmap[column], row))}` : "no estimate";
    return set ? `${chance}\n${counted(set.count, "candidate")}` : chance;
  });
  box.replaceChildren(chart.canvas);

  return () => {
    const { stretch } = viewer;
    const [rows, row] = [names(), rowHeight()];
    const bottom = rows.length * row;
    const note = noteFor(viewer);
    setText(byId("heatmap-note"), note);
    for (const key of document.querySelectorAll("[data-needs-states]")) key.hidden = !stretch.states;
    const longest = Math.max(0, ...rows.map((name) => name.length));
    const gutter = Math.round(Math.min(GUTTER_SHARE_MAX * box.clientWidth, 12 + 7 * longest));
    chart.begin({ width: box.clientWidth, height: bottom + AXIS_HEIGHT, gutter, label: note });
    // Chances that are spread over many states would all be pale.
    const shade = (chance) => (stretch.states ? Math.sqrt(Math.max(0, chance)) : chance);
    stretch.heatmap.forEach((chances, column) => {
      for (let at = 0; chances && at < rows.length; at++) {
        chart.cell(column, at * row, row - 1, colours["lane-off"]);
        chart.cell(column, at * row, row - 1, colours.accent, shade(chanceIn(chances, at)));
      }
    });
    if (stretch.states) markStates(chart, stretch, row);
    rows.forEach((name, at) => chart.rowLabel(name, (at + 0.5) * row));
    chart.axis(bottom);
    chart.cursor(bottom);
  };
}

function noteFor({ run, stretch }) {
  if (!stretch.states) return "The chance that each variable is true, averaged over the ticked sensors.";
  const states = 2 ** run.variables.length;
  const which = stretch.states.length < states ? `the ${stretch.states.length} likeliest of ${whole(states)} states` : "each state";
  return `The chance of ${which}, averaged over the ticked sensors.`;
}

function markStates(chart, { states, reference, candidates }, row) {
  const { pen } = chart;
  for (let column = 0; column < chart.columns; column++) {
    const at = states.indexOf(reference[column]);
    if (at >= 0) chart.cell(column, (at + 1) * row - 4, 3, colours.wrong);
    if (chart.pitch < 3) continue; // Dots would run together.
    Object.assign(pen, { fillStyle: colours.ink, strokeStyle: colours.card, lineWidth: 1 });
    [...(candidates[column]?.shown ?? "")].forEach((isCandidate, state) => {
      if (isCandidate !== "1") return;
      pen.beginPath();
      pen.arc(chart.centre(column), (state + 0.5) * row - 2, Math.min(2, chart.pitch / 3.2), 0, 2 * Math.PI);
      pen.stroke();
      pen.fill();
    });
  }
}
