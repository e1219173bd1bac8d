// The header, which takes the colour of the worst chain, and the bar above the map.

import { byId, count, html, show, write } from "./dom.js";
import { heldFaults } from "./faults.js";
import { state } from "./model.js";
import { button, open, whyNoChange, whyNoFailure } from "./panel.js";
import { failures, replay } from "./replay.js";

const TROUBLES = { down: "✕", unknown: "?", degraded: "▲" }; // the worst first

/** `stale` says why what the page shows may be out of date, if it may. */
export function showHeader(chains, stale) {
  const inState = (name) => chains.filter(({ now }) => now.state === name).length;
  const troubles = Object.keys(TROUBLES).filter(inState);
  const counts = troubles.map((name) => `${TROUBLES[name]} ${inState(name)} ${name}`);
  const up = `${chains.length - inState("down") - inState("unknown")} of ${count(chains.length, "chain")} up`;
  write(byId("summary"), stale ? `▲ Routes may be out of date: ${stale}.` : summary(state.status, [...counts, up]));
  document.querySelector("header").dataset.state = stale ? "unknown" : (troubles[0] ?? "");
  document.body.classList.toggle("stale", Boolean(stale));
  document.title = counts.length ? `${counts[0]} · Backstop` : "Backstop";
  const nothingFailed = !Object.keys(state.lab.failed).length && "Nothing is broken.";
  for (const [id, whyNot] of [["add", whyNoChange()], ["repair-all", whyNoFailure() || nothingFailed]]) {
    Object.assign(byId(id), { disabled: Boolean(whyNot), title: whyNot || "" });
  }
  const limit = !state.mayChange ? "View only: open the address that the controller printed to change things." : state.lab.reason && `Nothing can be failed from here: ${state.lab.reason}.`;
  write(byId("read-only"), (state.status && limit) || "");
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
  show(byId("faults"), [title, heldFaults(), failures.length > 0 && button("Step through the failure", () => replay(failures.at(-1)))]);
}
