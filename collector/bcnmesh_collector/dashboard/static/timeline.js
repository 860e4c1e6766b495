// A band for each variable: the true value, and under it what the sensors made of it.

import { AXIS_HEIGHT, StepChart } from "./chart.js";
import { byId, html, setText } from "./dom.js";
import { incidentInWords } from "./events.js";
import { colours } from "./theme.js";
import { counted, termsFor, whole } from "./wording.js";

const SPANS = [25, 50, 100, 200, 500];
const GUTTER_SHARE_MAX = 0.3;
const OPEN_LANES_MAX = 40; // Beyond this, bands begin closed.
const OPEN_SENSORS_MAX = 260; // Beyond this even the first does, since its lanes would hide the rest.
const LONG_STEP = 10_000; // Its number reaches into the gutter.
const TOP = 3;
const REFERENCE_HEIGHT = 14;
const LANES_TOP = TOP + REFERENCE_HEIGHT + 2;
const SUMMARY_HEIGHT = 11;
const LABELLED_HEIGHT = 11;

export function timelinePanel(viewer) {
  const { run } = viewer;
  const box = byId("timeline");
  let listed, bands;
  box.onscroll = update;
  const wantedGutter = 28 + 8 * Math.max(4, ...[...run.labels, ...run.sensors].map((name) => name.length));
  const axis = new StepChart(viewer, (column) => incidentsAt(viewer, column).map(incidentInWords).join("\n"));
  byId("timeline-axis").replaceChildren(axis.canvas);

  const spans = new Set(SPANS.map((span) => Math.min(span, run.window_steps)));
  const menu = byId("span");
  menu.replaceChildren(...[...spans].map((span) => html("option", { value: span }, counted(span, "step"))));
  menu.value = viewer.steps;
  menu.onchange = () => viewer.change({ span: Number(menu.value) });

  function makeBands() {
    listed = viewer.listed;
    const isSmall = run.sensors.length * listed.length <= OPEN_LANES_MAX;
    const isOpen = (row) => isSmall || (row === 0 && run.sensors.length <= OPEN_SENSORS_MAX);
    bands = listed.map((at, row) => band(viewer, at, isOpen(row), update));
    box.replaceChildren(...bands.map(({ element }) => element));
    box.scrollTop = 0;
  }

  function update() {
    if (listed !== viewer.listed) makeBands();
    const terms = termsFor(viewer.stretch);
    setText(
      byId("timeline-note"),
      `The ${terms.reference}, with the sensors’ fused estimates below it. Click a variable to open or close it.`,
    );
    for (const each of bands) each.makeRoom();
    // Only the bands in sight are drawn, since each may have hundreds of lanes.
    const { clientWidth: width, scrollTop, clientHeight } = box;
    const gutter = Math.round(Math.min(wantedGutter, GUTTER_SHARE_MAX * width));
    box.style.setProperty("--gutter", `${gutter}px`);
    let top = 0;
    for (const each of bands) {
      if (top + each.height() >= scrollTop && top <= scrollTop + clientHeight) each.draw(width, gutter);
      top += each.height();
    }
    drawAxis(viewer, axis, width, gutter);
  }
  return update;
}

function laneHeightFor(sensors, variables) {
  const comfortable = Math.min(36, Math.max(sensors > 6 ? 12 : 17, 200 / (sensors * variables)));
  return Math.max(1, Math.floor(Math.min(comfortable, 260 / sensors)));
}

