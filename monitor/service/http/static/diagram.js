// The single-line diagram: a model on a plan, an incident's marks, and what is selected.

import { byId, html, redraw, svg } from "./dom.js";
import { describeBus, describeLine } from "./inspector.js";
import { Plan, label, lineKey, shapeOf } from "./plan.js";
import { SIGNS, busSymbol, legend, lineSymbol } from "./symbols.js";
import { Viewport } from "./viewport.js";
import { lineName } from "./wording.js";

const ARROWS = { ArrowRight: 1, ArrowDown: 1, ArrowLeft: -1, ArrowUp: -1 };
const HINT = "Select a line for its ohms: click it, or use the arrow keys on the diagram.";

export class Diagram {
  #viewport = new Viewport();
  #plan;
  #fresh = true;
  #scene;
  #revealed;
  #buses = new Map();
  #lines = new Map();
  /** One of `{ bus }`, `{ line }` with a line's key, `{ unknown }` with what was sought in vain, and `{}`. */
  #selected = {};

  /** `seek` is given what the operator looks for. It returns true if it will show another drawing, which may have it. */
  constructor(seek) {
    redraw(byId("legend"), "legend", legend);
    byId("tidy").onclick = () => {
      this.#layOut(this.#scene.drawing);
      this.show(this.#scene);
    };
    byId("find-bus").onsubmit = (event) => {
      event.preventDefault();
      const text = event.target.elements[0].value;
      if (this.#buses.has(text) || !seek(text)) this.find(text);
    };
    byId("viewport").onkeydown = (event) => {
      if (event.key === "Escape") this.#select({});
      if (!(event.key in ARROWS) || event.altKey || !this.#lines.size) return;
      event.preventDefault();
      const keys = [...this.#lines.keys()];
      const next = this.#lines.has(this.#selected.line) ? keys.indexOf(this.#selected.line) + ARROWS[event.key] : 0;
      this.#selectLine(keys.at(next % keys.length));
    };
  }

  /** Lay the diagram out for a model, unless it is so already. */
  plan(drawing) {
    if (shapeOf(drawing) !== this.#plan?.shape) this.#layOut(drawing);
  }

  show(scene) {
    const { drawing, incident } = (this.#scene = scene);
    if (!this.#plan) this.#layOut(drawing);
    this.#plan.admit(drawing);
    this.#buses = busesOf(scene);
    this.#lines = linesOf(scene, this.#buses, this.#plan);
    this.#viewport.resize(this.#plan.size, this.#fresh);
    const marked = [...this.#lines.values()].find(({ mark }) => mark);
    const concerned = incident?.buses.find((bus) => this.#plan.has(bus));
    const place = marked?.route.middle ?? (concerned && this.#plan.point(concerned));
    if (place && (this.#fresh || this.#revealed !== incident.id)) {
      this.#viewport.reveal(place);
      this.#revealed = incident.id;
    }
    this.#fresh = false;
    const names = [...this.#buses.keys()];
    redraw(byId("bus-names"), names, () => names.map((value) => html("option", { value })));
    this.#draw();
  }

  selectBus(bus) {
    if (!this.#buses.has(bus)) return this.#select({ unknown: bus });
    this.#select({ bus });
    this.#viewport.reveal(this.#plan.point(bus));
    byId("viewport").scrollIntoView({ block: "nearest" });
  }

  #layOut(drawing) {
    this.#plan = new Plan(drawing);
    this.#fresh = true;
  }

  find(text) {
    const folded = (name) => name.normalize().toLowerCase().trim();
    const [names, sought] = [[...this.#buses.keys()], folded(text)];
    if (!sought) return this.#select({});
    const tests = [(name) => name === text, (name) => folded(name) === sought, (name) => folded(name).includes(sought)];
    const labelled = names.filter((name) => folded(this.#buses.get(name).label ?? "").includes(sought));
    this.selectBus([...tests.flatMap((test) => names.filter(test)), ...labelled][0] ?? text);
  }

  #selectLine(line) {
    this.#select({ line });
    this.#viewport.reveal(this.#lines.get(line).route.middle);
  }

  #select(selected) {
    this.#selected = selected;
    this.#draw();
  }

  #draw() {
    const [buses, lines] = [[...this.#buses.values()], [...this.#lines.values()]];
    const selectable = (symbol, kind, key, tooltip) => {
      symbol.dataset[kind] = key;
      symbol.classList.toggle("selected", this.#selected[kind] === key);
      symbol.onclick = () => {
        this.#select({ [kind]: key });
        if (!this.#viewport.distant) return;
        this.#viewport.reveal(kind === "bus" ? this.#plan.point(key) : this.#lines.get(key).route.middle);
      };
      symbol.prepend(svg("title", {}, tooltip));
      return symbol;
    };
    // Where lines share a stretch, an open one must not hide one that is closed.
    const layer = ({ absent, mark }) => (absent ? -1 : mark ? 1 : 0);
    const layered = lines.toSorted((one, other) => layer(one) - layer(other));
    redraw(byId("diagram"), [buses.map(({ id }) => this.#plan.point(id)), buses, lines, this.#selected], () => [
      layered.map((line) => selectable(lineSymbol(line, line.route), "line", line.key, lineName(line.from, line.to))),
      buses.map((bus) => selectable(busSymbol(bus, this.#plan.point(bus.id), label(bus.id)), "bus", bus.id, bus.id)),
    ]);
    const [bus, line] = [this.#buses.get(this.#selected.bus), this.#lines.get(this.#selected.line)];
    const touching = lines.filter(({ from, to }) => bus && [from, to].includes(bus.id));
    const { unknown } = this.#selected;
    redraw(byId("inspector"), [bus, line, touching, unknown], () => {
      if (line) return describeLine(line);
      if (bus) return describeBus(bus, touching, (key) => this.#selectLine(key));
      if (unknown) return `This model has no bus called ${unknown}.`;
      return html("span", { class: "quiet" }, HINT);
    });
  }
}

function busesOf({ drawing: { model }, incident, troubled }) {
  const concerned = new Set(incident?.buses);
  const facts = (id) => ({ root: id === model.root, concerned: concerned.has(id), trouble: troubled.get(id)?.word });
  return new Map(model.buses.map((bus) => [bus.id, { ...bus, ...facts(bus.id) }]));
}

/** The model's lines in reading order, and then those of the incident that it lacks. */
function linesOf({ drawing: { model, places }, incident }, buses, plan) {
  const order = new Map(places.map(({ bus }, number) => [bus, number]));
  const lines = new Map();
  for (const line of [...model.lines].sort((one, other) => order.get(one.to) - order.get(other.to))) {
    const [start, end] = [buses.get(line.from), buses.get(line.to)];
    const transformer = end.transformer
      ? start.transformer !== end.transformer
      : start.level_v !== end.level_v || start.shift_deg !== end.shift_deg;
    lines.set(lineKey(line.from, line.to), { ...line, transformer });
  }
  for (const mark of Object.keys(SIGNS)) {
    for (const [from, to] of (incident?.[mark] ?? []).filter((ends) => ends.every((bus) => plan.has(bus)))) {
      const key = lineKey(from, to);
      const change = incident.impedances.find(({ line }) => lineKey(...line) === key);
      lines.set(key, { ...(lines.get(key) ?? { from, to, absent: true }), mark, change });
    }
  }
  return new Map([...lines].map(([key, line]) => [key, { ...line, key, route: plan.route(line.from, line.to) }]));
}
