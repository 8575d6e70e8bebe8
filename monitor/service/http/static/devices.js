// Device health, the ailing first.

import { badge, byId, html, redraw } from "./dom.js";
import { byName, counted, instant, spaced, whole } from "./wording.js";

const MOST_AILING = 200;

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

export function showDevices({ status, readings, missing, rejected, newest_s }, troubled, select) {
  const heard = new Map(Object.entries(status.last_reading));
  const ailing = [...troubled.keys()].sort(byName);
  const sound = [...heard.keys()].filter((bus) => !troubled.has(bus)).sort(byName);
  // Of an area the daemon names only the devices that it has not heard for longest.
  const partial = status.devices > heard.size;
  const total = partial ? status.devices : sound.length + ailing.length;
  const allSilent = status.open_incidents.some(({ kind, buses }) => kind === "data_stale" && !buses.length);
  const inOrder = allSilent ? 0 : total - ailing.length;
  const tally = [
    `${counted(readings, "reading", "readings")} accepted`,
    `${whole(missing)} missing`,
    ...Object.entries(rejected).map(([reason, count]) => `${whole(count)} rejected (${spaced(reason)})`),
  ].join(" · ");
  const button = (bus) => html("button", { "data-key": bus, click: () => select(bus) }, bus);
  const ailments = ailing.slice(0, MOST_AILING).map((bus) => ({ bus, last: heard.get(bus), ...troubled.get(bus) }));
  redraw(byId("ailing"), [status.grid, ailments, inOrder, total], () => [
    total
      ? html("p", {}, html("strong", { class: "figure" }, whole(inOrder)), ` of ${whole(total)} in order`)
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
    ailing.length > MOST_AILING && html("p", { class: "quiet" }, `and ${whole(ailing.length - MOST_AILING)} more`),
  ]);
  const listed = partial ? [] : sound;
  redraw(byId("sound"), [status.grid, listed], () => listed.map(button));
  byId("tally").textContent = heard.size ? `${tally} · newest ${instant(1000 * newest_s)}` : tally;
}
