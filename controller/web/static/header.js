// The header, which takes the colour of the worst chain, and the bar above the map.

import { byId, count, html, show, write } from "./dom.js";
import { drain } from "./editing.js";
import { heldFaults } from "./faults.js";
import { inWords, state } from "./model.js";
import { button, open, whyNoChange, whyNoFailure } from "./panel.js";
import { replay } from "./replay.js";

const TROUBLES = { down: "✕", unknown: "?", degraded: "▲" }; // the worst first

export function showHeader(chains) {
  const { stale } = state;
  const inState = (name) => chains.filter(({ now }) => now.state === name).length;
  const troubles = Object.keys(TROUBLES).filter(inState);
  const counts = troubles.map((name) => `${TROUBLES[name]} ${inState(name)} ${name}`);
  const up = `${chains.length - inState("down") - inState("unknown")} of ${count(chains.length, "chain")} up`;
  write(byId("summary"), stale ? `▲ Stale: all of this is ${stale.seconds} s out of date, because ${stale.why}.` : summary(state.status, [...counts, up]));
  document.querySelector("header").dataset.state = stale ? "unknown" : (troubles[0] ?? "");
  document.body.classList.toggle("stale", Boolean(stale));
  document.title = stale ? "Stale · Backstop" : counts.length ? `${counts[0]} · Backstop` : "Backstop";
  const nothingFailed = !Object.keys(state.lab.failed).length && "Nothing is broken.";
  for (const [id, whyNot] of [["add", whyNoChange()], ["repair-all", whyNoFailure() || nothingFailed]]) {
    Object.assign(byId(id), { disabled: Boolean(whyNot), title: whyNot || "" });
  }
  const limit = !state.mayChange ? "View only: open the address that the controller printed to change things." : state.lab.reason && `Nothing can be failed from here: ${state.lab.reason}.`;
  write(byId("read-only"), (state.status && !stale && limit) || "");
}

function summary(status, chainCounts) {
  if (!status) return "Connecting…";
  if (status.role === "standby") return "Standby controller";
  const switches = Object.values(status.switches);
  if (!switches.length) return "Waiting for a switch to connect";
  const connected = `${switches.filter((node) => node.connected).length} of ${count(switches.length, "switch", "switches")}`;
  if (!status.ready) return `Finding the network and planning: ${connected}, ${count(status.links, "link")}`;
  return [...chainCounts, connected, `${status.recovery} recovery`].join(" · ");
}

export function showMapBar(overlay) {
  byId("network").classList.toggle("overlaid", Boolean(overlay));
  if (overlay) return show(byId("faults"), [html("h2", {}, overlay.title), button("Back to live", () => open(null))]);
  const title = html("h2", {}, "Network", state.chosen && html("small", {}, `routes of ${state.chosen}`));
  const chip = (label, onclick, whyNot) => button(label, onclick, whyNot, { class: "chip", "data-key": label });
  const drains = (state.status?.drained ?? []).map((element) => chip(`${inWords(element)} is drained · undrain`, () => drain(element, false), whyNoChange()));
  const drafts = [...state.drafts.values()].filter((view) => view.isEdit && view !== state.view).map((view) => chip(`✎ ${view.title} · not saved`, () => open(view)));
  const latest = state.failures.at(-1);
  show(byId("faults"), [title, heldFaults(), drains, drafts, latest && button("Step through the failure", () => replay(latest))]);
}
