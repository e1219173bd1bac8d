// The live page. It polls the API into `state` (model.js), and draws the whole page again after each change.

import { get, poll, streamEvents, takeToken, Unanswered } from "./api.js";
import { showChains } from "./chains.js";
import { byId } from "./dom.js";
import { edit } from "./editing.js";
import { inject } from "./faults.js";
import { CHAIN } from "./forms.js";
import { showFunctions } from "./functions.js";
import { showHeader, showMapBar } from "./header.js";
import { inspect } from "./inspector.js";
import { NetworkMap } from "./map.js";
import { broken, chains, changed, named, state } from "./model.js";
import { open, refresh, showPanel } from "./panel.js";
import { matches, showSuggestions, startSearch } from "./search.js";
import { Timeline } from "./timeline.js";
import { tracePacket } from "./tracer.js";
import { Traffic } from "./traffic.js";

const LATE_MS = 5000;
const PANEL_MS = 2000;
const FORGET_SECONDS = 30;
const OVERLAP_SECONDS = 4; // probes are reported a little late

const map = new NetworkMap(inspect);
const traffic = new Traffic();
const timeline = new Timeline();
let reported = null; // the status as the server gave it
let newer = []; // events that it may not reflect yet
let fetchedFor = null; // what the status said when the plan was last fetched
let probedUntil = 0;
let trouble = null; // why the last poll failed
let heardAt = Date.now(); // when the status was last known to be fresh
let failuresUpTo = null; // the last event when the failures were fetched
let renderDue = false;

function render() {
  renderDue = false;
  const age = Date.now() - heardAt;
  const why = "controller" in state.lab.failed ? "the lab has cut the controller off" : (trouble ?? (age > LATE_MS && "the controller is slow to answer"));
  state.stale = why ? { why, seconds: Math.round(age / 1000) } : null;
  const all = chains();
  const known = all.some(({ name }) => name === state.chosen);
  state.chosen ??= all[0]?.name ?? null;
  showHeader(all);
  const overlay = state.view?.overlay?.(all);
  showMapBar(overlay);
  const isFound = ({ name, now, definition }) => matches(`chain ${name} ${now.state} ${definition?.from} ${definition?.to}`);
  showChains(all.filter(isFound), (name) => inspect(`chain:${name}`));
  showPanel(all);
  const chosen = overlay ? overlay.chain : known ? all.find(({ name }) => name === state.chosen) : all[0];
  map.show(overlay ? [] : all, chosen, overlay?.down ?? broken(), overlay?.focus ?? state.view?.element, overlay?.plan ?? state.plan);
}

/** Events arrive sooner than the status, so a failure is shown from them until the status has caught up. */
function applyEvents() {
  if (!reported) return;
  newer = newer.filter(({ id }) => id > reported.last_event);
  const [down, states] = [new Set(reported.down), named(reported.chains)];
  for (const { kind, element, chain, state: now, reason } of newer) {
    if (kind === "down") down.add(element);
    if (kind === "up") down.delete(element);
    if (kind === "state" && states.has(chain)) states.set(chain, { ...states.get(chain), state: now, reason });
  }
  state.status = { ...reported, down: [...down], chains: Object.fromEntries(states) };
  changed();
}

async function followController() {
  const chosen = state.chosen;
  try {
    const status = (reported = await get("status"));
    trouble = null;
    if (!("controller" in state.lab.failed)) heardAt = Date.now();
    if (state.chosen === chosen && !named(status.chains).has(chosen)) state.chosen = null;
    applyEvents(); // before the plan is fetched, which may be large
    traffic.addCounters(status.chains);
    const version = JSON.stringify([status.role, status.ready, status.generation, state.mayChange, Object.keys(status.chains)]);
    if (version !== fetchedFor) await checkToken();
    if (status.role === "leader" && (version !== fetchedFor || !status.ready)) {
      const plan = status.ready ? get("plan") : null;
      const rest = [get("chains").then(named), get("functions").then(named)];
      [state.topology, state.plan, state.definitions, state.functions] = await Promise.all([get("topology"), plan, ...rest]);
      showSuggestions();
    }
    fetchedFor = version;
    if (status.role === "leader" && status.last_event !== failuresUpTo) {
      timeline.addFailures((state.failures = await get("failures")));
      failuresUpTo = status.last_event;
    }
  } catch (error) {
    if (!(error instanceof Unanswered)) throw error; // a fault of the page is not the controller's
    trouble = error.message;
    [fetchedFor, failuresUpTo, newer] = [null, null, []]; // the next to answer may be another controller
  }
  changed();
}

async function checkToken() {
  takeToken();
  state.mayChange = (await get("access").catch(() => ({}))).may_change ?? false;
  changed();
}

async function followLab() {
  state.lab = await get("lab").catch(() => ({ attached: false, reason: "the server does not answer", failed: {} }));
  const query = new URLSearchParams({ after: probedUntil, chain: state.chosen ?? "" });
  const probes = state.lab.attached && state.plan ? await get(`lab/traffic?${query}`).catch(() => null) : null;
  if (probes) {
    probedUntil = probes.now - OVERLAP_SECONDS;
    traffic.addProbes(probes);
    timeline.addOutages(probes);
  } else if (traffic.now() - probedUntil > FORGET_SECONDS) {
    traffic.probes.clear();
  }
  traffic.show();
  changed();
}

addEventListener("state", () => {
  if (!renderDue) setTimeout(render);
  renderDue = true;
});
addEventListener("hashchange", checkToken);
addEventListener("keydown", (event) => {
  if (event.key === "Escape") open(null);
  if (event.key === "/" && !event.target.matches("input, textarea")) {
    event.preventDefault();
    byId("search").focus();
  }
});
byId("add").addEventListener("click", () => edit(CHAIN, null));
byId("functions").addEventListener("click", showFunctions);
byId("trace-packet").addEventListener("click", () => tracePacket(state.definitions.get(state.chosen)?.definition));
byId("repair-all").addEventListener("click", () => inject("repair"));
byId("close").addEventListener("click", () => open(null));
takeToken();
startSearch();
poll(followController);
poll(followLab);
poll(refresh, PANEL_MS);
setInterval(changed, 1000); // even while no answer comes
streamEvents((event) => {
  timeline.addEvent(event);
  newer.push(event);
  applyEvents();
});
