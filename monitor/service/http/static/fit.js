// The fit ratio over data time. The scale is logarithmic, as a switching lifts it by powers of ten.

import { byId, html, redraw, svg } from "./dom.js";
import { instant, ratio } from "./wording.js";

const WIDTH = 380, HEIGHT = 150, LEFT = 38, TOP = 10, BOTTOM = 128;
/** The axis always spans these ratios, so that noise looks as small as it is. */
const FLOOR = 0.3, CEILING = 10;
/** A gap wider than this share of the chart is left open: a stroke across it would claim values never seen. */
const WIDEST_JOIN = 0.1;
const MOST_TICKS = 4;
const KEY = "Squared prediction error: near 1 while the model fits, poor above the dashes. ▲ marks an onset.";

export function showFit({ fit, fit_ratio, poor_fit, incidents }) {
  const onsets = incidents.filter(({ kind }) => kind !== "model_ready").map(({ onset }) => Date.parse(onset) / 1000);
  redraw(byId("fit"), [fit, fit_ratio, onsets], () => {
    if (fit_ratio === null) return html("p", { class: "quiet" }, "There is no model to hold the readings against yet.");
    return [
      html("p", {}, html("strong", { class: "figure" }, ratio(fit_ratio)), " times the noise variance"),
      fit.length > 1 ? chart(fit, onsets, poor_fit) : html("p", {}, "The chart begins with the next readings."),
      html("p", { class: "quiet" }, KEY),
    ];
  });
}

function chart(points, onsets, poor) {
  const [first, last] = [points[0][0], points.at(-1)[0]];
  const worst = Math.max(...points.map(([, value]) => value));
  const highest = Math.max(CEILING, worst);
  const x = (time) => LEFT + ((WIDTH - LEFT - 6) * (time - first)) / (last - first);
  const y = (value) => BOTTOM - ((BOTTOM - TOP) * Math.log(Math.max(value, FLOOR) / FLOOR)) / Math.log(highest / FLOOR);
  const rule = (style, value) => svg("path", { class: style, d: `M${LEFT} ${y(value)}H${WIDTH}` });
  const stroke = ([time, value], number) => {
    const joined = number && time - points[number - 1][0] <= WIDEST_JOIN * (last - first);
    return `${joined ? "L" : "M"}${x(time)} ${y(value)}h0`;
  };
  const decades = Math.floor(Math.log10(highest));
  const powers = [...Array(decades + 1).keys()].filter((power) => power % Math.ceil(decades / MOST_TICKS) === 0);
  const tick = (power) => (power > 3 ? `1e${power}` : `${10 ** power}`);
  return svg(
    "svg",
    { class: "chart", viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": `At worst ${ratio(worst)}` },
    powers.map((power) => [
      rule("rule", 10 ** power),
      svg("text", { x: LEFT - 6, y: y(10 ** power) + 4, "text-anchor": "end" }, tick(power)),
    ]),
    rule("limit", poor),
    svg("path", { class: "trace", d: points.map(stroke).join("") }),
    onsets
      .filter((onset) => onset >= first)
      .map((onset) => svg("path", { class: "onset", d: `M${x(Math.min(onset, last))} ${BOTTOM - 2}l4 7h-8z` })),
    svg("text", { x: LEFT, y: HEIGHT - 3 }, instant(1000 * first)),
    svg("text", { x: WIDTH, y: HEIGHT - 3, "text-anchor": "end" }, instant(1000 * last)),
  );
}
