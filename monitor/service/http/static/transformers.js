// An area's transformers, from which the operator picks the one to draw.

import { badge, byId, html, redraw } from "./dom.js";
import { counted, whole } from "./wording.js";

/** The daemon lists the meters that are on no transformer under an empty name. */
const transformerName = (name) => name || "Not placed";

export function showTransformers(listing, shown, pick) {
  byId("area").hidden = !listing;
  if (!listing) return;
  const { found, transformers } = listing;
  redraw(byId("transformers"), [transformers, shown], () => transformers.map((one) => entry(one, shown, pick)));
  let note = found > transformers.length ? `${transformers.length} of ${whole(found)}. Find the others by name.` : "";
  if (!found) note = "No transformer or meter has that in its name.";
  byId("unlisted-transformers").textContent = note;
}

function entry({ transformer, meters, phases, doubtful, concerned }, shown, pick) {
  const facts = [counted(meters, "meter", "meters"), phases, doubtful && `${whole(doubtful)} in doubt`];
  return html(
    "button",
    { "data-key": transformer, "aria-pressed": transformer === shown, click: () => pick(transformer) },
    html("strong", {}, transformerName(transformer)),
    html("span", { class: "quiet" }, facts.filter(Boolean).join(" · ")),
    concerned && badge("warning", "incident"),
  );
}
