// How buses and lines are drawn. Each distinction has a shape or a word, and colour only repeats it.

import { html, svg } from "./dom.js";

/** By the field of an event that lists such lines. */
export const SIGNS = { opened: "M-4-4 4 4M4-4-4 4", closed: "M-5 0h10M0-5v10", changed: "M-4 3h8L0-4z" };
const at = ([x, y]) => `translate(${x} ${y})`;

export function busSymbol({ hidden, phase, root, trouble, concerned }, point, name) {
  const classes = ["bus", hidden && "junction", phase && `phase-${phase}`, trouble && "troubled"];
  return svg(
    "g",
    { class: classes.filter(Boolean).join(" "), transform: at(point) },
    svg("circle", { class: "reach", r: 13 }),
    concerned && svg("circle", { class: "concerned", r: phase || root ? 12 : 9 }),
    root
      ? svg("rect", { class: "body", x: -7, y: -7, width: 14, height: 14 })
      : svg("circle", { class: "body", r: phase ? 8 : 4.5 }),
    phase && svg("text", { class: "letter", y: 4 }, phase),
    name && svg("text", { class: "name", y: -15 }, name),
    trouble && svg("text", { class: "word", y: -28 }, trouble),
  );
}

/** `mark` is what an incident did to it. An `absent` line is not in the model. */
export function lineSymbol({ certain, absent, transformer, mark }, { path, middle }) {
  const classes = ["line", absent ? "absent" : !certain && "uncertain", mark];
  const ring = (cx, r) => svg("circle", { cx, r });
  return svg(
    "g",
    { class: classes.filter(Boolean).join(" ") },
    svg("path", { class: "reach", d: path }),
    svg("path", { class: "wire", d: path }),
    transformer && svg("g", { class: "windings", transform: at(middle) }, ring(-4, 7), ring(4, 7)),
    mark && svg("g", { class: "mark", transform: at(middle) }, ring(0, 9), svg("path", { d: SIGNS[mark] })),
  );
}

export function legend() {
  const bus = (facts) => busSymbol(facts, [20, 13]);
  const line = (facts) => lineSymbol({ certain: true, ...facts }, { path: "M2 13h36", middle: [20, 13] });
  return Object.entries({
    supply: bus({ root: true }),
    meter: bus({}),
    "hidden junction": bus({ hidden: true }),
    phase: bus({ phase: "a" }),
    "in the incident": bus({ concerned: true }),
    uncertain: line({ certain: false }),
    transformer: line({ transformer: true }),
    opened: line({ mark: "opened", absent: true }),
    closed: line({ mark: "closed" }),
    "ohms changed": line({ mark: "changed" }),
  }).map(([meaning, symbol]) =>
    html("span", {}, svg("svg", { class: "drawing", width: 40, height: 26 }, symbol), meaning),
  );
}
