// Failing and repairing things, through the lab or the agent.

import { request } from "./api.js";
import { byId, write } from "./dom.js";
import { changed, inWords, named, parts, state } from "./model.js";
import { button, whyNoFailure } from "./panel.js";

const PROBLEM_MS = 6000;
let problemTimer;

/** `action` is "fail" or "repair". A repair with no `spec` repairs everything. */
export async function inject(action, spec) {
  clearTimeout(problemTimer);
  write(byId("problem"), "");
  try {
    state.lab = await request("POST", `lab/${action}`, { spec });
  } catch (error) {
    write(byId("problem"), `Could not ${action}: ${error.message}`);
    problemTimer = setTimeout(() => write(byId("problem"), ""), PROBLEM_MS);
  }
  changed();
}

/** The ways to break an element, as pairs of a label and a SPEC. */
function failuresOf(element, chains) {
  const [kind, name] = parts(element);
  const ways = [["Fail", element]];
  if (kind === "link") ways.push(["Cut silently", `silent-link:${name}`], ["Lose 5 %", `loss:${name},5%`], ["Black hole", `blackhole:${name}`]);
  if (kind === "switch") ways.push(["Freeze", `freeze:${name}`], ["Delete rules", `rules:${name}`]);
  // A hang is named by chain and stage, so only an instance that is in use can be given one.
  const user = kind === "instance" && chains.find(({ now }) => now.instances.includes(name));
  if (user) ways.push(["Hang", `hang:${user.name},${user.now.instances.indexOf(name) + 1}`]);
  return ways;
}

/** The buttons that fail an element or, once it has failed, repair it. */
export function faultButtons(element, chains) {
  const ways = failuresOf(element, chains);
  const isMine = ([spec, elements]) => elements.includes(element) || ways.some(([, own]) => own === spec);
  const held = [...named(state.lab.failed)].filter(isMine).map(([spec]) => spec);
  if (held.length) return held.map((spec) => button(`Repair ${inWords(spec)}`, () => inject("repair", spec), whyNoFailure()));
  return ways.map(([label, spec]) => button(label, () => inject("fail", spec), whyNoFailure(), { class: "action danger" }));
}

/** One button for each failure that is being held, for the bar above the map. */
export const heldFaults = () =>
  Object.keys(state.lab.failed).map((spec) =>
    button(`✕ ${inWords(spec)} · repair`, () => inject("repair", spec), whyNoFailure(), { class: "chip fault", "data-key": spec }),
  );
