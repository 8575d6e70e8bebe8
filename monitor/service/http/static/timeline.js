// The incidents, newest first.

import { badge, byId, html, redraw } from "./dom.js";
import { instant } from "./wording.js";

const KINDS = {
  topology_change: "Topology change",
  impedance_change: "Impedance change",
  neutral_fault: "Neutral fault",
  unmetered_load: "Unmetered load",
  sensor_fault: "Device fault",
  data_stale: "Silence",
  model_ready: "Model ready",
};
const ALARMS = ["topology_change", "neutral_fault"];

/** Each incident as its latest event, with the `steps` that led there, and what was found as its summary. */
export function incidentsOf(events) {
  const incidents = new Map();
  for (const event of events) {
    const earlier = incidents.get(event.id);
    const steps = { ...earlier?.steps, [event.state]: event.time };
    const found = event.state === "resolved" && earlier?.state === "located" ? earlier : event;
    incidents.set(event.id, { ...event, steps, summary: found.summary, ending: found === event ? "" : event.summary });
  }
  return [...incidents.values()].reverse();
}

export function showTimeline(incidents, shown, pick) {
  redraw(byId("timeline"), [incidents, shown?.id], () =>
    incidents.length
      ? incidents.map((incident) => html("li", {}, entry(incident, incident === shown, pick)))
      : html("li", { class: "quiet" }, "None so far."),
  );
}

function entry({ id, kind, state, onset, summary, ending, steps, evidence }, shown, pick) {
  const day = instant(onset).split(" ")[0];
  const course = Object.entries(steps).map(([step, time]) => `${step} ${instant(time).replace(`${day} `, "")}`);
  const severity = state === "resolved" ? "well" : ALARMS.includes(kind) ? "alarm" : "warning";
  const lasts = kind !== "model_ready";
  const aside = (text) => html("span", { class: "quiet" }, text);
  const heading = [html("strong", {}, KINDS[kind]), lasts && badge(severity, state), aside(instant(onset))];
  return html(
    "button",
    { "data-key": id, "aria-pressed": shown, title: ending, click: () => pick(id) },
    html("span", { class: "bar" }, heading),
    html("span", {}, summary),
    evidence?.alternatives.map((other) => aside(`Not ruled out: ${other.summary}`)),
    lasts && aside(course.join(" → ").replaceAll(" UTC", "")),
  );
}
