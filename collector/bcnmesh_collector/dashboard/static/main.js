// Joins the viewer to the panels.

import { beliefPanel } from "./belief.js";
import { candidatesPanel } from "./candidates.js";
import { chooserPanel } from "./chooser.js";
import { curvesPanel } from "./curves.js";
import { byId, setText } from "./dom.js";
import { eventsPanel } from "./events.js";
import { figuresPanel } from "./figures.js";
import { finderPanel } from "./finder.js";
import { graphPanel } from "./graph.js";
import { healthPanel } from "./health.js";
import { heatmapPanel } from "./heatmap.js";
import { showMasthead } from "./masthead.js";
import { followTheme } from "./theme.js";
import { timelinePanel } from "./timeline.js";
import { bindTransport, showTransport } from "./transport.js";
import { Viewer } from "./viewer.js";
import { termsFor } from "./wording.js";

// Each builds its elements for one run, and returns the function that brings them up to date.
const PANELS = [
  finderPanel, figuresPanel, graphPanel, beliefPanel, timelinePanel, chooserPanel,
  heatmapPanel, candidatesPanel, curvesPanel, healthPanel, eventsPanel,
];

const viewer = new Viewer(innerWidth < 600 ? 50 : 100, show);
let built = { id: null, updates: [] };

function show() {
  showMasthead(viewer);
  byId("run").hidden = !viewer.moment;
  if (!viewer.moment) return;
  if (built.id !== viewer.run.id) {
    built = { id: viewer.run.id, updates: PANELS.map((panel) => panel(viewer)) };
  }
  const terms = termsFor(viewer.stretch);
  for (const word of document.querySelectorAll("[data-word]")) setText(word, terms[word.dataset.word]);
  showTransport(viewer);
  for (const update of built.updates) update();
}

followTheme(show);
bindTransport(viewer);
addEventListener("resize", show);
document.addEventListener("visibilitychange", () => viewer.change({}));
viewer.keepFresh();
