// Stepping through a failure afterwards. It is over in a moment, so the page keeps what it saw before and after.

import { get } from "./api.js";
import { count, html, milliseconds } from "./dom.js";
import { changed, drawn, elementsOf, inWords, named, state } from "./model.js";
import { button, buttons, note, open, refresh } from "./panel.js";

const KEPT = 30; // moments, and failures
const TOGETHER_SECONDS = 1.5; // a dead switch is reported link by link
const moments = []; // the status and plan lately, oldest first
export const failures = []; // {time, elements, lossy, events, before, after, repaired}

/** Call with each new status, once the plan that goes with it has arrived. */
export function remember(status, plan) {
  const last = moments.at(-1);
  if (last?.status.last_event > status.last_event) moments.length = 0; // another controller
  if (!plan || (last?.status.last_event === status.last_event && last.plan === plan)) return;
  moments.push({ status, plan });
  moments.splice(0, moments.length - KEPT);
  const failure = failures.at(-1);
  const stillDown = failure && [...status.down, ...(status.lossy ?? [])].some((element) => failure.elements.has(element));
  if (failure && !failure.repaired && failure.after.length < KEPT && stillDown) failure.after.push({ status, plan });
}

/** Call with each event. Returns the failure that it begins, if it does. */
export function record(event) {
  const failure = failures.at(-1);
  if (failure && event.time <= failure.events.at(-1).time && event.id <= failure.events.at(-1).id) return null; // sent again
  const begins = ["down", "lossy"].includes(event.kind) && event.element;
  if (begins && (!failure || failure.repaired || event.time - failure.time > TOGETHER_SECONDS)) {
    const isBefore = ({ status }) => status.last_event < event.id && !status.down.includes(event.element);
    const before = moments.findLast(isBefore);
    if (!before) return null; // it happened before this page was opened
    const after = moments.slice(moments.indexOf(before) + 1);
    failures.push({ time: event.time, elements: new Set([event.element]), lossy: event.kind === "lossy", events: [event], before, after });
    failures.splice(0, failures.length - KEPT);
    return failures.at(-1);
  }
  if (!failure || failure.repaired) return null;
  if (begins) failure.elements.add(event.element);
  failure.repaired = event.kind === "up" && event.element === rootCause(failure);
  if (["down", "lossy", "failover", "plan"].includes(event.kind)) failure.events.push(event);
  return null;
}

/** A dead switch or server, rather than the links and instances that went with it. */
function rootCause({ elements }) {
  const all = [...elements];
  return all.find((element) => element.startsWith("switch:")) ?? all.find((element) => element.startsWith("server:")) ?? all[0];
}

/** The chains whose traffic was crossing what failed. */
function affected({ before: { status, plan }, elements }) {
  const hit = ([name, now]) => {
    const { route } = drawn(name, now, plan, new Set());
    return route && elementsOf(route, plan).some((element) => elements.has(element));
  };
  return [...named(status.chains)].filter(hit).map(([name]) => name);
}

