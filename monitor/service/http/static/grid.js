// One grid's page: which model and which incident it shows, and the parts that show them.

import { ask } from "./daemon.js";
import { showDevices, troubles } from "./devices.js";
import { Diagram } from "./diagram.js";
import { badge, byId, html, redraw } from "./dom.js";
import { showFit } from "./fit.js";
import { showLearning } from "./learning.js";
import { incidentsOf, showTimeline } from "./timeline.js";
import { showTransformers } from "./transformers.js";
import { counted, duration, instant } from "./wording.js";

const MOMENTS = ["before", "after", "now"];
const CHANGES_OF_LINES = ["topology_change", "impedance_change", "neutral_fault"];
const isOpenNeutralFault = ({ kind, state }) => kind === "neutral_fault" && state !== "resolved";

export class GridPage {
  #refresh;
  #diagram = new Diagram((text) => this.#seek(text));
  #answers = new Map();
  /** Of an area, the operator's choice of `{ transformer }` or `{ bus }`. By default the incident's first bus. */
  #focus = null;
  #area = false;
  /** What to select in the diagram once its transformer is shown. */
  #sought = null;
  #moment = "now";
  /** The id of the incident that the operator picked. By default an open neutral fault, else the latest change. */
  #picked = null;
  #incident;
  /** The layout follows what is learned until the first switching, and holds still from then on. */
  #still = false;

  constructor(grid, refresh) {
    this.title = grid;
    this.#refresh = refresh;
    byId("find-transformer").value = "";
    byId("find-transformer").oninput = refresh;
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
    const focus = this.#focus ?? (incident?.buses.length ? { bus: incident.buses[0] } : {});
    const now = await this.#ask("now", "drawing", view.model_version, focus);
    const drawing = moment === "now" ? now : await this.#around(moment, incident, focus);
    const loaded = { ...view, incidents, incident, moment, switching, now, drawing, sought: this.#sought };
    if (now.transformer !== null) {
      const version = [view.model_version, view.events.at(-1), view.status.open_incidents.length];
      const listing = await this.#ask("listing", "transformers", version, { find: byId("find-transformer").value });
      return { ...loaded, listing, basis: drawing ?? now };
    }
    // A model that is newer than the events may show a switching that they do not tell of yet.
    let basis = !switching && now.version === view.model_version ? now : null;
    // A page opened after a switching is laid out as one that saw it happen.
    if (switching && !this.#still) basis = (await this.#around("before", switching, focus)) ?? now;
    return { ...loaded, basis };
  }

  show(view) {
    const { status, incidents, incident, moment, now, drawing } = view;
    byId("grid").hidden = false;
    [this.#incident, this.#area] = [incident, Boolean(view.listing)];
    const facts = [
      `Model ${status.status}`,
      this.#area && counted(now.totals.transformers, "transformer", "transformers"),
      counted(now.totals.buses, "bus", "buses"),
      counted(now.totals.lines, "line", "lines"),
      now.left_out && `${counted(now.left_out, "bus is", "buses are")} not drawn`,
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
    showLearning(view, now.totals);
    showTransformers(view.listing, (drawing ?? now).transformer, (transformer) => this.#focusOn({ transformer }));
    const troubled = troubles(view);
    this.#still = Boolean(view.switching);
    if (view.basis) this.#diagram.plan(view.basis);
    const troubledThen = moment === "now" ? troubled : new Map();
    this.#diagram.show({ drawing: drawing ?? now, incident, troubled: troubledThen });
    if (view.sought !== null) this.#diagram.find(view.sought);
    this.#sought = null;
    showTimeline(incidents, incident, (id) => this.#turnTo("after", id));
    showFit(view);
    showDevices(view, troubled, (bus) => this.#seek(bus) || this.#diagram.selectBus(bus));
  }

  /** In an area, turn to the transformer that feeds a bus, and tell that this is so. */
  #seek(bus) {
    if (!this.#area || !bus.trim()) return false;
    this.#sought = bus;
    this.#focusOn({ bus });
    return true;
  }

  #focusOn(focus) {
    this.#focus = focus;
    this.#refresh();
  }

  #turnTo(moment, id) {
    if (id !== null && id !== this.#incident?.id) this.#focus = null;
    [this.#moment, this.#picked] = [moment, id];
    byId("caption").scrollIntoView({ block: "nearest" });
    this.#refresh();
  }

  #around(moment, incident, focus) {
    return this.#ask(moment, "drawing", incident.time, { [moment]: incident.id, ...focus });
  }

  /** Asked for again only when its version or its query changes. A drawing is null if the history no longer has it. */
  async #ask(purpose, view, version, query) {
    const key = JSON.stringify([version, query]);
    if (this.#answers.get(purpose)?.key === key) return this.#answers.get(purpose).answer;
    const answer = await ask(view, { grid: this.title, ...query });
    this.#answers.set(purpose, { key, answer });
    return answer;
  }
}

function caption(incident, moment, drawing) {
  if (!drawing) return "The history has no model of that time. This is the present one.";
  if (!incident) return "";
  const now = isOpenNeutralFault(incident) ? "Neutral fault since" : "Latest change,";
  const lead = { before: "Before", after: "After", now }[moment];
  return [html("span", { class: "quiet" }, `${lead} ${instant(incident.onset)}`), html("br"), incident.summary];
}
