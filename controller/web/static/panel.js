// The side panel, and the parts that its views are built from.
//
// A view is an object with a `title` and `body(chains)`, which returns its elements. It may also have:
//   element          the element that the map marks as selected
//   refresh()        fetches its data; called on opening and then every two seconds
//   overlay(chains)  what the map shows in place of the live state: {title, chain, down, focus, plan}
//   draft, typed     if it has a form: a key under which it is kept once it is typed in, and what was typed

import { byId, html, show, write } from "./dom.js";
import { changed, state } from "./model.js";

const NO_TOKEN = "This needs the token: open the address that the controller printed.";
let opened = 0;

export function open(view) {
  state.view = view && Object.assign(state.drafts.get(view.draft) ?? view, { key: ++opened });
  state.search = byId("search").value = "";
  refresh();
  changed();
}

/** Be done with a view, and forget what was typed in it. */
export function close(view) {
  state.drafts.delete(view.draft);
  if (state.view === view) open(null);
  changed();
}

export async function refresh() {
  const { view } = state;
  if (!view?.refresh) return;
  view.unread = await view.refresh().then(() => null, (error) => error.message);
  changed();
}

export function showPanel(chains) {
  const { view } = state;
  const isNew = view && byId("panel-body").firstChild?.dataset.key !== `view ${view.key}`;
  byId("panel").hidden = !view;
  document.body.classList.toggle("with-panel", Boolean(view));
  write(byId("panel-title"), view?.title ?? "");
  write(byId("panel-problem"), view?.problem ?? "");
  show(byId("panel-body"), view ? [html("div", { "data-key": `view ${view.key}` }, view.body(chains))] : []);
  if (!isNew) return;
  byId("panel-body").scrollTop = 0;
  byId("panel-body").querySelector("[data-first]")?.focus();
  if (!byId("chains").querySelector(".down")) byId("chains").querySelector('[aria-pressed="true"]')?.scrollIntoView({ block: "nearest" });
  if (view.key !== "search") byId("panel").scrollIntoView({ block: "nearest" }); // on a phone it is below the map
}

/** Run a request for a view. Its buttons are disabled meanwhile, and a refusal is shown above it. */
export async function attempt(view, work) {
  Object.assign(view, { busy: true, problem: null });
  changed();
  await work().catch((error) => (view.problem = error.message));
  view.busy = false;
  changed();
}

/** Why a change cannot be made now, or nothing if it can. */
export const whyNoChange = () =>
  (!state.mayChange && NO_TOKEN) || (state.stale && "The controller does not answer.") || (state.status?.role === "standby" && "This controller is a standby.");

export const whyNoFailure = () => (!state.mayChange ? NO_TOKEN : !state.lab.attached && `No lab or agent is attached: ${state.lab.reason}.`);

/** `whyNot` disables the button and becomes its tooltip. */
export const button = (label, onclick, whyNot, attributes = {}) =>
  html("button", { type: "button", class: "action", onclick, disabled: Boolean(whyNot), title: whyNot, ...attributes }, label);

export const buttons = (...all) => html("div", { class: "buttons" }, all);

export const section = (title, ...children) => html("div", { class: "part" }, html("h3", {}, title), children);

export const note = (...text) => html("p", { class: "note" }, text);

export const warnings = (texts) => texts.map((text) => html("p", { class: "warning" }, `▲ ${text}`));

/** Pairs of a label and a value. Pairs with no value are left out. */
export const facts = (...pairs) =>
  html("dl", {}, pairs.filter(([, value]) => value || value === 0).map(([label, value]) => [html("dt", {}, label), html("dd", {}, value === 0 ? "0" : value)]));

export const table = (columns, rows) =>
  html(
    "table",
    {},
    html("tr", {}, columns.map((column) => html("th", {}, column))),
    rows.map((cells) => html("tr", {}, cells.map((cell) => html("td", {}, typeof cell === "number" ? String(cell) : (cell ?? "–"))))),
  );

const typed = (name, otherwise) => state.view.typed?.[name] ?? otherwise;
const labelled = (label, name, input) => html("label", { "data-key": name }, html("span", {}, label), input);

export const field = (label, name, attributes) =>
  labelled(label, name, html("input", { name, autocomplete: "off", spellcheck: "false", ...attributes, value: typed(name, attributes.value) }));

export const lines = (label, name, value, placeholder) => labelled(label, name, html("textarea", { name, rows: 5, spellcheck: "false", placeholder }, typed(name, value)));

export const choice = (label, name, options, value) =>
  labelled(label, name, html("select", { name }, options.map((option) => html("option", { selected: option === typed(name, value) }, option))));

/** A form that hands its trimmed values to `submit`, with the button that was pressed. Its view keeps what is typed. */
export function form(submit, ...children) {
  const { view } = state;
  const oninput = ({ target }) => {
    view.typed[target.name] = target.value;
    state.drafts.set(view.draft, view);
    changed();
  };
  const onsubmit = (event) => {
    event.preventDefault();
    const values = [...new FormData(event.target)].map(([name, value]) => [name, value.trim()]);
    submit(Object.fromEntries(values), event.submitter?.value);
  };
  return html("form", { onsubmit, oninput }, children);
}
