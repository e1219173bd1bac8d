// The list of functions, with what each is set to do.

import { html } from "./dom.js";
import { edit, remove } from "./editing.js";
import { FUNCTION, isBuiltIn, ruleText, signatureText } from "./forms.js";
import { named, state } from "./model.js";
import { button, buttons, facts, note, open, section, warnings, whyNoChange } from "./panel.js";

/** A function's settings, or those that an instance reports, as facts. */
export function settingsOf(settings) {
  const shown = (key, value) => {
    if (Array.isArray(value)) return value.length > 0 && value.map((item) => html("div", {}, (key === "rules" ? ruleText : signatureText)(item)));
    return value === true ? "yes" : value && typeof value === "object" ? JSON.stringify(value) : value;
  };
  return facts(...[...named(settings)].map(([key, value]) => [key, shown(key, value)]));
}

export function editFunctionButton(name, label) {
  const known = state.functions.get(name);
  const whyNot = known && !isBuiltIn(known.definition) && "It runs a command, so only the scenario file may change it.";
  return known && button(label, () => edit(FUNCTION, name), whyNoChange() || whyNot, { "aria-label": `Edit function ${name}` });
}

function entry([name, { definition, chains, warnings: texts }]) {
  const whyNot = whyNoChange() || (chains.length > 0 && "A chain uses it.") || (!isBuiltIn(definition) && "It runs a command.");
  const removal = button("Remove…", () => remove(FUNCTION, name), whyNot, { class: "action danger", "aria-label": `Remove function ${name}` });
  return section(name, warnings(texts), settingsOf({ ...definition, "used by": chains.join(", ") || "no chain" }), buttons(editFunctionButton(name, "Edit…"), removal));
}

export const showFunctions = () =>
  open({
    title: "Functions",
    body: () => [
      buttons(button("Add a function", () => edit(FUNCTION, null), whyNoChange())),
      state.functions.size ? [...state.functions].map(entry) : note("No functions yet."),
    ],
  });
