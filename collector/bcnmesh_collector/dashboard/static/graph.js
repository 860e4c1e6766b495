// The sensor graph: its geometry, its links, and moving among its nodes.

import { byId, html, setText, svg } from "./dom.js";
import { stateOf } from "./figures.js";
import { nodeMark, ROOMY_SPACING } from "./node.js";
import { bits, differences, referenceOf } from "./states.js";
import { percent, termsFor, whole } from "./wording.js";

const CROWDED_SENSORS = 20;
const STRETCH_MAX = 1.9; // How far the layout may be pulled out of shape to fill the card.
const FADES = 5;

export function graphPanel(viewer) {
  const box = byId("graph");
  box.classList.toggle("is-crowded", viewer.run.sensors.length > CROWDED_SENSORS);
  let drawn = {};

  function update() {
    showCaption(viewer);
    const { graph } = viewer;
    if (!graph?.places) {
      const text = graph ? `The graph cannot be drawn: ${graph.error}` : "Laying out the graph…";
      return box.replaceChildren(html("p", { class: "quiet" }, text));
    }
    const size = `${box.clientWidth} ${box.clientHeight}`;
    if (drawn.size !== size || drawn.graph !== graph) drawn = { size, graph, ...build(viewer, box) };
    drawn.links.replaceChildren(...linkPaths(viewer, drawn.points));
    for (const mark of drawn.marks) mark.update();
  }
  return update;
}

function showCaption(viewer) {
  const { run, moment, stretch } = viewer;
  const reference = referenceOf(viewer);
  const terms = termsFor(stretch);
  const title = html("span", {}, stretch.against === "truth" ? "True state" : "Majority");
  byId("reference").replaceChildren(title, reference ? bits(reference, run.labels) : "unknown");
  const reporting = moment.nodes.filter((node) => node.fused);
  const wrong = (kind) => reporting.map((node) => differences(node[kind].estimate, reference));
  const right = (kind) => whole(wrong(kind).filter((count) => !count).length);
  const mean = (kind) => percent(1 - wrong(kind).reduce((a, b) => a + b) / reporting.length / run.variables.length);
  let verdict;
  if (!reporting.length) verdict = "No node has an estimate for this step.";
  else if (!reference) verdict = "The true state at this step is unknown.";
  else if (run.measure === "state") {
    verdict = `${right("fused")} of ${whole(reporting.length)} ${terms.right} after fusion, ${right("alone")} alone.`;
  } else {
    verdict = `${mean("fused")} of variables ${terms.right} after fusion, ${mean("alone")} alone. A node’s shade, and its badge if any, tell how many are ${terms.wrong}.`;
  }
  setText(byId("verdict"), verdict);
}

function build(viewer, box) {
  const { clientWidth: width, clientHeight: height } = box;
  let points = fitted(viewer.graph.places, width, height, { side: 54, top: 36, bottom: 68 });
  let spacing = spacingOf(points);
  if (spacing < ROOMY_SPACING) {
    points = fitted(viewer.graph.places, width, height, { side: 26, top: 26, bottom: 34 });
    spacing = Math.min(spacingOf(points), ROOMY_SPACING - 1);
  }
  const marks = points.map((point, at) => nodeMark(viewer, at, point, spacing, () => stateOf(viewer, at)));
  const nodes = marks.map((mark) => mark.element);
  const links = svg("g", {});
  const label = "Sensors. The up and down arrows move among them, and Enter selects one.";
  const picture = svg("svg", { viewBox: `0 0 ${width} ${height}`, role: "group", "aria-label": label }, links, ...nodes);
  // One stop for the Tab key, however many sensors there are.
  nodes[0].tabIndex = 0;
  picture.addEventListener("keydown", (event) => {
    const by = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (!by) return;
    event.preventDefault();
    const next = nodes.at((nodes.indexOf(event.target) + by) % nodes.length);
    for (const node of nodes) node.tabIndex = node === next ? 0 : -1;
    next.focus();
  });
  box.replaceChildren(picture);
  return { points, marks, links };
}

/** The layout's long side goes along the box's. */
function fitted(places, width, height, { side, top, bottom }) {
  const turned = height > width ? places.map(([x, y]) => [-y, x]) : places.map(([x, y]) => [x, -y]);
  const room = [width - 2 * side, height - top - bottom];
  const ranges = [0, 1].map((axis) => turned.map((place) => place[axis])).map((all) => [Math.min(...all), Math.max(...all)]);
  const filling = ranges.map(([low, high], axis) => room[axis] / Math.max(high - low, 1));
  const scales = filling.map((scale) => Math.min(scale, STRETCH_MAX * Math.min(...filling)));
  const centre = [width / 2, top + room[1] / 2];
  return turned.map((place) =>
    place.map((value, axis) => centre[axis] + (value - (ranges[axis][0] + ranges[axis][1]) / 2) * scales[axis]),
  );
}

/** The room round a node, leaving aside the few that are tightest. */
function spacingOf(points) {
  const nearest = points.map(([x, y], at) =>
    points.reduce((least, [u, v], other) => (other === at ? least : Math.min(least, (x - u) ** 2 + (y - v) ** 2)), Infinity),
  );
  return Math.sqrt(nearest.sort((a, b) => a - b)[Math.floor(points.length / 8)]);
}

/** Links that look alike share a path, since a complete graph has tens of thousands. */
function linkPaths(viewer, points) {
  const missed = new Map(viewer.moment.unheard.map(([listener, sender, share]) => [`${listener} ${sender}`, share]));
  const isAway = (number) => stateOf(viewer, number - 1) === "down";
  const misses = (listener, sender) => viewer.moment.nodes[listener - 1].missing?.includes(viewer.run.sensors[sender - 1]);
  const strongest = viewer.graph.links.length > 4 * points.length ? 0.35 : 1;
  const paths = new Map();
  for (const [one, other] of viewer.graph.links) {
    const lost = ((missed.get(`${one} ${other}`) ?? 0) + (missed.get(`${other} ${one}`) ?? 0)) / 2;
    const fade = isAway(one) || isAway(other) ? FADES : Math.ceil(lost * FADES);
    const isNear = viewer.node !== null && [one, other].includes(viewer.node + 1);
    const isCut = fade === FADES || (fade > 0 && Boolean(misses(one, other) || misses(other, one)));
    const key = `${fade} ${isNear} ${isCut}`;
    if (!paths.has(key)) paths.set(key, { fade, isNear, isCut, lines: [] });
    paths.get(key).lines.push(`M${points[one - 1]}L${points[other - 1]}`);
  }
  return [...paths.values()].map(({ fade, isNear, isCut, lines }) =>
    svg("path", {
      class: `link${isCut ? " is-lossy" : ""}${isNear ? " is-near" : ""}`,
      opacity: (isNear ? 1 : strongest) * (1 - (0.7 * fade) / FADES),
      d: lines.join(""),
    }),
  );
}
