// What the page is looking at, and the loop that keeps it fresh.
//
// One loop makes the requests, and waits for each answer before it asks again. However fast the
// user scrubs or the run goes, nothing queues up, and the panels always show one and the same step.

import { ask, Refusal, Silence } from "./api.js";

const LIVE_POLL_MS = 500;
const IDLE_POLL_MS = 1500;
const PLAYED_STEP_MS = 250;

export class Viewer {
  run = null;
  graph = null;
  filter = null; // From api/filter, in a run with particles.
  stretch = null; // From api/window.
  moment = null; // From api/step.
  trouble = null;
  mode = "live"; // Or "paused" or "playing".
  step = null;
  node = null; // The selected sensor's position.
  chosen = null; // The positions to fuse, or null for all.
  listed = []; // The positions of the variables to list.
  span;

  #onChange;
  #wake = () => {};
  #isStale = false;
  #polledAt = -Infinity;
  #playedAt = 0;
  #asked = {};

  constructor(span, onChange) {
    this.span = span;
    this.#onChange = onChange;
  }

  get isOver() {
    return ["finished", "stopped"].includes(this.run?.state);
  }

  get steps() {
    return Math.min(this.span, this.run.window_steps);
  }

  goTo(step) {
    this.change({ mode: "paused", step: this.run?.last_step ? this.#clamped(step) : step });
  }

  /** A single step passes over holes in the record. */
  move(by) {
    const { step, previous, next } = this.moment;
    const neighbour = step === this.step && Math.abs(by) === 1 && (by > 0 ? next : previous);
    this.goTo(neighbour || this.step + by);
  }

  togglePlay() {
    if (this.mode !== "paused") return this.goTo(this.moment.step);
    const isAtEnd = this.isOver && this.step >= this.run.last_step;
    this.#playedAt = performance.now();
    this.change({ mode: "playing", step: isAtEnd ? this.run.first_step : this.step });
  }

  select(node) {
    this.node = node;
    this.redraw();
  }

  redraw() {
    this.#onChange();
  }

  change(fields) {
    Object.assign(this, fields);
    this.#isStale = true;
    this.#wake();
  }

  async keepFresh() {
    for (;;) {
      this.#isStale = false;
      const began = performance.now();
      try {
        if (!document.hidden || !this.run) await this.#refresh();
        this.trouble = null;
      } catch (error) {
        if (!(error instanceof Refusal || error instanceof Silence)) throw error;
        this.trouble = error;
        this.#polledAt = -Infinity;
      }
      this.#onChange();
      if (!this.#isStale) await this.#rest(performance.now() - began);
    }
  }

  get #pollMs() {
    return this.trouble || (this.isOver && !this.#isCalibrating) ? IDLE_POLL_MS : LIVE_POLL_MS;
  }

  get #isCalibrating() {
    return this.stretch?.is_calibrating || this.moment?.fusion?.is_calibrating;
  }

  #rest(workedMs) {
    return new Promise((resolve) => {
      this.#wake = resolve;
      if (this.run?.is_closing && this.run.state === "finished" && !this.trouble) return;
      // With many sensors a round is costly, and a paused page must not keep a processor busy.
      const pollMs = Math.max(this.#pollMs, this.mode === "paused" && !this.trouble ? 3 * workedMs : 0);
      setTimeout(resolve, this.mode === "playing" && !this.trouble ? PLAYED_STEP_MS : pollMs);
    });
  }

  async #refresh() {
    const isPoll = performance.now() - this.#polledAt >= this.#pollMs - 10;
    if (isPoll) {
      this.#polledAt = performance.now();
      this.#adopt(await ask("run"));
    }
    if (!this.run.last_step) return;
    if (!this.#asked.graph) this.#askOnce("graph");
    if (!this.#asked.filter && this.run.has_particles) this.#askOnce("filter");
    this.#advance();
    const sensors = this.chosen?.map((at) => at + 1).join(",");
    if (isPoll && this.moment) this.#forgetUnsettled();
    const wanted = {
      window: { last: this.#lastOfStretch(), steps: this.steps, sensors },
      step: { step: this.step, sensors },
    };
    [this.stretch, this.moment] = await Promise.all([
      this.#answer("window", wanted.window, this.stretch),
      this.#answer("step", wanted.step, this.moment),
    ]);
    for (const route in wanted) this.#asked[route] = JSON.stringify(wanted[route]);
  }

  #forgetUnsettled() {
    const isAnyLate = this.moment.nodes.some((node) => node.state === "late");
    const isStepCalibrating = this.moment.fusion?.is_calibrating;
    if (isAnyLate || isStepCalibrating) this.#asked.step = null;
    // A window costs far more than a step, so the step is what watches the calibration.
    if (isAnyLate || (this.stretch.is_calibrating && !isStepCalibrating)) this.#asked.window = null;
  }

  #answer(route, parameters, held) {
    return this.#asked[route] === JSON.stringify(parameters) ? held : ask(route, parameters);
  }

  #adopt(run) {
    if (this.run?.id && run.id && run.id !== this.run.id) {
      Object.assign(this, { mode: "live", node: null, chosen: null, graph: null, filter: null, stretch: null, moment: null });
      this.#asked = {};
    }
    // A server that has just restarted does not know its file yet.
    if (run.id || !this.run?.id) this.run = run;
  }

  /** Not awaited, since a large scenario takes seconds to parse and lay out. */
  async #askOnce(route) {
    const id = this.run.id;
    this.#asked[route] = true;
    try {
      const answer = await ask(route);
      if (id === this.run.id) this[route] = answer;
    } catch (error) {
      if (error instanceof Refusal) this[route] = { error: error.message };
      else this.#asked[route] = false;
    }
    this.#onChange();
  }

  #advance() {
    const last = this.run.last_step;
    if (this.mode === "playing" && performance.now() - this.#playedAt >= PLAYED_STEP_MS - 10) {
      this.#playedAt = performance.now();
      if (this.moment?.step === this.step) this.step = this.moment.next ?? last;
      if (this.step >= last) this.mode = "live";
    }
    this.step = this.mode === "live" ? last : this.#clamped(this.step);
    if (this.mode === "live" && this.isOver) this.mode = "paused";
  }

  /** The stretch holds still while the step is inside it. */
  #lastOfStretch() {
    const { step, steps, stretch, run } = this;
    if (this.mode === "live") return step;
    const isInside = stretch && step <= stretch.last && step > stretch.last - steps;
    const last = isInside ? stretch.last : step + Math.floor(steps / 2);
    return this.#clamped(Math.max(last, run.first_step + steps - 1));
  }

  #clamped(step) {
    return Math.max(this.run.first_step, Math.min(this.run.last_step, Math.round(step)));
  }
}
