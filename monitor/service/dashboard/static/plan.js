// Where buses stand and how lines run. A bus keeps its place, whatever becomes of its lines.

// Lengths are in pixels at a zoom of 1.
const LANE = 58, MARGIN = 48, CHARACTER = 7, LEAST_STEP = 58;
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
  #taken = new Set();
  #step;

  /** The root is on the left, and the laterals hang below the trunk. Buses with no line yet stand in rows. */
  constructor(drawing) {
    const { places, model } = drawing;
    this.shape = shapeOf(drawing);
    this.#step = Math.max(LEAST_STEP, ...places.map(({ bus }) => 14 + CHARACTER * label(bus).length));
    const across = Math.ceil(2 * Math.sqrt(places.length));
    for (const [number, place] of places.entries()) {
      this.#put(model.lines.length ? place : { ...place, depth: number % across, lane: Math.floor(number / across) });
    }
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
    return [Math.max(MARGIN, this.#step / 2) + this.#step * depth, MARGIN + LANE * lane];
  }

  get size() {
    const points = [...this.#cells.keys()].map((bus) => this.point(bus));
    const [right, bottom] = [0, 1].map((axis) => Math.max(...points.map((point) => point[axis])));
    return [right + Math.max(MARGIN, this.#step / 2), bottom + MARGIN];
  }

  /** A line's path, and a point on a stretch that is its alone. */
  route(one, other) {
    if (this.#cells.get(one).parent === other) [one, other] = [other, one];
    const [[x0, y0], [x1, y1]] = [this.point(one), this.point(other)];
    if (this.#cells.get(other).parent !== one) return bow(x0, y0, x1, y1);
    if (y0 === y1) return { path: `M${x0} ${y0}H${x1}`, middle: [(x0 + x1) / 2, y0] };
    const stem = x0 + this.#step / 2;
    const path = `M${x0} ${y0}L${stem} ${y0 + LANE / 3}V${y1 - 8}q0 8 8 8H${x1}`;
    return { path, middle: [stem, y1 - LANE / 3] };
  }

  #put(place) {
    this.#cells.set(place.bus, place);
    this.#taken.add(`${place.depth} ${place.lane}`);
    for (let depth = this.#cells.get(place.parent)?.depth + 1; depth < place.depth; depth++) {
      this.#taken.add(`${depth} ${place.lane}`);
    }
  }
}

/** A line that the plan was not made for curves, so that it cannot be taken for the straight ones that it passes. */
function bow(x0, y0, x1, y1) {
  const flat = Math.abs(x1 - x0) > Math.abs(y1 - y0);
  const [x, y] = flat ? [(x0 + x1) / 2, Math.max(y0, y1) + 0.8 * LANE] : [Math.max(x0, x1) + 0.8 * LANE, (y0 + y1) / 2];
  return { path: `M${x0} ${y0}Q${x} ${y} ${x1} ${y1}`, middle: [(x0 + x1) / 4 + x / 2, (y0 + y1) / 4 + y / 2] };
}
