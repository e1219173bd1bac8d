// The list of chains, and the words for one chain that the panel uses too.

import { byId, count, html, show } from "./dom.js";
import { percent, state } from "./model.js";

const MARKS = { protected: "✓", unprotected: "○", degraded: "▲", unknown: "?", stale: "?", down: "✕" };

export const stateOf = (now) => html("span", { class: `state ${now.state}` }, `${MARKS[now.state] ?? ""} ${now.state}`);

export const confirmed = ({ confirmed_ms_ago: ms }) => (typeof ms === "number" ? `confirmed ${(ms / 1000).toFixed(1)} s ago` : "not confirmed");

export const lost = ({ loss }) => typeof loss === "number" && `${Number((loss * 100).toPrecision(2))} % lost`;

export const promised = ({ availability, availability_exact: exact }) =>
  availability === null ? "availability not known" : `${exact === false ? "≥ " : ""}${percent(availability)} available`;

let wereDown = [];

export function showChains(chains, choose) {
  const cards = chains.map((chain) => html("li", {}, card(chain, choose)));
  const none = state.search ? "No chain matches." : "No chains yet.";
  show(byId("chains"), cards.length ? cards : [html("li", { class: "empty" }, none)]);
  // Chains that are down come first, and a list that is scrolled would hide them.
  const down = chains.filter(({ now }) => now.state === "down").map(({ name }) => name);
  if (down.some((name) => !wereDown.includes(name))) byId("chains").scrollTop = 0;
  wereDown = down;
}

function card({ name, now, plan, definition }, choose) {
  const details = [
    now.routes && "hitless",
    confirmed(now),
    now.loss > 0 && lost(now),
    plan?.admitted && promised(plan),
    now.failovers > 0 && count(now.failovers, "failover"),
  ];
  return html(
    "button",
    { type: "button", class: "chain", "data-key": name, "aria-pressed": String(name === state.chosen), onclick: () => choose(name) },
    html(
      "span",
      { class: "head" },
      html("span", { class: "name" }, name),
      definition && html("span", { class: "detail" }, `${definition.from} → ${definition.to}`),
      stateOf(now),
    ),
    now.reason && html("span", { class: "reason" }, now.reason),
    !["down", "stale"].includes(now.state) && html("span", { class: "detail" }, details.filter(Boolean).join(" · ")),
    now.warnings.map((text) => html("span", { class: "detail degraded" }, `▲ ${text}`)),
  );
}

/** A chain's instances, stage by stage. With `pick`, each is a button. */
export function stageChips(stages, pick) {
  const chip = ({ name, node, role }) =>
    html(
      pick ? "button" : "span",
      { class: `instance ${role}`, title: role, onclick: pick && (() => pick(`instance:${name}`)) },
      role === "failed" && "✕ ",
      `${name} at ${node}`,
    );
  return stages.length > 0 && html("span", { class: "stages" }, stages.map((stage, index) => [index > 0 && "→", stage.map(chip)]));
}
