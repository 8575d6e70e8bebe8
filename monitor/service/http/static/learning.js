// How far learning has come, and what it waits for. An identified model shows only its warnings, if it has any.

import { byId, html, redraw } from "./dom.js";
import { counted, whole } from "./wording.js";

export function showLearning({ status: { status, snapshots, snapshots_to_next_model: wanted }, warnings }, totals) {
  const { certain, lines } = totals;
  const share = `${whole(certain)} of ${whole(lines)}`;
  const next = wanted
    ? `The next attempt comes after ${counted(wanted, "more snapshot", "more snapshots")}.`
    : "A model is being worked out.";
  const stage = {
    learning: snapshots
      ? ["Learning", snapshots, snapshots + wanted, `${counted(snapshots, "snapshot", "snapshots")} read. ${next}`]
      : ["Waiting for readings", 0, 1, ""],
    partial: ["Partly known", certain, lines, `${share} lines are certain. ${next}`],
  }[status];
  byId("learning").hidden = !stage && !warnings.length;
  redraw(byId("learning"), [stage, warnings], () => [
    stage && progress(...stage),
    warnings.map((warning) => html("p", { class: "quiet" }, warning)),
  ]);
}

function progress(title, value, max, words) {
  const bar = html("progress", { value, max, "aria-label": title });
  return html("div", { class: "bar" }, html("strong", {}, title), bar, words);
}
