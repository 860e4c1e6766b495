// One node of the graph: a disc for right or wrong, a ring for confidence, and its estimate.

import { svg } from "./dom.js";
import { cellClass, differences, referenceOf } from "./states.js";
import { counted, percent, termsFor } from "./wording.js";

export const ROOMY_SPACING = 76;

const RINGED_RADIUS = 6; // A ring would hide the colour of a smaller disc.
const CELLS_MAX = 32;
const FULLY_WRONG_SHARE = 0.3; // Of a large model's variables. Guessing gets half of them wrong.
const TICK = "M-3.2 0.2l2.3 2.4l4-4.8";
const CROSS = "M-2.6-2.6l5.2 5.2m0-5.2l-5.2 5.2";

export function nodeMark(viewer, at, [x, y], spacing, currentState) {
  const { run } = viewer;
  const name = run.sensors[at];
  const isRoomy = spacing >= ROOMY_SPACING;
  const radius = isRoomy ? Math.min(24, spacing / 4.6) : Math.max(3, Math.min(17, spacing * 0.36));
  const isDot = radius < RINGED_RADIUS;
  const thickness = Math.max(1.2, radius / 6);
  const longest = Math.max(2, ...run.sensors.map((each) => each.length));
  const nameSize = Math.min(13, (2.7 * (radius - thickness)) / longest);
  const isNameInside = nameSize >= (isRoomy ? 9.5 : 7.5);
  const element = svg("g", { class: isDot ? "node is-dot" : "node", role: "button", tabindex: -1, transform: `translate(${x} ${y})` });
  const toggle = () => viewer.select(viewer.node === at ? null : at);
  element.addEventListener("click", toggle);
  element.addEventListener("keydown", (event) => {
    if (event.key !== "Enter" && event.key !== " ") return;
    event.preventDefault();
    toggle();
  });

  const title = svg("title", {});
  const ring = svg("circle", { class: "ring", r: radius, pathLength: 1, "stroke-width": thickness });
  const label = svg("text", { class: "name" }, isNameInside && name);
  label.style.fontSize = `${isNameInside ? nameSize : 11}px`;
  // The parts that change take no clicks, since one that is replaced mid-click would lose it.
  const details = svg("g", { "pointer-events": "none" });
  element.append(
    title,
    svg("circle", { class: "halo", r: radius + thickness / 2 + (isRoomy ? 3 : 1.5) }),
    svg("circle", { class: "disc", r: isDot ? radius : radius - thickness / 2 - 1 }),
    svg("circle", { class: "track", r: radius, "stroke-width": thickness }),
    ring, label, details,
  );

  function caption(state, belief) {
    const room = Math.floor(Math.min(spacing, 130) / 7);
    const shortName = name.length > room ? `${name.slice(0, room - 1)}…` : name;
    const shownName = !isNameInside && spacing > 44 && shortName;
    const words = [shownName, belief ? isRoomy && isNameInside && `${percent(belief.confidence)}${run.measure === "state" ? "" : " sure"}` : spacing > 46 && state];
    const below = belief && isRoomy && run.variables.length <= CELLS_MAX ? 30 : 13;
    return svg("text", { class: belief && shownName ? "caption is-name" : "caption", y: radius + below }, words.filter(Boolean).join(" "));
  }

  function update() {
    const state = currentState();
    const belief = state === "up" ? viewer.moment.nodes[at].fused : null;
    const reference = referenceOf(viewer);
    const wrong = belief && reference ? differences(belief.estimate, reference) : null;
    const isWhole = run.measure === "state";
    const wrongness = Math.min(1, isWhole ? wrong : wrong / run.variables.length / FULLY_WRONG_SHARE);
    Object.assign(element.dataset, { sensor: name, state, verdict: wrong === null ? "" : wrong ? "wrong" : "right" });
    element.style.setProperty("--wrongness", percent(wrongness));
    element.classList.toggle("is-orange", wrongness > 0.6);
    element.setAttribute("aria-pressed", viewer.node === at);
    ring.setAttribute("stroke-dasharray", `${Math.max(0, belief?.confidence ?? 0)} 1`);
    title.textContent = `${name}: ${belief ? inWords(belief, wrong, termsFor(viewer.stretch)) : state}`;
    if (!isNameInside) label.textContent = belief && isRoomy ? percent(belief.confidence) : "";
    const hasBadge = wrong !== null && (isRoomy || (wrong > 0 && !isDot && (isWhole || radius > 13)));
    details.replaceChildren(
      caption(state, belief),
      hasBadge ? badge(radius, wrong, isWhole) : "",
      belief && isRoomy && run.variables.length <= CELLS_MAX ? cells(belief.estimate, reference, radius, spacing) : "",
    );
  }
  return { element, update };
}

function inWords({ confidence }, wrong, terms) {
  const verdict = wrong ? `${counted(wrong, "variable")} ${terms.wrong}` : terms.right;
  return `${wrong === null ? "" : `${verdict}, `}${percent(confidence)} confident`;
}

function badge(radius, wrong, isWhole) {
  const sign = wrong && !isWhole
    ? svg("text", { class: "count" }, String(wrong))
    : svg("path", { class: "tick", d: wrong ? CROSS : TICK });
  const scale = Math.min(1, Math.max(isWhole ? 0.6 : 0.8, radius / 19));
  const transform = `translate(${radius * 0.82} ${-radius * 0.82}) scale(${scale})`;
  const width = Math.max(17, 6 + 7 * sign.textContent.length);
  return svg("g", { transform }, svg("rect", { class: "badge", x: -width / 2, y: -8.5, width, height: 17, rx: 8.5 }), sign);
}

function cells(estimate, reference, radius, spacing) {
  const pitch = Math.min(12, Math.min(100, spacing * 0.8) / estimate.length);
  const left = (-pitch * estimate.length) / 2;
  const y = radius + 9;
  const backing = svg("rect", { class: "backing", x: left - 2, y: y - 2, width: 3 - 2 * left, height: 15, rx: 3 });
  const marks = [...estimate].map((_, at) =>
    svg("rect", {
      class: `cell ${cellClass(estimate, reference, at)}`,
      x: left + at * pitch, y, width: pitch - 1, height: 11, rx: pitch > 6 ? 2 : 0.5,
    }),
  );
  return svg("g", {}, backing, ...marks);
}
