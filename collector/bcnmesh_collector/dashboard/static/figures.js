// The few numbers that say at a glance whether the network works.

import { byId, html } from "./dom.js";
import { particleHealth } from "./particles.js";
import { counted, decimal, listed, percent, termsFor, whole } from "./wording.js";

export function figuresPanel(viewer) {
  const figures = [score, nodes, messages, error, ...(viewer.run.has_particles ? [particles] : [])];
  return () => byId("figures").replaceChildren(...figures.map((each) => each(viewer)));
}

/** While following a run, the newest word on a node counts: its last rows may look well. */
export function stateOf({ mode, run, moment }, at) {
  return mode === "live" && run.health[at].state === "down" ? "down" : moment.nodes[at].state;
}

function figure(title, value, note, isAlarm = false) {
  return html(
    "div", { class: isAlarm ? "is-alarm" : "" },
    html("dt", {}, title),
    html("dd", { class: "value" }, ...value),
    html("dd", { class: "quiet", title: note }, note),
  );
}

const small = (text) => html("small", {}, text);

function score({ run, stretch, moment }) {
  const at = moment.step - stretch.first;
  const steps = Math.min(run.rolling_steps, moment.step - run.first_step + 1);
  const value = [
    html("span", { class: "before" }, percent(stretch.alone[at])), small(" alone → "),
    html("span", { class: "after" }, percent(stretch.fused[at])), small(" fused"),
  ];
  const what = run.measure === "state" ? "whole state" : "variables";
  const terms = termsFor(stretch);
  return figure(terms.score, value, `${what} ${terms.right}, last ${counted(steps, "step")}`);
}

function nodes(viewer) {
  const { sensors } = viewer.run;
  const named = (state) => sensors.filter((_, at) => stateOf(viewer, at) === state);
  const notes = ["down", "late", "unrecorded"]
    .filter((state) => named(state).length)
    .map((state) => `${state}: ${listed(named(state))}`);
  const value = [whole(named("up").length), small(` of ${whole(sensors.length)}`)];
  return figure("Nodes up", value, notes.join("; ") || "all reported", notes.length > 0);
}

function messages({ graph, moment }) {
  if (!graph?.links) return figure("Messages heard", [whole(null)], "at this step");
  const listening = graph.links.flatMap(([one, other]) => [one, other]).filter((number) => moment.nodes[number - 1].fused);
  const missing = moment.nodes.reduce((sum, node) => sum + (node.missing?.length ?? 0), 0);
  const value = [whole(listening.length - missing), small(` of ${whole(listening.length)}`)];
  return figure("Messages heard", value, missing ? `${whole(missing)} missing` : "none missing");
}

function particles(viewer) {
  const { effective, of, note, isAlarm } = particleHealth(viewer);
  return figure("Effective particles", [effective, small(of)], note, isAlarm);
}

function error({ stretch, moment }) {
  const value = decimal(stretch.mean_error[moment.step - stretch.first]);
  return figure("Consensus error", [value], "mean of nodes");
}
