// The health table: a row for each node.

import { byId, html, setText } from "./dom.js";
import { PARTICLE_COLUMNS, particlesInWords } from "./particles.js";
import { bytes, duration, whole } from "./wording.js";

const counter = (name) => (node) => node.counters[name];
const stepTime = ({ counters }) => (counters.busy_us && counters.steps ? counters.busy_us / counters.steps : null);

const COLUMNS = [
  { title: "Step", help: "The step up to which its record is stored", of: (node) => node.step },
  { title: "Lag", help: "Steps behind the others", of: (node) => node.lag },
  { title: "Missing", help: "Neighbours’ messages that were not there to fuse", of: counter("missing"), isFault: true },
  { title: "Late", help: "Messages that came after their step", of: counter("late"), isFault: true },
  { title: "Rejected", help: "Messages that were malformed, or of another scenario", of: counter("rejected"), isFault: true },
  { title: "Step time", help: "Mean time spent decoding, computing and sending", of: stepTime, inWords: duration },
  { title: "Sent", help: "Bytes sent to its neighbours", of: counter("sent_bytes"), inWords: bytes },
  { title: "Restarts", help: "Times that its process began again", of: (node) => node.process_restarts, isFault: true },
  { title: "Filter resets", help: "Readings that a filter had ruled out", of: counter("restarts"), isFault: true },
];
const REAL_SENSOR_COLUMNS = [
  { title: "No reading", help: "Steps at which its source gave nothing", of: counter("no_reading"), isFault: true },
  { title: "Skew", help: "The largest against a neighbour’s clock", of: (node) => node.counters.skew_ms * 1000, inWords: duration },
];

export function healthPanel(viewer) {
  const { has_particles, epoch_s } = viewer.run;
  const columns = [...(has_particles ? PARTICLE_COLUMNS : []), ...COLUMNS, ...(epoch_s === null ? [] : REAL_SENSOR_COLUMNS)];
  byId("particles-note").hidden = !has_particles;
  const heading = ({ title, help }) => html("th", { scope: "col", title: help ?? title }, title);
  const rows = viewer.run.sensors.map((_, at) => row(viewer, at, columns));
  const body = html("tbody", {});
  byId("health").replaceChildren(
    html("thead", {}, html("tr", {}, ...[{ title: "Sensor" }, { title: "State" }, ...columns].map(heading))),
    body,
  );

  return () => {
    setText(byId("particles-note"), particlesInWords(viewer));
    for (const { update } of rows) update();
    // Nodes in trouble come first, since a long table would hide them.
    const ranks = viewer.run.health.map((node) => (node.state === "down" ? 0 : node.is_often_lost ? 1 : 2));
    const order = [0, 1, 2].flatMap((rank) => rows.filter((_, at) => ranks[at] === rank)).map(({ element }) => element);
    if (order.some((element, at) => element !== body.children[at])) body.replaceChildren(...order);
  };
}

function row(viewer, at, columns) {
  const name = viewer.run.sensors[at];
  const button = html("button", { type: "button", class: "plain", title: name }, name);
  button.addEventListener("click", () => viewer.select(viewer.node === at ? null : at));
  const pill = html("span", { class: "pill" });
  const cells = columns.map(() => html("td", {}));
  const element = html("tr", {}, html("th", { scope: "row" }, button), html("td", {}, pill), ...cells);

  function update() {
    const node = viewer.run.health[at];
    const state = viewer.isOver && node.state === "up" ? "finished" : node.state;
    element.classList.toggle("is-selected", viewer.node === at);
    button.setAttribute("aria-pressed", viewer.node === at);
    pill.dataset.state = state;
    setText(pill, state);
    columns.forEach(({ of, inWords = whole, isFault }, column) => {
      setText(cells[column], inWords(of(node)));
      cells[column].classList.toggle("alarm", Boolean(isFault === true ? of(node) : isFault?.(node)));
    });
  }
  return { element, update };
}
