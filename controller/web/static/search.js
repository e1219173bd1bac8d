// Finding any chain or element by a few letters of its name.

import { byId, html, show } from "./dom.js";
import { inspect } from "./inspector.js";
import { changed, hostName, hosts, inWords, named, parts, state } from "./model.js";
import { note } from "./panel.js";

const MOST = 12;

export function matches(text) {
  const words = state.search.toLowerCase().split(/[\s,:]+/);
  return words.every((word) => text.toLowerCase().includes(word));
}

function everything() {
  const all = (kind, things) => [...named(things).keys()].map((name) => `${kind}:${name}`);
  const servers = [...named(state.topology?.nodes)].filter(([, { cpu }]) => cpu > 0).map(([name]) => `server:${name}`);
  return [
    ...all("chain", state.status?.chains),
    ...all("switch", state.topology?.nodes),
    ...hosts().map(({ mac }) => `host:${mac}`),
    ...servers,
    ...all("link", state.topology?.links),
    ...all("instance", state.plan?.instances),
    ...all("region", state.topology?.regions),
    ...(state.status ? ["controller"] : []),
  ];
}

/** Matching elements, with those of exactly that name first. A host is also found by its addresses. */
function found() {
  const addresses = new Map(hosts().map((host) => [`host:${host.mac}`, [host.mac, host.ipv4, ...(host.addresses ?? [])]]));
  const wanted = state.search.toLowerCase();
  const isExact = (element) => [inWords(element), parts(element)[1], inWords(element).replace(/^host /, ""), ...(addresses.get(element) ?? [])].some((name) => name?.toLowerCase() === wanted);
  const elements = everything().filter((element) => matches(`${inWords(element)} ${addresses.get(element) ?? ""}`));
  return [...elements.filter(isExact), ...elements.filter((element) => !isExact(element))];
}

function results() {
  const elements = found();
  const item = (element) => html("li", {}, html("button", { type: "button", onclick: () => inspect(element) }, inWords(element)));
  if (!elements.length) return note("Nothing has that name.");
  return [html("ul", { class: "results" }, elements.slice(0, MOST).map(item)), elements.length > MOST && note(`${elements.length - MOST} more. Type more of the name.`)];
}

export function startSearch() {
  const box = byId("search");
  box.addEventListener("input", () => {
    state.search = box.value.trim();
    state.view = state.search ? { key: "search", title: "Search", body: results } : null;
    changed();
  });
  box.addEventListener("keydown", ({ key }) => key === "Enter" && state.search && found().length && inspect(found()[0]));
}

/** What the forms offer as a chain's end, and as a failure to imagine. */
export function showSuggestions() {
  const options = (values) => values.map((value) => html("option", { value }));
  show(byId("ends"), options([...hosts().filter((host) => host.name || host.ipv4).map(hostName), ...named(state.topology?.nodes).keys()]));
  show(byId("failures"), options(everything().filter((element) => ["link", "switch", "server"].includes(parts(element)[0]))));
}
