// The top of the page: which run this is, its state, and the method in a sentence.

import { Refusal } from "./api.js";
import { byId, html, setText } from "./dom.js";
import { counted, whole } from "./wording.js";

const STATUS = {
  waiting: "Waiting", running: "Running", stalled: "Stalled",
  finished: "Finished", stopped: "Stopped", disconnected: "Disconnected",
};

export function showMasthead(viewer) {
  const { run, trouble, moment } = viewer;
  if (!run && !trouble) return;
  const state = trouble ? "disconnected" : run.state;
  const status = trouble instanceof Refusal ? "Unavailable" : STATUS[state];
  byId("status").dataset.state = state;
  setText(byId("status"), status);
  document.title = `${run?.name ?? "bcnmesh"} · ${status}`;
  document.body.classList.toggle("is-disconnected", Boolean(trouble));

  const notice = noticeFor(viewer);
  byId("notice").hidden = !notice;
  byId("notice").classList.toggle("is-alarm", Boolean(trouble) || state === "stalled");
  setText(byId("notice"), notice);
  byId("waiting").hidden = Boolean(trouble || run.last_step || moment);
  byId("download").hidden = !moment;
  if (!run) return;
  setText(byId("waiting").querySelector("h2"), viewer.isOver ? "This run has no steps" : "Waiting for the first step");
  setText(byId("waiting-for"), awaited(viewer));
  if (!run.name) return;
  setText(byId("name"), run.name);
  setText(byId("facts"), facts(viewer).join(" · "));
  const method = html("p", {}, ...methodInWords(run));
  if (method.textContent !== byId("method").textContent) byId("method").replaceChildren(...method.childNodes);
}

function noticeFor({ run, trouble, isOver, moment }) {
  if (trouble instanceof Refusal) return `The run cannot be read now: ${trouble.message}. Trying again.`;
  if (trouble?.cause?.name === "TimeoutError") return "The server is slow to answer. Trying again.";
  if (isOver && (trouble || run.is_closing)) {
    return `The run is over, and this page’s server has ended. To look through it: bcnmesh view ${run.file}`;
  }
  if (trouble) return `The server does not answer.${moment ? " This is the last that it sent." : ""} Trying again.`;
  if (run.state === "stalled") {
    return "The run is unfinished, but nothing is being stored: its collector has died, or hears nobody.";
  }
  return "";
}

function awaited({ run, isOver }) {
  if (isOver) return "It ended before any node had reported.";
  if (run.epoch_s * 1000 > Date.now()) return `The run begins at ${new Date(run.epoch_s * 1000).toLocaleString()}.`;
  const awaitedOnes = run.id ? "The run has begun, and no node has reported yet." : "The run begins once the plant has heard every node.";
  return `${awaitedOnes} This page will follow by itself. To see who is missing, run bcnmesh status.`;
}

function facts({ run, filter }) {
  const pace = run.period_s ? `a step every ${run.period_s} s` : "lockstep";
  return [
    counted(run.sensors.length, "sensor"),
    counted(run.variables.length, "variable"),
    run.method,
    filter?.particles && counted(filter.particles, "particle"),
    run.id && pace,
    run.seed && `seed ${run.seed}`,
  ].filter(Boolean);
}

function methodInWords({ sensors, method }) {
  const alone = html("b", {}, "alone");
  const goal = "a hidden on/off state from noisy readings";
  if (sensors.length === 1) return [`One sensor estimates ${goal}, `, alone, "."];
  const each = `Each of ${whole(sensors.length)} sensors estimates ${goal} `;
  if (method === "local") return [each, alone, ". In this run they share nothing."];
  return [
    each, alone, ", then trades one message a step with its neighbours to reach a ",
    html("b", {}, "fused"), " one, with no centre.",
  ];
}
