// What all changes share: a preview that goes when it is out of date, conflicts, and confirming.

import { pathOf, request } from "./api.js";
import { count, html } from "./dom.js";
import { broken, changed, inWords, named, networkVersion, planned, state } from "./model.js";
import { attempt, button, buttons, close, facts, form, note, open, section, warnings, whyNoChange } from "./panel.js";

const CONFLICT = 412;
const HOW_TO_CONFIRM = / \(--yes, or \?confirm=true\)$/;

export const unusable = () => new Set([...broken(), ...state.status.drained]);
export const items = (text) => text.split(",").map((item) => item.trim()).filter(Boolean);
export const matchText = (match) => [...named(match)].map(([key, value]) => `${key}=${value}`).join(", ");

/** `KEY=VALUE` items as an object. `label` names the field in an error. */
export function readMatch(label, texts) {
  const pairs = texts.map((item) => item.split("=").map((side) => side.trim()));
  if (pairs.some((pair) => pair.length !== 2)) throw new Error(`${label}: expected KEY=VALUE, such as dst_port=443`);
  const twice = pairs.find(([key], at) => pairs.findIndex(([other]) => other === key) < at);
  if (twice) throw new Error(`${label}: ${twice[0]} is given twice; give it once`);
  return Object.fromEntries(pairs);
}

const whyNotNow = (view) => whyNoChange() || (view.busy && "Waiting for the controller.");
const overlayOf = (chain) => chain && { title: `Preview of ${chain.name}: nothing has changed yet`, chain };

/** The chains that a previewed plan moves, but for the one that is being changed. */
const moves = (plan, chains, avoided, except) =>
  chains
    .filter(({ name }) => name !== except)
    .map(({ name, now }) => [now, planned(name, plan, avoided)])
    .filter(([before, { now }]) => String([before.path, before.instances]) !== String([now.path, now.instances]))
    .map(([, chain]) => chain);

/** A dry run's answer. `first` are facts to put before the others. */
function previewOf({ plan, effects }, chains, avoided, except, first = []) {
  const onlyIn = (a, b) => [...named(a?.instances)].filter(([name, { node }]) => named(b?.instances).get(name)?.node !== node).map(([name, { node }]) => `${name} at ${node}`);
  const moved = moves(plan, chains, avoided, except);
  const texts = (isGain) => effects.filter(({ kind }) => (kind === "starts-covering") === isGain).map(({ text }) => text);
  return section(
    "Preview",
    warnings(texts(false)),
    texts(true).map((text) => note(text)),
    facts(
      ...first,
      ["Starts", onlyIn(plan, state.plan).join(", ")],
      ["Stops", onlyIn(state.plan, plan).join(", ")],
      ["Cores", `${state.plan?.cost.cpu ?? 0} → ${plan.cost.cpu}`],
      ["Moves", moved.length ? count(moved.length, "chain") : except ? "no other chain" : "no chain"],
      ...moved.map(({ name, now }) => [name, now.path.join(" › ") || "no route"]),
    ),
  );
}

/**
 * The form that adds a chain or a function, or with a `name` edits one. `kind` says how:
 *   noun, known()              "chain" or "function", and all of them as the API has them now
 *   fields(definition, isNew)  the form's fields
 *   written(base, values)      the definition that the form's values make of the one that was read
 *   describe(preview)          facts about a dry run's answer, which also has the `body` that was sent
 */