function band(viewer, variable, isOpen, onToggle) {
  const { sensors, labels } = viewer.run;
  const laneHeight = laneHeightFor(sensors.length, viewer.listed.length);
  const height = () => LANES_TOP + (isOpen ? laneHeight * sensors.length + 8 : SUMMARY_HEIGHT + 2);
  const chart = new StepChart(viewer, describe);
  const button = html("button", { type: "button", class: "plain", title: labels[variable] }, labels[variable]);
  const element = html("div", { class: "variable" }, chart.canvas, button);
  button.addEventListener("click", () => {
    isOpen = !isOpen;
    onToggle();
  });

  const truthAt = (column) => viewer.stretch.reference[column]?.[variable];
  const estimateAt = (sensor, column) => viewer.stretch.estimates[sensor][column]?.[variable];

  function tally(column) {
    const said = sensors.map((_, sensor) => estimateAt(sensor, column)).filter(Boolean);
    return { of: said.length, wrong: said.filter((bit) => truthAt(column) && bit !== truthAt(column)).length };
  }

  function describe(column, y) {
    const word = (bit) => (bit ? String(bit === "1") : "unknown");
    const terms = termsFor(viewer.stretch);
    const { of, wrong } = tally(column);
    const sensor = isOpen ? Math.floor((y - LANES_TOP) / laneHeight) : viewer.node;
    const own = sensors[sensor] ? `\n${sensors[sensor]}: ${estimateAt(sensor, column) ? word(estimateAt(sensor, column)) : "no estimate"}` : "";
    return `${labels[variable]}: ${word(truthAt(column))}\n${whole(wrong)} of ${whole(of)} ${terms.wrong}${own}`;
  }

  function drawLane(sensor, y, lane) {
    const thickness = lane > 7 ? lane - 1 : lane;
    for (let column = 0; column < chart.columns; column++) {
      const bit = estimateAt(sensor, column);
      const isWrong = truthAt(column) && bit !== truthAt(column);
      if (!bit) chart.cell(column, y + Math.floor(thickness / 2), 1, colours.faint, 0.6);
      else chart.cell(column, y, thickness, colours[isWrong ? "wrong" : bit === "1" ? "lane-on" : "lane-off"]);
    }
    const isSelected = sensor === viewer.node;
    if (lane >= LABELLED_HEIGHT || (isSelected && y > LANES_TOP + 4)) {
      chart.rowLabel(`${isSelected && isOpen ? "▸ " : ""}${sensors[sensor]}`, y + thickness / 2, isSelected ? colours.accent : colours.quiet);
    }
  }

  function drawSummary() {
    for (let column = 0; column < chart.columns; column++) {
      const { of, wrong } = tally(column);
      if (wrong) chart.cell(column, LANES_TOP - 1, Math.max(1.5, (SUMMARY_HEIGHT * wrong) / of), colours.wrong);
    }
  }

  function draw(width, gutter) {
    chart.begin({ width, height: height(), gutter, label: `${labels[variable]} at each step` });
    for (let column = 0; column < chart.columns; column++) {
      if (truthAt(column)) chart.cell(column, TOP, REFERENCE_HEIGHT, truthAt(column) === "1" ? colours.on : colours.off);
    }
    if (isOpen) sensors.forEach((_, sensor) => drawLane(sensor, LANES_TOP + sensor * laneHeight, laneHeight));
    else if (viewer.node !== null) drawLane(viewer.node, LANES_TOP - 1, SUMMARY_HEIGHT);
    else drawSummary();
    chart.cursor();
  }

  function makeRoom() {
    button.setAttribute("aria-expanded", isOpen);
    chart.canvas.style.height = `${height()}px`;
  }
  return { element, height, makeRoom, draw };
}

const incidentsAt = ({ stretch }, column) => stretch.incidents.filter(({ step }) => step === stretch.first + column);

function drawAxis(viewer, chart, width, gutter) {
  const { pen } = chart;
  const { stretch } = viewer;
  chart.begin({ width, height: AXIS_HEIGHT, gutter, label: `Steps ${whole(stretch.first)} to ${whole(stretch.last)}` });
  chart.axis(0);
  if (stretch.last < LONG_STEP) chart.rowLabel("step", 12.5);
  pen.fillStyle = colours.alarm;
  for (const { step } of stretch.incidents) {
    pen.fill(new Path2D(`M${chart.centre(step - stretch.first)} 0l4.5 7h-9z`));
  }
}
