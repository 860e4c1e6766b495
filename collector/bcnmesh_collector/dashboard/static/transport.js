// Pausing, playing and moving through the steps: by button, slider, key and address.

import { byId, setText } from "./dom.js";
import { whole } from "./wording.js";

const LEAP_STEPS = 10;
const ADDRESS_DELAY_MS = 300; // Browsers limit how often a page may rewrite its address.

let isScrubbing = false;
let isTyping = false;
let addressTimer;

export function bindTransport(viewer) {
  const on = (id, event, action) => byId(id).addEventListener(event, action);
  on("play", "click", () => viewer.togglePlay());
  on("back", "click", () => viewer.move(-1));
  on("forward", "click", () => viewer.move(1));
  on("live", "click", () => viewer.change({ mode: "live" }));
  on("scrubber", "input", ({ target }) => viewer.goTo(target.valueAsNumber));
  on("scrubber", "pointerdown", () => (isScrubbing = true));
  for (const event of ["pointerup", "pointercancel"]) addEventListener(event, () => (isScrubbing = false));
  on("step", "focus", () => viewer.goTo(viewer.moment.step));
  on("step", "input", () => (isTyping = true));
  on("step", "blur", () => (isTyping = false));
  on("step", "change", ({ target }) => {
    isTyping = false;
    if (Number.isFinite(target.valueAsNumber)) viewer.goTo(target.valueAsNumber);
    else isTyping = document.activeElement === target;
  });
  addEventListener("keydown", (event) => onKey(viewer, event));
  addEventListener("hashchange", () => followAddress(viewer));
  followAddress(viewer);
}

export function showTransport({ run, mode, step, moment, isOver }) {
  byId("run").dataset.step = moment.step;
  setText(byId("play"), mode !== "paused" ? "Pause" : isOver && step >= run.last_step ? "Replay" : "Play");
  byId("live").hidden = isOver;
  byId("live").setAttribute("aria-pressed", mode === "live");
  // Not `disabled`, which would drop the keyboard's focus.
  byId("back").setAttribute("aria-disabled", step <= run.first_step);
  byId("forward").setAttribute("aria-disabled", step >= run.last_step);
  for (const [id, isInUse] of [["scrubber", isScrubbing], ["step", isTyping]]) {
    if (isInUse) continue;
    Object.assign(byId(id), { min: run.first_step, max: run.last_step });
    if (byId(id).valueAsNumber !== step) byId(id).value = step;
  }
  byId("step").style.width = `${Math.max(3, String(run.last_step).length) + 3}ch`;
  const total = `of ${whole(isOver ? run.last_step : (run.planned_steps ?? run.last_step))}`;
  setText(byId("of-steps"), run.epoch_s === null ? total : timeOf(run, step));

  const isPinned = mode === "paused" && !(isOver && step === run.last_step);
  clearTimeout(addressTimer);
  addressTimer = setTimeout(() => {
    const hash = isPinned ? `#step=${step}` : "";
    if (hash !== location.hash) history.replaceState(null, "", location.pathname + hash);
  }, ADDRESS_DELAY_MS);
}

/** With real sensors, a step is a moment on the clock. */
function timeOf({ epoch_s, period_s }, step) {
  return new Date(1000 * (epoch_s + step * period_s)).toLocaleString([], { dateStyle: "short", timeStyle: "medium" });
}

function followAddress(viewer) {
  const found = /^#step=(\d{1,13})$/.exec(location.hash);
  if (found) viewer.goTo(Number(found[1]));
}

function onKey(viewer, event) {
  const { key, target } = event;
  if (!viewer.moment || event.defaultPrevented || event.altKey || event.ctrlKey || event.metaKey) return;
  if (key === "Escape" && target.id !== "find") return viewer.select(null);
  if (target.closest("select, input:not([type=checkbox]), .scroller")) return;
  if (key === "/" && !byId("finder").hidden) {
    event.preventDefault();
    return byId("find").select();
  }
  if (key === " " && target.closest("button, input")) return;
  const by = event.shiftKey ? LEAP_STEPS : 1;
  const action = {
    " ": () => viewer.togglePlay(),
    ArrowLeft: () => viewer.move(-by),
    ArrowRight: () => viewer.move(by),
    Home: () => viewer.goTo(viewer.run.first_step),
    End: () => viewer.change({ mode: "live" }),
  }[key];
  if (action) {
    event.preventDefault();
    action();
  }
}
