// The fleet at a glance, in the daemon's order: worst first.

import { ask } from "./daemon.js";
import { badge, byId, html, redraw } from "./dom.js";
import { instant, ratio, whole } from "./wording.js";

export class FleetPage {
  title = "Fleet";

  constructor(refresh) {
    byId("find-grid").oninput = refresh;
  }

  load() {
    return ask("fleet", { find: byId("find-grid").value });
  }

  show({ counts, found, grids }) {
    byId("fleet").hidden = false;
    redraw(byId("counts"), counts, () =>
      counts.map(({ severity, condition, count }) => badge(severity, `${condition}: ${whole(count)}`)),
    );
    redraw(byId("grids"), grids, () => grids.map(row));
    let note = found > grids.length ? `The worst ${grids.length} of ${whole(found)}. Find the others by name.` : "";
    if (!found) note = counts.length ? "No grid has that in its name." : "No grid has been heard of yet.";
    byId("unlisted").textContent = note;
  }
}

function row({ grid, severity, condition, news, devices, fit_ratio, last_change_s }) {
  const figure = (label, text) => html("td", { "data-label": label }, text);
  return html(
    "tr",
    {},
    html("th", { scope: "row" }, html("a", { href: `#${new URLSearchParams({ grid })}`, "data-key": grid }, grid)),
    html("td", {}, badge(severity, condition)),
    html("td", { class: "news" }, news),
    figure("Devices", whole(devices)),
    figure("Fit", ratio(fit_ratio)),
    figure("Last switching", last_change_s === null ? "–" : instant(1000 * last_change_s)),
  );
}
