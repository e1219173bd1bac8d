// Adding, editing and removing chains, and draining. Each change can be previewed: a dry run, drawn on the map.

import { chainPath, request } from "./api.js";
import { promised, stageChips } from "./chains.js";
import { count, html } from "./dom.js";
import { broken, changed, inWords, named, planned, state } from "./model.js";
import { attempt, button, buttons, facts, field, form, note, open, section, whyNoChange } from "./panel.js";

const FIELDS = {
  from: ["From", { list: "ends", required: true, placeholder: "a switch, host, address or prefix" }],
  to: ["To", { list: "ends", required: true }],
  through: ["Through", {}],
  match: ["Match", { placeholder: "protocol=tcp, dst_port=80-443" }],
  bandwidth: ["Mbit/s", { placeholder: "1" }],
  max_delay: ["Delay limit, ms", {}],
  availability: ["Availability", { placeholder: "such as 0.999" }],
  priority: ["Priority", { placeholder: "0 to 100" }],
  protection: ["Protection", { placeholder: "standby or hitless" }],
};

export const matchText = (match) => [...named(match)].map(([key, value]) => `${key}=${value}`).join(", ");

const items = (text) => text.split(",").map((item) => item.trim()).filter(Boolean);
const asText = (key, value) => (key === "match" ? matchText(value) : Array.isArray(value) ? value.join(", ") : String(value ?? ""));

function fromText(key, text) {
  if (key === "through") return items(text);
  if (key !== "match") return text || undefined;
  const pairs = items(text).map((item) => item.split("=").map((side) => side.trim()));
  if (pairs.some((pair) => pair.length !== 2)) throw new Error("Match: expected KEY=VALUE, such as dst_port=443");
  return Object.fromEntries(pairs);
}

const unusable = () => new Set([...broken(), ...state.status.drained]);
const whyNotNow = (view) => whyNoChange() || (view.busy && "Waiting for the controller.");
const close = (view) => state.view === view && open(null);
const overlayOf = (chain) => chain && { title: `Preview of ${chain.name}: nothing has changed yet`, chain };

/** What a previewed plan does to the instances and to the chains, but for the one that is being changed. */
function effects(plan, chains, avoided, except) {
  const onlyIn = (a, b) => [...named(a?.instances)].filter(([name, { node }]) => named(b?.instances).get(name)?.node !== node).map(([name, { node }]) => `${name} at ${node}`);
  const moves = chains
    .filter(({ name }) => name !== except)
    .map(({ name, now }) => [now, planned(name, plan, avoided)])
    .filter(([before, { now }]) => String([before.path, before.instances]) !== String([now.path, now.instances]))
    .map(([, chain]) => chain);
  const summary = [
    ["Starts", onlyIn(plan, state.plan).join(", ")],
    ["Stops", onlyIn(state.plan, plan).join(", ")],
    ["Cores", `${state.plan?.cost.cpu ?? 0} → ${plan.cost.cpu}`],
    ["Moves", moves.length ? count(moves.length, "chain") : except ? "no other chain" : "no chain"],
    ...moves.map(({ name, now }) => [name, now.path.join(" › ") || "no route"]),
  ];
  return { moves, summary };
}

/** With no `name`, a new chain. Keys of `definition` that the form lacks are kept. */
export function editChain(name, definition = {}) {
  const view = {
    title: name === null ? "Add a chain" : `Edit ${name}`,
    overlay: () => overlayOf(view.preview?.chain),
    body(chains) {
      const functions = [...named(state.topology?.functions)].filter(([, { kind }]) => !["command", "container"].includes(kind)).map(([known]) => known);
      const input = ([key, [label, attributes]]) =>
        field(label, key, { ...attributes, value: asText(key, definition[key]), ...(key === "through" && { placeholder: functions.join(", ") }) });
      return [
        form(
          submit,
          forgetPreview,
          name === null && field("Name", "name", { required: true, "data-first": "" }),
          Object.entries(FIELDS).map(input),
          buttons(
            button("Preview", null, whyNotNow(view), { type: "submit", value: "preview" }),
            button(name === null ? "Add" : "Save", null, whyNotNow(view), { type: "submit", value: "apply", class: "action main" }),
          ),
        ),
        view.preview && section("Preview", describe(view.preview, chains)),
      ];
    },
  };

  function forgetPreview() {
    view.preview = null;
    changed();
  }

  function describe({ plan, chain }, chains) {
    if (!chain.plan?.admitted) return note(`It would be stored, but not run: ${chain.plan?.reason ?? "its hosts are not found yet"}.`);
    const promise = `${promised(chain.plan)}, ${chain.plan.delay_ms.toFixed(1)} ms`;
    return facts(["Route", chain.now.path.join(" › ")], ["Instances", stageChips(chain.stages)], ["Promise", promise], ...chain.plan.notes.map((text) => ["Note", text]), ...effects(plan, chains, unusable(), chain.name).summary);
  }

  function submit(values, pressed) {
    view.preview = null;
    attempt(view, async () => {
      const edited = Object.keys(FIELDS).filter((key) => name === null || values[key] !== asText(key, definition[key]));
      const body = { ...definition, name: name ?? values.name, ...Object.fromEntries(edited.map((key) => [key, fromText(key, values[key])])) };
      const [method, path] = name === null ? ["POST", "chains"] : ["PUT", chainPath(name)];
      const { plan } = await request(method, pressed === "apply" ? path : `${path}?dry_run=true`, body);
      if (pressed !== "apply") return (view.preview = { plan, chain: planned(body.name, plan, unusable()) });
      state.chosen = body.name;
      close(view);
    });
  }

  open(view);
}

/** A view that previews a request at once, and sends it for real when its button is pressed. */
function confirmChange({ title, label, method, path, body, avoided, except }) {
  const apply = () => attempt(view, () => request(method, path, body).then(() => close(view)));
  const view = {
    title,
    overlay(chains) {
      const moves = view.plan ? effects(view.plan, chains, avoided, except).moves : [];
      return overlayOf(moves.find(({ name }) => name === state.chosen) ?? moves[0]);
    },
    body: (chains) => [
      buttons(button(label, apply, whyNotNow(view), { class: "action main" }), button("Cancel", () => close(view))),
      view.plan ? section("Preview", facts(...effects(view.plan, chains, avoided, except).summary)) : view.busy && html("p", { class: "note" }, "Planning…"),
    ],
  };
  open(view);
  attempt(view, async () => (view.plan = (await request(method, `${path}?dry_run=true`, body)).plan));
}

export const removeChain = (name) =>
  confirmChange({ title: `Remove ${name}`, label: "Remove", method: "DELETE", path: chainPath(name), avoided: unusable(), except: name });

/** Drain an element or, if not `on`, let it be used again. */
export function drain(element, on) {
  const [avoided, label] = [unusable(), on ? "Drain" : "Undrain"];
  if (on) avoided.add(element);
  else if (!broken().has(element)) avoided.delete(element);
  confirmChange({ title: `${label} ${inWords(element)}`, label, method: "POST", path: label.toLowerCase(), body: { element }, avoided });
}
