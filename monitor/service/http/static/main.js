// Polls for the page that the address names, and says when what it shows is no longer live.

import { Lost } from "./daemon.js";
import { badge, byId, redraw } from "./dom.js";
import { FleetPage } from "./fleet.js";
import { GridPage } from "./grid.js";
import { instant } from "./wording.js";

const POLL_MS = 1000;
/** The pause is at least this many times as long as the last round took, so that a page cannot swamp a large fleet. */
const REST_FACTOR = 4;
const LONGEST_PAUSE_MS = 10_000;

let page, timer, heardAt;
let round = 0;

function tell(severity, pulse, trouble = "") {
  redraw(byId("pulse"), pulse, () => badge(severity, pulse));
  redraw(byId("trouble"), trouble, () => trouble);
  byId("trouble").hidden = !trouble;
  document.body.classList.toggle("outdated", severity === "alarm");
  document.title = [trouble && pulse, page.title, "gridmon"].filter(Boolean).join(" · ");
}

/** What keeps a daemon that answers from being live: each as a name and a sentence. */
function obstacles({ subscribed, storage_faults: faults, catching_up }) {
  return [
    !subscribed && ["No broker", "The daemon is not connected to its broker, so no readings reach it."],
    faults.length && [
      "Cannot store",
      `The daemon cannot write ${faults.join(", ")}. Alerts still go out, but a restart may lose what is not stored.`,
    ],
    catching_up && ["Catching up", "The daemon is working through stored readings. This is the last known state."],
  ].filter(Boolean);
}

async function refresh() {
  clearTimeout(timer);
  const mine = ++round;
  const began = performance.now();
  try {
    const view = await page.load();
    if (mine !== round) return;
    page.show(view);
    heardAt = Date.now();
    const found = obstacles(view);
    if (found.length) tell("warning", found.map(([pulse]) => pulse).join(", "), found.map(([, why]) => why).join(" "));
    else tell("well", "Live");
  } catch (error) {
    if (mine !== round) return;
    if (error instanceof Lost) {
      const age = heardAt ? ` What you see is from ${instant(heardAt)}.` : "";
      tell("alarm", "Not live", `Lost the daemon (${error.message}).${age} Trying again.`);
    } else tell("alarm", "Not live", error.message);
  }
  timer = setTimeout(refresh, Math.min(LONGEST_PAUSE_MS, Math.max(POLL_MS, REST_FACTOR * (performance.now() - began))));
}

function navigate() {
  const grid = new URLSearchParams(location.hash.slice(1)).get("grid");
  byId("fleet").hidden = byId("grid").hidden = true;
  page = grid === null ? new FleetPage(refresh) : new GridPage(grid, refresh);
  refresh();
}

addEventListener("hashchange", navigate);
// A browser slows the timers of a tab in the background.
document.addEventListener("visibilitychange", () => document.hidden || refresh());
navigate();
