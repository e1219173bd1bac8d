// Stepping through a failure afterwards. The steps are the controller's own record of it.

import { get } from "./api.js";
import { count, html, milliseconds } from "./dom.js";
import { changed, drawn, inWords, named, state } from "./model.js";
import { button, buttons, note, open } from "./panel.js";

const TITLES = {
  before: "Before",
  failure: "The failure",
  detour: "The detour",
  "no-detour": "No detour",
  "other-route": "The other route",
  move: "The move",
  plan: "The new plan",
  outcome: "Afterwards",
};

export const failureTitle = ({ elements }) => `Failure of ${elements.map(inWords).join(" and ")}`;

export function replay(failure) {
  const go = (change) => () => {
    Object.assign(view, change);
    changed();
  };
  const view = {
    title: failureTitle(failure),
    at: 0,
    async refresh() {
      // Another controller numbers its failures from 1 again.
      if (!state.failures.some(({ id, time }) => id === failure.id && time === failure.time)) throw new Error("it is no longer kept");
      view.hit = named(await get(`failures/${failure.id}`));
      view.name ??= view.hit.has(state.chosen) ? state.chosen : [...view.hit.keys()][0];
    },
    overlay() {
      const step = view.hit?.get(view.name)?.[view.at];
      if (!step) return null;
      const down = new Set(step.down);
      const now = step.routes.length ? step : { path: step.path, instances: step.instances };
      const title = `Replay of ${view.name}, step ${view.at + 1}: ${TITLES[step.kind].toLowerCase()}`;
      return { title, down, plan: step.plan, chain: drawn(view.name, now, step.plan, down) };
    },
    body() {
      if (!view.hit) return note(view.unread ? `Cannot be read: ${view.unread}.` : "Reading…");
      const steps = view.hit.get(view.name);
      if (!steps) return note("No chain's traffic was crossing it.");
      // The other steps are states that lasted, and their times would read as delays.
      const since = ({ kind, time }) => ["failure", "move", "plan"].includes(kind) && html("small", {}, ` +${milliseconds((time - failure.time) * 1000)}`);
      const item = (step, at) =>
        html("li", {}, html("button", { type: "button", "aria-pressed": String(at === view.at), onclick: go({ at }) }, html("b", {}, `${TITLES[step.kind]}. `), step.text, since(step)));
      const choice = (name) => html("button", { type: "button", class: "link", "aria-pressed": String(name === view.name), onclick: go({ name, at: 0 }) }, name);
      return [
        buttons(
          button("‹ Back", go({ at: view.at - 1 }), view.at === 0 && "This is the first step."),
          button("Next ›", go({ at: view.at + 1 }), view.at >= steps.length - 1 && "This is the last step.", { class: "action main" }),
        ),
        html("ol", { class: "steps" }, steps.map(item)),
        note(`It hit ${count(view.hit.size, "chain")}: `, html("span", { class: "list" }, [...view.hit.keys()].map(choice))),
      ];
    },
  };
  open(view);
}