/** What happened to one chain, as steps of a title, a sentence, and what the map shows. */
function stepsOf(failure, name, detours) {
  const { before, events } = failure;
  const stateIn = ({ status }) => named(status.chains).get(name);
  const down = new Set([...before.status.down, ...failure.elements]);
  const step = (title, text, now, plan, failed = down) => ({ title, text, down: failed, chain: drawn(name, now, plan, failed) });
  const since = (time) => milliseconds((time - failure.time) * 1000);
  const was = stateIn(before);
  const steps = [
    step("Before", `${name} runs on ${was.path.join(" › ")}.`, was, before.plan, new Set(before.status.down)),
    step("The cut", `The controller hears that ${inWords(rootCause(failure))} ${failure.lossy ? "loses packets" : "is down"}.`, was, before.plan),
  ];
  const move = events.find((event) => event.kind === "failover" && event.chains.includes(name));
  const after = failure.after.filter(stateIn);
  const detour = detours.get(name);
  if (detour?.delivered) {
    steps.push(step("The detour", `The switches turn the traffic by themselves, along ${detour.path.join(" › ")}.`, detour, before.plan));
  } else if (detour) {
    const why = detour.error ? `Its path is not known: ${detour.error}.` : "The switches have no way round by themselves.";
    steps.push(step("The detour", why, { path: [], instances: [] }, before.plan));
  }
  const hasMoved = (now) => now.route !== null && String([now.path, now.instances]) !== String([was.path, was.instances]);
  const moved = after.map(stateIn).find(hasMoved);
  if (moved) {
    const when = move ? ` The switches confirm it ${milliseconds((move.confirmed - move.notified) * 1000)} after the notice.` : "";
    const plan = [before, ...after].find((moment) => drawn(name, moved, moment.plan, down).route)?.plan ?? before.plan;
    steps.push(step("The move to the backup", `The controller moves both directions to ${moved.path.join(" › ")}.${when}`, moved, plan));
  }
  const last = after.at(-1);
  const replanned = events.findLast((event) => event.kind === "plan");
  if (last && stateIn(last).state === "down") {
    steps.push(step("Down", `${name} does not deliver: ${stateIn(last).reason}.`, stateIn(last), last.plan));
  } else if (last && replanned && last.plan !== before.plan) {
    const [old, fresh] = [drawn(name, was, before.plan, down), drawn(name, stateIn(last), last.plan, down)];
    const known = new Set(old.stages.flat().map((instance) => instance.name));
    const added = fresh.stages.flat().filter((instance) => !known.has(instance.name)).map((instance) => `${instance.name} at ${instance.node}`);
    const rerouted = JSON.stringify(old.plan.routes) !== JSON.stringify(fresh.plan?.routes);
    const [title, what] = added.length ? ["The new standby", `starts ${added.join(", ")}`] : rerouted ? ["The new backup", "reserves a new backup route"] : ["Afterwards", "adds nothing to this chain"];
    steps.push(step(title, `After ${since(replanned.time)} a new plan ${what}. ${name} is ${stateIn(last).state}.`, stateIn(last), last.plan));
  } else if (last && moved) {
    steps.push(step("Afterwards", `No new standby was started. ${name} is ${stateIn(last).state}.`, stateIn(last), last.plan));
  }
  return steps;
}

/** The server works a detour out from the plan of that moment, since it is too short for a poll to see. */
function fetchDetour({ before: { status }, elements }, name) {
  const query = new URLSearchParams({ chain: name, generation: status.generation, route: named(status.chains).get(name).route });
  for (const element of status.down) query.append("known", element);
  for (const element of elements) query.append("failed", element);
  return get(`detour?${query}`).catch((error) => ({ error: error.message }));
}

export function replay(failure) {
  const names = affected(failure);
  const detours = new Map();
  // The switches react to a dead port. They do not notice a link that only loses packets.
  const switchesActed = !failure.lossy && failure.before.status.recovery === "in-switch";
  const go = (change) => () => {
    Object.assign(view, change);
    refresh();
    changed();
  };
  const view = {
    title: `Failure of ${inWords(rootCause(failure))}`,
    name: names.includes(state.chosen) ? state.chosen : names[0],
    at: 0,
    async refresh() {
      const { name } = view;
      if (names.length && switchesActed && !detours.has(name)) detours.set(name, await fetchDetour(failure, name));
    },
    overlay() {
      const step = names.length > 0 && stepsOf(failure, view.name, detours)[view.at];
      return step && { ...step, title: `Replay of ${view.name}, step ${view.at + 1}: ${step.title.toLowerCase()}` };
    },
    body() {
      if (!names.length) return note("No chain's traffic was crossing it.");
      if (switchesActed && !detours.has(view.name)) return note("Working out the detour…");
      const steps = stepsOf(failure, view.name, detours);
      const item = ({ title, text }, at) =>
        html("li", {}, html("button", { type: "button", "aria-pressed": String(at === view.at), onclick: go({ at }) }, html("b", {}, `${title}. `), text));
      const choice = (name) => html("button", { type: "button", class: "link", "aria-pressed": String(name === view.name), onclick: go({ name, at: 0 }) }, name);
      return [
        buttons(
          button("‹ Back", go({ at: view.at - 1 }), view.at === 0 && "This is the first step."),
          button("Next ›", go({ at: view.at + 1 }), view.at >= steps.length - 1 && "This is the last step.", { class: "action main", "data-first": "" }),
        ),
        html("ol", { class: "steps" }, steps.map(item)),
        note(`It hit ${count(names.length, "chain")}: `, html("span", { class: "list" }, names.map(choice))),
      ];
    },
  };
  open(view);
}