export function edit(kind, name, start = {}) {
  const isChain = kind.noun === "chain";
  const situation = () => JSON.stringify([view.typed, view.base.etag, networkVersion()]);
  const preview = () => view.preview?.situation === situation() && view.preview;
  const view = {
    title: name === null ? `Add a ${kind.noun}` : `Edit ${name}`,
    draft: JSON.stringify([kind.noun, name, start]),
    isEdit: true,
    typed: {},
    base: kind.known().get(name) ?? { definition: start }, // what the typed changes apply to
    overlay: () => isChain && preview() && overlayOf(planned(view.preview.body.name, view.preview.plan, unusable(), view.preview.body)),
    body(chains) {
      const mustConfirm = view.unconfirmed === JSON.stringify(view.typed);
      return [
        view.isConflict && conflict(),
        form(
          submit,
          kind.fields(view.base.definition, name === null),
          buttons(
            button("Preview", null, whyNotNow(view), { type: "submit", value: "preview" }),
            button(view.base.etag ? "Save" : "Add", null, whyNotNow(view), { type: "submit", value: "apply", class: "action main" }),
            mustConfirm && button("Save anyway", null, whyNotNow(view), { type: "submit", value: "confirm", class: "action danger" }),
            button("Discard", () => close(view)),
          ),
        ),
        preview() && previewOf(view.preview, chains, unusable(), isChain ? view.preview.body.name : null, kind.describe(view.preview)),
        view.preview && !preview() && note("The form or the network has changed since the preview."),
      ];
    },
  };

  function conflict() {
    const [was, now] = [view.base.definition, kind.known().get(name)];
    const goOn = () => {
      Object.assign(view, { base: now ?? { definition: was }, isConflict: false, problem: null });
      changed();
    };
    const shown = (value) => JSON.stringify(value) ?? "not set";
    const differing = Object.keys({ ...was, ...now?.definition }).filter((key) => now && shown(was[key]) !== shown(now.definition[key]));
    return html(
      "div",
      { class: "conflict" },
      note(`Somebody else has ${now ? "changed" : "removed"} it. What you typed is kept below.`),
      facts(...differing.map((key) => [key, `${shown(was[key])} → ${shown(now.definition[key])}`])),
      buttons(button(now ? "Put my changes on top of theirs" : "Start to add it again", goOn)),
    );
  }

  function submit(values, pressed) {
    const [asked, typed, { definition, etag }] = [situation(), JSON.stringify(view.typed), view.base];
    view.preview = view.unconfirmed = null;
    attempt(view, async () => {
      const body = { ...kind.written(definition, values), name: name ?? values.name };
      const [method, path] = etag ? ["PUT", pathOf(kind.noun, name)] : ["POST", `${kind.noun}s`];
      const query = { preview: "?dry_run=true", apply: "", confirm: "?confirm=true" }[pressed];
      const answer = await request(method, path + query, body, etag).catch((error) => {
        view.isConflict = error.status === CONFLICT;
        if (HOW_TO_CONFIRM.test(error.message)) view.unconfirmed = typed;
        throw new Error(error.message.replace(HOW_TO_CONFIRM, ""));
      });
      if (pressed === "preview") return (view.preview = { ...answer, body, situation: asked });
      if (isChain) state.chosen = body.name;
      close(view);
    });
  }

  open(view);
}

/** A view that previews a request, again whenever the network changes, and sends it when its button is pressed. */
function confirmChange({ title, label, method, path, body, etag, avoided = unusable, except }) {
  const apply = () => attempt(view, () => request(method, path, body, etag).then(() => close(view)));
  const preview = () => view.asked === networkVersion() && view.preview;
  const view = {
    title,
    async refresh() {
      if (view.busy || view.asked === networkVersion()) return;
      Object.assign(view, { asked: networkVersion(), preview: null });
      await attempt(view, async () => (view.preview = await request(method, `${path}?dry_run=true`, body, etag)));
    },
    overlay(chains) {
      const moved = preview() ? moves(view.preview.plan, chains, avoided(), except) : [];
      return overlayOf(moved.find(({ name }) => name === state.chosen) ?? moved[0]);
    },
    body: (chains) => [
      buttons(button(label, apply, whyNotNow(view), { class: "action main" }), button("Cancel", () => close(view))),
      preview() ? previewOf(view.preview, chains, avoided(), except) : !view.problem && note("Planning…"),
    ],
  };
  open(view);
}

export function remove({ noun, known }, name) {
  const except = noun === "chain" ? name : null;
  confirmChange({ title: `Remove ${name}`, label: "Remove", method: "DELETE", path: pathOf(noun, name), etag: known().get(name).etag, except });
}

/** Drain an element or, if not `on`, let it be used again. */
export function drain(element, on) {
  const label = on ? "Drain" : "Undrain";
  const avoided = () => new Set([...broken(), ...state.status.drained.filter((other) => other !== element), ...(on ? [element] : [])]);
  confirmChange({ title: `${label} ${inWords(element)}`, label, method: "POST", path: label.toLowerCase(), body: { element }, avoided });
}
