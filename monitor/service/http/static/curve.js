// The way of a line that the plan was not made for. It curves, so that it cannot be taken for a straight one that it
// crosses, and it keeps clear of buses, so that it does not seem to join them.

/** How far each end may swing out, in pixels, and reach along the chord, as a share of it. */
const SWINGS = [45, -45, 70, -70, 100, -100, 140, -140], REACHES = [1 / 6, 0, 1 / 3];
const strain = ({ first, last }) => Math.abs(first) + Math.abs(last) + Math.abs(first - last);
const SHAPES = SWINGS.flatMap((first) => SWINGS.flatMap((last) => REACHES.map((reach) => ({ first, last, reach }))));
SHAPES.sort((one, other) => strain(one) - strain(other));
/** This far from a bus or a name, a curve is plainly apart. */
const CLEAR = 16;
const SAMPLE_PIXELS = 8, MOST_SAMPLES = 200;

/** The gentlest curve that is clear, or else the least crowded. `clearance` gives the room around a point. */
export function curve(start, end, clearance) {
  const length = Math.hypot(end[0] - start[0], end[1] - start[1]);
  const along = [0, 1].map((axis) => (end[axis] - start[axis]) / length);
  const across = [-along[1], along[0]];
  const count = Math.min(MOST_SAMPLES, Math.ceil(length / SAMPLE_PIXELS));
  const shares = Array.from({ length: count }, (_, number) => (number + 0.5) / count);
  const handle = (point, reach, swing) => point.map((at, axis) => at + reach * along[axis] + swing * across[axis]);
  let best = { crowding: Infinity };
  for (const { first, last, reach } of SHAPES) {
    const corners = [start, handle(start, reach * length, first), handle(end, -reach * length, last), end];
    let crowding = 0;
    for (const t of shares) {
      crowding += Math.max(0, CLEAR - clearance(bezier(corners, t))) ** 2;
      if (crowding >= best.crowding) break;
    }
    if (crowding < best.crowding) best = { corners, crowding };
    if (!crowding) break;
  }
  const points = [0.5, 0.4, 0.6, 0.3, 0.7].map((t) => bezier(best.corners, t));
  const middle = points.find((point) => clearance(point) > 1.5 * CLEAR) ?? points[0];
  return { path: `M${start}C${best.corners.slice(1).join(" ")}`, middle };
}

/** The point at the share `t` of a cubic curve. */
function bezier(corners, t) {
  const weights = [(1 - t) ** 3, 3 * t * (1 - t) ** 2, 3 * t * t * (1 - t), t ** 3];
  return [0, 1].map((axis) => corners.reduce((sum, corner, number) => sum + weights[number] * corner[axis], 0));
}
