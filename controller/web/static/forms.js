// The forms for a chain and for a function, as `edit` in editing.js takes them. Keys that a form lacks are kept.

import { promised, stageChips } from "./chains.js";
import { items, matchText, readMatch, unusable } from "./editing.js";
import { planned, state } from "./model.js";
import { choice, field, lines } from "./panel.js";

const CHAIN_FIELDS = {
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
const SETTINGS = { firewall: ["policy", "rules"], nat: ["address"], balancer: ["address", "backends"], ids: ["signatures"], monitor: [], shaper: ["rate"] };

export const isBuiltIn = ({ kind }) => kind in SETTINGS;
export const ruleText = ({ action, ...match }) => [action, matchText(match)].filter(Boolean).join(", ");
export const signatureText = ({ action, content }) => (action === "drop" || /^(drop|alert),/.test(content) ? `${action},${content}` : content);

function asText(key, value) {
  if (key === "match") return matchText(value);
  if (key === "rules" || key === "signatures") return (value ?? []).map(key === "rules" ? ruleText : signatureText).join("\n");
  return Array.isArray(value) ? value.join(", ") : String(value ?? "");
}

function readRule(text) {
  const [action, ...match] = items(text);
  return readMatch("Rules", [`action=${action}`, ...match]);
}

function fromText(key, text, old) {
  const rows = text.split("\n").map((row) => row.trim()).filter(Boolean);
  if (key === "through" || key === "backends") return items(text);
  if (key === "match") return readMatch("Match", items(text));
  if (key === "rules") return rows.map(readRule);
  if (key !== "signatures") return text || undefined;
  // A signature that is left as it was keeps its name.
  return rows.map((row) => old?.find((known) => signatureText(known) === row) ?? /^(?:(?<action>drop|alert),)?(?<content>.*)/.exec(row).groups);
}

function withEdits(definition, values, keys) {
  const edited = keys.filter((key) => values[key] !== asText(key, definition[key]));
  return { ...definition, ...Object.fromEntries(edited.map((key) => [key, fromText(key, values[key], definition[key])])) };
}

const nameField = (isNew) => isNew && field("Name", "name", { required: true, "data-first": "" });

export const CHAIN = {
  noun: "chain",
  known: () => state.definitions,
  fields(definition, isNew) {
    const functions = [...state.functions].filter(([, known]) => isBuiltIn(known.definition)).map(([name]) => name);
    const input = ([key, [label, attributes]]) =>
      field(label, key, { ...attributes, value: asText(key, definition[key]), ...(key === "through" && { placeholder: functions.join(", ") }) });
    return [nameField(isNew), Object.entries(CHAIN_FIELDS).map(input)];
  },
  written: (definition, values) => withEdits({ through: [], ...definition }, values, Object.keys(CHAIN_FIELDS)),
  describe({ plan, body }) {
    const chain = planned(body.name, plan, unusable(), body);
    if (!chain.plan?.admitted) return [["Stored, not run", chain.plan?.reason ?? "its hosts are not found yet"]];
    const promise = `${promised(chain.plan)}, ${chain.plan.delay_ms.toFixed(1)} ms`;
    const routes = (chain.now.routes ?? chain.now.lanes ?? [chain.now]).map(({ path }) => ["Route", path.join(" › ")]);
    return [...routes, ["Instances", stageChips(chain.stages)], ["Promise", promise], ...chain.plan.notes.map((text) => ["Note", text])];
  },
};

export const FUNCTION = {
  noun: "function",
  known: () => state.functions,
  fields(definition, isNew) {
    const kind = state.view.typed.kind ?? definition.kind ?? "firewall";
    const text = (key) => asText(key, definition[key]);
    const inputs = {
      policy: choice("If no rule matches", "policy", ["accept", "drop"], definition.policy),
      rules: lines("Rules", "rules", text("rules"), "One a line; the first match decides:\ndrop, protocol=tcp, dst_port=23"),
      signatures: lines("Signatures", "signatures", text("signatures"), "One a line: TEXT to alert, or drop,TEXT"),
      address: field(kind === "nat" ? "Outside address" : "Address", "address", { value: text("address"), placeholder: kind === "nat" ? "an address or a prefix" : "one that no host has" }),
      backends: field("Back ends", "backends", { value: text("backends"), placeholder: "h3, h4", required: true }),
      rate: field("Mbit/s", "rate", { value: text("rate"), required: true }),
    };
    const copies = field("Copies", "copies", { value: text("copies"), placeholder: "that share the load; else 1" });
    return [nameField(isNew), choice("Kind", "kind", Object.keys(SETTINGS), kind), SETTINGS[kind].map((key) => inputs[key]), copies];
  },
  written(definition, values) {
    const ofOtherKinds = Object.values(SETTINGS).flat().filter((key) => !SETTINGS[values.kind].includes(key));
    const kept = Object.entries(definition).filter(([key]) => !ofOtherKinds.includes(key));
    return withEdits(Object.fromEntries(kept), values, ["kind", "copies", ...SETTINGS[values.kind]]);
  },
  describe: ({ function: { chains, warnings } }) => [["Used by", chains.join(", ") || "no chain"], ...warnings.map((text) => ["Note", text])],
};
