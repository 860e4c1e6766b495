// A canvas whose horizontal axis is the stretch of steps. Pointing reads it; clicking goes there.

import { byId, html } from "./dom.js";
import { colours } from "./theme.js";
import { whole } from "./wording.js";

export const AXIS_HEIGHT = 22;

const RIGHT_MARGIN = 4;
const TIP_OFFSET = 14;

export class StepChart {
  canvas = html("canvas", { role: "img" });
  pen = this.canvas.getContext("2d");
  #viewer;

  /** `describe(column, y)` gives the words for a point. */
  constructor(viewer, describe) {
    this.#viewer = viewer;
    this.canvas.addEventListener("click", (event) => {
      const column = this.#columnAt(event.offsetX);
      if (column !== null) viewer.goTo(viewer.stretch.first + column);
    });
    this.canvas.addEventListener("pointerleave", () => showTip(null));
    this.canvas.addEventListener("pointermove", (event) => {
      const column = this.#columnAt(event.offsetX);
      const words = column !== null && describe(column, event.offsetY);
      showTip(column !== null && `Step ${whole(viewer.stretch.first + column)}\n${words}`, event);
    });
  }

  /** Clears the canvas. A run that has just begun fills it from the left. */
  begin({ width, height, gutter, label }) {
    const { canvas, pen } = this;
    const { stretch, isOver, steps } = this.#viewer;
    this.columns = stretch.last - stretch.first + 1;
    this.slots = isOver ? this.columns : Math.max(this.columns, steps);
    Object.assign(this, { width, height, gutter, right: width - RIGHT_MARGIN });
    this.pitch = (this.right - gutter) / this.slots;
    canvas.width = Math.round(width * devicePixelRatio);
    canvas.height = Math.round(height * devicePixelRatio);
    canvas.style.height = `${height}px`;
    canvas.setAttribute("aria-label", label);
    pen.scale(devicePixelRatio, devicePixelRatio);
    pen.font = '11px system-ui, "Liberation Sans", sans-serif';
    pen.textBaseline = "middle";
  }

  /** A column's left edge, on a whole pixel so that neighbours show no seam. */
  left(column) {
    return Math.round((this.gutter + column * this.pitch) * devicePixelRatio) / devicePixelRatio;
  }

  centre(column) {
    return this.gutter + (column + 0.5) * this.pitch;
  }

  cell(column, y, height, colour, opacity = 1) {
    Object.assign(this.pen, { fillStyle: colour, globalAlpha: Math.max(0, Math.min(1, opacity)) });
    this.pen.fillRect(this.left(column), y, this.left(column + 1) - this.left(column), height);
    this.pen.globalAlpha = 1;
  }

  rule(y, colour = colours.edge) {
    this.pen.fillStyle = colour;
    this.pen.fillRect(this.gutter, Math.round(y), this.right - this.gutter, 1);
  }

  rowLabel(text, y, colour = colours.quiet) {
    const { pen } = this;
    let shown = text;
    // The middle goes, since the names of a family of genes differ at the end.
    for (let kept = Math.min(text.length - 1, 32); kept > 1 && pen.measureText(shown).width > this.gutter - 8; kept--) {
      shown = `${text.slice(0, Math.floor(kept / 2))}…${text.slice(-Math.ceil(kept / 2))}`;
    }
    Object.assign(pen, { fillStyle: colour, textAlign: "right" });
    pen.fillText(shown, this.gutter - 7, y + 0.5);
  }

  axis(y) {
    const { pen } = this;
    const { first } = this.#viewer.stretch;
    const room = pen.measureText(whole(first + this.slots)).width + 34;
    const every = roundAbove(Math.max(1, room / this.pitch));
    Object.assign(pen, { fillStyle: colours.quiet, textAlign: "center" });
    for (let step = Math.ceil(first / every) * every; step < first + this.slots; step += every) {
      const x = this.centre(step - first);
      const half = pen.measureText(whole(step)).width / 2;
      pen.fillRect(Math.floor(x), y, 1, 4);
      pen.fillText(whole(step), Math.max(half, Math.min(x, this.width - half)), y + 13);
    }
  }

  cursor(bottom = this.height) {
    const { moment, stretch } = this.#viewer;
    const column = moment.step - stretch.first;
    const edges = this.pitch >= 3 ? [this.left(column) - 1, this.left(column + 1)] : [this.left(column)];
    Object.assign(this.pen, { fillStyle: colours.ink, globalAlpha: 0.7 });
    for (const x of edges) this.pen.fillRect(x, 0, 1, bottom);
    this.pen.globalAlpha = 1;
  }

  #columnAt(x) {
    const column = Math.floor((x - this.gutter) / this.pitch);
    return column >= 0 && column < this.columns ? column : null;
  }
}

/** The least of 1, 2 and 5 times a power of ten that is no less than `value`. */
export function roundAbove(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return [1, 2, 5, 10].map((digit) => digit * power).find((round) => round >= value);
}

function showTip(text, event) {
  const tip = byId("tip");
  tip.hidden = !text;
  if (!text) return;
  tip.textContent = text;
  tip.style.left = "0";
  const isNearEdge = event.clientX + TIP_OFFSET + tip.offsetWidth > document.documentElement.clientWidth;
  tip.style.left = `${Math.max(0, event.clientX + (isNearEdge ? -TIP_OFFSET - tip.offsetWidth : TIP_OFFSET))}px`;
  tip.style.top = `${Math.min(event.clientY + TIP_OFFSET, innerHeight - tip.offsetHeight)}px`;
}
