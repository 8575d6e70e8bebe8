// Device health, the ailing first.

import { badge, byId, html, redraw } from "./dom.js";
import { byName, counted, instant, spaced, whole } from "./wording.js";

/** What is wrong at each bus where something is. */
export function troubles({ status, without_supply }) {
  const found = new Map();
  for (const { kind, buses, cause, state } of status.open_incidents) {
    if (kind === "data_stale") {
      for (const bus of buses.length ? buses : Object.keys(status.last_reading)) found.set(bus, { word: "silent" });
    } else if (kind === "sensor_fault") {
      for (const bus of buses) found.set(bus, { word: state === "located" ? "faulty" : "suspect", cause });
    } else if (kind === "unmetered_load" && state === "located") {
      for (const bus of buses) if (!found.has(bus)) found.set(bus, { word: "unmetered load" });
    }
  }
  for (const bus of without_supply) found.set(bus, { word: "cut off", severity: "alarm" });
  return found;
}

export function showDevices({ status, readings, missing, rejected }, troubled, select) {
  const heard = new Map(Object.entries(status.last_reading));
  const ailing = [...troubled.keys()].sort(byName);
  const sound = [...heard.keys()].filter((bus) => !troubled.has(bus)).sort(byName);
  const total = sound.length + ailing.length;
  const tally = [
    `${counted(readings, "reading", "readings")} accepted`,
    `${whole(missing)} missing`,
    ...Object.entries(rejected).map(([reason, count]) => `${whole(count)} rejected (${spaced(reason)})`),
  ].join(" · ");
  const button = (bus) => html("button", { "data-key": bus, click: () => select(bus) }, bus);
  const ailments = ailing.map((bus) => ({ bus, last: heard.get(bus), ...troubled.get(bus) }));
  redraw(byId("ailing"), [status.grid, ailments, sound.length], () => [
    total
      ? html("p", {}, html("strong", { class: "figure" }, whole(sound.length)), ` of ${whole(total)} in order`)
      : html("p", { class: "quiet" }, "None has been heard yet."),
    ailments.map(({ bus, word, cause, severity = "warning", last }) =>
      html(
        "p",
        { class: "bar" },
        button(bus),
        badge(severity, cause ? `${word}: ${spaced(cause)}` : word),
        last && html("span", { class: "quiet" }, `heard ${instant(last)}`),
      ),
    ),
  ]);
  redraw(byId("sound"), [status.grid, sound], () => sound.map(button));
  const newest = Math.max(...[...heard.values()].map(Date.parse));
  byId("tally").textContent = heard.size ? `${tally} · newest ${instant(newest)}` : tally;
}
