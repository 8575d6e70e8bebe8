// One grid's page: which model and which incident it shows, and the parts that show them.

import { ask } from "./daemon.js";
import { showDevices, troubles } from "./devices.js";
import { Diagram } from "./diagram.js";
import { badge, byId, html, redraw } from "./dom.js";
import { showFit } from "./fit.js";
import { showLearning } from "./learning.js";
import { incidentsOf, showTimeline } from "./timeline.js";
import { counted, duration, instant } from "./wording.js";

const MOMENTS = ["before", "after", "now"];
const CHANGES_OF_LINES = ["topology_change", "impedance_change", "neutral_fault"];
const isOpenNeutralFault = ({ kind, state }) => kind === "neutral_fault" && state !== "resolved";

export class GridPage {
  #refresh;
  #diagram = new Diagram();
  #drawings = new Map();
  #moment = "now";
  /** The id of the incident that the operator picked. By default an open neutral fault, else the latest change. */
  #picked = null;
  #incident;
  /** The layout follows what is learned until the first switching, and holds still from then on. */
  #still = false;

  constructor(grid, refresh) {
    this.title = grid;
    this.#refresh = refresh;
    for (const moment of MOMENTS) {
      byId(`show-${moment}`).onclick = () => this.#turnTo(moment, moment === "now" ? null : this.#incident.id);
    }
  }

  async load() {
    const view = await ask("grid", { grid: this.title });
    const incidents = incidentsOf(view.events);
    const picked = incidents.find(({ id }) => id === this.#picked);
    const incident =
      picked ?? incidents.find(isOpenNeutralFault) ?? incidents.find(({ kind }) => CHANGES_OF_LINES.includes(kind));
    const moment = picked ? this.#moment : "now";
    const switching = incidents.find(({ kind }) => kind === "topology_change");
    const now = await this.#drawing("now", view.model_version, {});
    const drawing = moment === "now" ? now : await this.#around(moment, incident);
    // A model that is newer than the events may show a switching that they do not tell of yet.
    let basis = !switching && now.version === view.model_version ? now : null;
    // A page opened after a switching is laid out as one that saw it happen.
    if (switching && !this.#still) basis = (await this.#around("before", switching)) ?? now;
    return { ...view, incidents, incident, moment, switching, now, drawing, basis };
  }

  show(view) {
    const { status, incidents, incident, moment, now, drawing } = view;
    byId("grid").hidden = false;
    this.#incident = incident;
    const facts = [
      `Model ${status.status}`,
      counted(now.model.buses.length, "bus", "buses"),
      counted(now.model.lines.length, "line", "lines"),
      counted(status.snapshots, "snapshot", "snapshots"),
      status.lateness_s && `readings may be ${duration(status.lateness_s)} late`,
      status.refitting && "refit under way",
    ]
      .filter(Boolean)
      .join(" · ");
    redraw(byId("headline"), [view.grid, view.condition, facts], () => [
      html("h1", {}, view.grid),
      badge(view.severity, view.condition),
      html("span", { class: "quiet end" }, facts),
    ]);
    for (const one of MOMENTS) {
      byId(`show-${one}`).setAttribute("aria-pressed", one === moment);
      byId(`show-${one}`).disabled = one !== "now" && !incident;
    }
    redraw(byId("caption"), [incident, moment, !drawing], () => caption(incident, moment, drawing));
    showLearning(view, now.model);
    const troubled = troubles(view);
    this.#still = Boolean(view.switching);
    if (view.basis) this.#diagram.plan(view.basis);
    const troubledThen = moment === "now" ? troubled : new Map();
    this.#diagram.show({ drawing: drawing ?? now, incident, troubled: troubledThen });
    showTimeline(incidents, incident, (id) => this.#turnTo("after", id));
    showFit(view);
    showDevices(view, troubled, (bus) => this.#diagram.selectBus(bus));
  }

  #turnTo(moment, id) {
    [this.#moment, this.#picked] = [moment, id];
    byId("caption").scrollIntoView({ block: "nearest" });
    this.#refresh();
  }

  #around(moment, incident) {
    return this.#drawing(moment, `${incident.id} ${incident.time}`, { [moment]: incident.id });
  }

  /** Asked for again only when its version changes. Null if the history no longer has it. */
  async #drawing(moment, version, query) {
    if (this.#drawings.get(moment)?.version !== version) {
      this.#drawings.set(moment, { version, drawing: await ask("drawing", { grid: this.title, ...query }) });
    }
    return this.#drawings.get(moment).drawing;
  }
}

function caption(incident, moment, drawing) {
  if (!drawing) return "The history has no model of that time. This is the present one.";
  if (!incident) return "";
  const now = isOpenNeutralFault(incident) ? "Neutral fault since" : "Latest change,";
  const lead = { before: "Before", after: "After", now }[moment];
  return [html("span", { class: "quiet" }, `${lead} ${instant(incident.onset)}`), html("br"), incident.summary];
}
