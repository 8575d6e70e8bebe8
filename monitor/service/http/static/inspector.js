// What is known of the selected line or bus.

import { badge, html, svg } from "./dom.js";
import { lineName, ohms, whole } from "./wording.js";

const BAR_PIXELS = 110;
/** An error bar reaches this many standard deviations each way, which holds the truth 19 times in 20. */
const DEVIATIONS = 2;

const note = (text) => html("span", { class: "quiet" }, text);

export function describeLine(line) {
  const name = html("strong", {}, `${line.transformer ? "Transformer" : "Line"} ${lineName(line.from, line.to)}`);
  const fate = line.mark && badge("warning", `${line.mark} in the incident`);
  if (line.absent) return [name, fate, note("It is open in this model, and so has no ohms.")];
  const parts = [["R", line.r_ohm, line.r_std_ohm], ["X", line.x_ohm, line.x_std_ohm]];
  const ends = parts.flatMap(([, value, deviation]) => [-1, 1].map((way) => value + way * DEVIATIONS * deviation));
  const [low, high] = [Math.min(0, ...ends), Math.max(0, ...ends)];
  const across = (value) => 4 + (BAR_PIXELS * (value - low)) / (high - low || 1);
  const pair = (r, x) => `R ${ohms(r)}, X ${ohms(x)}`;
  return [
    name,
    fate,
    line.certain ? badge("well", "Certain") : badge("pending", "Uncertain"),
    parts.map(([letter, value, deviation]) =>
      html("span", {}, `${letter} ${ohms(value, deviation)}`, value !== null && errorBar(value, deviation, across)),
    ),
    line.r_mutual_ohm !== null && note(`Mutual ${pair(line.r_mutual_ohm, line.x_mutual_ohm)}`),
    line.change && note(`Before the incident ${pair(line.change.old_r_ohm, line.change.old_x_ohm)}`),
    note(`± is one standard deviation; the whiskers reach ${DEVIATIONS}.`),
  ];
}

function errorBar(value, deviation, across) {
  const [left, right] = [-1, 1].map((way) => across(value + way * DEVIATIONS * deviation));
  return svg(
    "svg",
    { class: "error-bar", width: BAR_PIXELS + 8, height: 14, "aria-hidden": true },
    svg("path", { class: "amount", d: `M${across(0)} 7H${across(value)}` }),
    deviation && svg("path", { d: `M${left} 1v12m0-6H${right}m0-6v12` }),
  );
}

export function describeBus(bus, lines, selectLine) {
  const facts = [
    bus.root && "the supply",
    bus.hidden ? "no device" : "metered",
    bus.label,
    bus.phase && `phase ${bus.phase}${bus.assignment?.phase_certain === false ? " (in doubt)" : ""}`,
    bus.transformer && `on ${bus.transformer}${bus.assignment?.transformer_certain === false ? " (in doubt)" : ""}`,
    bus.level_v && `${whole(bus.level_v)} V`,
    bus.shift_deg && `shifted ${bus.shift_deg}°`,
    bus.trouble,
  ];
  const button = ({ key, from, to }) =>
    html("button", { "data-key": key, click: () => selectLine(key) }, lineName(from, to));
  return [html("strong", {}, `Bus ${bus.id}`), note(facts.filter(Boolean).join(" · ")), lines.map(button)];
}
