// Following one packet through the rules, in words and on the map. Nothing is sent, and nothing is broken.

import { get } from "./api.js";
import { html } from "./dom.js";
import { broken, changed, drawn, named, networkVersion, parts, state } from "./model.js";
import { attempt, button, buttons, field, form, note, open } from "./panel.js";

/** The links, switches, servers and instances that a SPEC names, to be crossed out on the map. */
function imagined(spec = "") {
  return spec.split("+").map((failure) => {
    const [kind, name = ""] = parts(failure.trim());
    const isLink = ([link, { a, b }]) => [link, `${b},${a}`].includes(name);
    const link = ["link", "silent-link", "blackhole"].includes(kind) && [...named(state.topology?.links)].find(isLink);
    return link ? `link:${link[0]}` : `${kind}:${name}`;
  });
}

/** `start` is a chain's definition, or part of one. With both ends given, the trace runs at once. */
export function tracePacket(start = {}) {
  const port = String(start.match?.dst_port ?? "").split("-")[0];
  const first = { from: start.from ?? "", to: start.to ?? "", protocol: start.match?.protocol ?? "", port, vlan: start.match?.vlan ?? "", fail: "" };
  const view = {
    title: "Trace a packet",
    draft: JSON.stringify(first),
    typed: {},
    overlay() {
      if (!view.trace) return null;
      const { chain, path, functions, steps } = view.trace;
      const down = new Set([...broken(), ...imagined(view.query.fail)]);
      const title = `Traced packet${view.query.fail ? `, if ${view.query.fail} failed` : ""}`;
      const focus = steps[view.step]?.node;
      const packet = drawn(chain, { path, instances: functions }, state.plan, down);
      return { title, chain: { ...packet, backups: [] }, down, focus: focus && `switch:${focus}` };
    },
    body: () => [
      form(
        run,
        html(
          "div",
          { class: "pairs" },
          field("From", "from", { list: "ends", required: true, value: first.from, "data-first": "" }),
          field("To", "to", { list: "ends", required: true, value: first.to }),
          field("Protocol", "protocol", { value: first.protocol, placeholder: "tcp, udp, icmp" }),
          field("Port", "port", { value: first.port, inputmode: "numeric" }),
          field("VLAN", "vlan", { value: first.vlan, inputmode: "numeric" }),
          field("If failed", "fail", { placeholder: "link:A,B", list: "failures" }),
        ),
        buttons(button("Trace", null, view.busy && "Tracing.", { type: "submit", class: "action main" })),
      ),
      view.trace && result(view.trace),
    ],
  };

  function run(values) {
    const query = Object.fromEntries(Object.entries(values).filter(([, value]) => value));
    Object.assign(view, { trace: null, asked: networkVersion() });
    attempt(view, async () => Object.assign(view, { trace: await get(`trace?${new URLSearchParams(query)}`), query, step: null }));
  }

  function result({ chain, delivered, reason, steps }) {
    const pick = (index) => () => {
      view.step = index;
      changed();
    };
    const step = ({ text }, index) => html("li", {}, html("button", { type: "button", "aria-pressed": String(index === view.step), onclick: pick(index) }, text));
    const verdict = `${delivered ? "✓ Delivered" : "✕ Dropped"}, ${chain === null ? "claimed by no chain" : `in chain ${chain}`}`;
    return [
      html("h3", { class: delivered ? "protected" : "down" }, verdict),
      reason && html("p", { class: "warning" }, reason),
      view.asked !== networkVersion() && note("The network has changed since this trace."),
      html("ol", { class: "steps" }, steps.map(step)),
    ];
  }

  open(view);
  if (state.view === view && first.from && first.to) run(first);
}
