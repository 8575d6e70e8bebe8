// Where buses stand and how lines run. A bus keeps its place, whatever becomes of its lines.

import { curve } from "./curve.js";
import { byName } from "./wording.js";

// Lengths are in pixels at a zoom of 1.
const LANE = 64, MARGIN = 56, CHARACTER = 7, LEAST_STEP = 58, NAME_RISE = 19;
/** A longer name is cut short; its tooltip and the inspector have all of it. */
const LABEL_CHARACTERS = 16;

export const lineKey = (one, other) => JSON.stringify([one, other].sort());

export function label(bus) {
  const characters = [...bus];
  return characters.length > LABEL_CHARACTERS ? `${characters.slice(0, LABEL_CHARACTERS - 1).join("")}…` : bus;
}

export const shapeOf = ({ places }) => JSON.stringify(places.map(({ bus, parent }) => lineKey(bus, parent)).sort());

export class Plan {
  #cells = new Map();
  /** Each cell in use, with its bus, or with null where only a line runs through. */
  #taken = new Map();
  #curves = new Map();
  #step;

  /** The root is on the left, and the laterals hang below the trunk. Buses with no line yet stand in rows. */
  constructor(drawing) {
    const { places, model } = drawing;
    this.shape = shapeOf(drawing);
    this.#step = Math.max(LEAST_STEP, ...places.map(({ bus }) => 14 + CHARACTER * label(bus).length));
    const across = Math.ceil(2 * Math.sqrt(places.length));
    const inRows = (place, number) => ({ ...place, depth: number % across, lane: Math.floor(number / across) });
    const byBus = (one, other) => byName(one.bus, other.bus);
    for (const place of model.lines.length ? places : places.toSorted(byBus).map(inRows)) this.#put(place);
  }

  /** Give each bus that is new the free cell nearest to its parent. */
  admit({ places }) {
    for (const { bus, parent } of places.filter(({ bus }) => !this.has(bus))) {
      const near = this.#cells.get(parent) ?? { depth: 0, lane: 0 };
      let lane = near.lane + 1;
      while (this.#taken.has(`${near.depth + 1} ${lane}`)) lane++;
      this.#put({ bus, parent: null, depth: near.depth + 1, lane });
    }
  }

  has(bus) {
    return this.#cells.has(bus);
  }

  point(bus) {
    const { depth, lane } = this.#cells.get(bus);
    return [this.#left + this.#step * depth, MARGIN + LANE * lane];
  }

  get size() {
    const points = [...this.#cells.keys()].map((bus) => this.point(bus));
    const [right, bottom] = [0, 1].map((axis) => Math.max(...points.map((point) => point[axis])));
    return [right + this.#left, bottom + MARGIN];
  }

  /** A line's path, and a point on a stretch that is its alone. */
  route(one, other) {
    if (this.#cells.get(one).parent === other) [one, other] = [other, one];
    const [[x0, y0], [x1, y1]] = [this.point(one), this.point(other)];
    if (this.#cells.get(other).parent !== one) return this.#curve(...[one, other].sort());
    if (y0 === y1) return { path: `M${x0} ${y0}H${x1}`, middle: [(x0 + x1) / 2, y0] };
    const stem = x0 + this.#step / 2;
    const path = `M${x0} ${y0}L${stem} ${y0 + LANE / 3}V${y1 - 8}q0 8 8 8H${x1}`;
    return { path, middle: [stem, y1 - LANE / 3] };
  }

  get #left() {
    return Math.max(MARGIN, this.#step / 2);
  }

  #curve(one, other) {
    const key = lineKey(one, other);
    if (!this.#curves.has(key)) {
      const [width, height] = this.size;
      const clearance = ([x, y]) => {
        const [depth, lane] = [Math.round((x - this.#left) / this.#step), Math.round((y - MARGIN) / LANE)];
        const bus = this.#taken.get(`${depth} ${lane}`) ?? null;
        const edge = Math.min(x, y, width - x, height - y);
        if (bus === null) return edge;
        const [across, down] = this.point(bus).map((value, axis) => [x, y][axis] - value);
        const beside = Math.max(0, Math.abs(across) - (CHARACTER * label(bus).length) / 2);
        // A name is drawn over the curve, so to touch one is the lesser evil.
        const fromName = CHARACTER + Math.hypot(beside, down + NAME_RISE);
        return Math.min(edge, fromName, bus === one || bus === other ? Infinity : Math.hypot(across, down));
      };
      this.#curves.set(key, curve(this.point(one), this.point(other), clearance));
    }
    return this.#curves.get(key);
  }

  #put(place) {
    this.#cells.set(place.bus, place);
    this.#taken.set(`${place.depth} ${place.lane}`, place.bus);
    for (let depth = this.#cells.get(place.parent)?.depth + 1; depth < place.depth; depth++) {
      this.#taken.set(`${depth} ${place.lane}`, null);
    }
  }
}
