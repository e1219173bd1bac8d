// What a click shows: one chain, switch, link, server, instance, host or region, with what can be done to it.

import { get, pathOf } from "./api.js";
import { confirmed, lost, promised, stageChips, stateOf } from "./chains.js";
import { count, html } from "./dom.js";
import { drain, edit, matchText, remove } from "./editing.js";
import { faultButtons } from "./faults.js";
import { CHAIN } from "./forms.js";
import { editFunctionButton, settingsOf } from "./functions.js";
import { broken, changed, elementsOf, hostName, hosts, inWords, named, parts, percent, state } from "./model.js";
import { button, buttons, facts, field, note, open, section, table, warnings, whyNoChange } from "./panel.js";
import { tracePacket } from "./tracer.js";

const MOST_RULES = 100;
const VIEWS = { chain: chainView, switch: switchView, link: linkView, server: serverView, instance: instanceView, host: hostView, region: regionView };

export function inspect(element) {
  const [kind, name] = parts(element);
  if (kind === "chain") state.chosen = name;
  open({ element, title: inWords(element), ...(VIEWS[kind] ?? controllerView)(name, element) });
}

export const link = (element, label = parts(element)[1]) => html("button", { type: "button", class: "link", onclick: () => inspect(element) }, label);

const list = (items) => items.length > 0 && html("span", { class: "list" }, items);
const gone = () => note("It is not in the network now.");
const waiting = (view) => note(view.unread ? `Cannot be read: ${view.unread}.` : "Reading…");
const instancesAt = (node) => [...named(state.plan?.instances)].filter(([, instance]) => instance.node === node).map(([name]) => link(`instance:${name}`));
const readSwitch = async (node) => ({ ports: [], ...(await get(`switches/${encodeURIComponent(node)}`)) });

/** `seenFrom` are the switches that would report its failure. If none of them answers, nothing is known of it. */
function condition(element, ...seenFrom) {
  if (state.stale) return html("b", { class: "unknown" }, `? not known for ${state.stale.seconds} s`);
  if (state.status.replaced.includes(element)) return "replaced, after it failed";
  if (broken().has(element)) return html("b", { class: "down" }, "✕ failed");
  if (state.status.lossy?.includes(element)) return html("b", { class: "degraded" }, "▲ loses packets");
  if (!seenFrom.some((node) => named(state.status.switches).get(node)?.connected)) return html("b", { class: "unknown" }, "? not known: no answer from its switch");
  return state.status.drained.includes(element) ? "drained" : "up";
}

function actions(element, chains) {
  const drained = state.status.drained.includes(element);
  const drainable = ["link", "switch", "server"].includes(parts(element)[0]);
  return buttons(faultButtons(element, chains), drainable && button(drained ? "Undrain…" : "Drain…", () => drain(element, !drained), whyNoChange()));
}

/** The chains whose traffic uses an element now, and those that keep it for a backup. */
function dependants(element, chains) {
  const [kind, name] = parts(element);
  const carries = ({ hops, nodes, stages }) =>
    ({
      link: hops.some((hop) => hop.link === name),
      switch: nodes.includes(name),
      server: stages.flat().some(({ node, role }) => node === name && role === "active"),
      instance: stages.flat().some((instance) => instance.name === name && instance.role === "active"),
    })[kind];
  const plansOn = ({ plan, stages }) =>
    kind === "instance" ? stages.flat().some((instance) => instance.name === name) : plan?.routes.some((route) => elementsOf(route, state.plan).includes(element));
  const links = (found) => list(found.map((chain) => link(`chain:${chain.name}`))) || "none";
  const reserved = chains.filter((chain) => !carries(chain) && plansOn(chain));
  return section("Chains that depend on it", facts(["Now", links(chains.filter(carries))], ["In reserve", links(reserved)]));
}

/** A link or a server has an availability of 1 where the scenario gives it no failure rate. */
const given = (availability) => (availability < 1 ? percent(availability) : "not known");

function chainView(name) {
  return {
    body(chains) {
      const chain = chains.find((candidate) => candidate.name === name);
      if (!chain?.definition) return note("There is no such chain now.");
      const { now, plan, definition, stages } = chain;
      const primary = plan?.path.join(" › ");
      const routes = now.routes?.map((route) => ["Hitless route", [route.path.join(" › "), !state.stale && lost(route)].filter(Boolean).join(", ")]) ?? [
        ...(now.lanes?.map((lane) => [`${Math.round(100 * lane.share)} % of connections`, lane.path.join(" › ") || "lost"]) ?? [
          [now.on_primary ? "On primary" : now.route === null ? "On a detour" : "On backup", now.path.join(" › ")],
        ]),
        ...[...new Set(chain.backups.map(({ path }) => path.join(" › ")))].map((path) => [path === primary && !now.on_primary ? "Primary" : "Backup", path]),
      ];
      const target = definition.availability ? `, target ${percent(definition.availability)}` : "";
      return [
        buttons(
          button("Trace", () => tracePacket(definition)),
          button("Edit…", () => edit(CHAIN, name), whyNoChange()),
          button("Remove…", () => remove(CHAIN, name), whyNoChange(), { class: "action danger" }),
        ),
        warnings(now.warnings),
        facts(
          ["State", [stateOf(now), now.reason && `: ${now.reason}`]],
          ["Evidence", !state.stale && [confirmed(now), lost(now)].filter(Boolean).join(", ")],
          ["Counters", !state.stale && `${count(now.packets, "packet")}, ${count(now.failovers, "failover")}`],
          ["Instances", stageChips(stages, inspect)],
          ...routes,
          ["Promise", plan?.admitted && promised(plan) + target],
          ["Delay", plan?.admitted && `${plan.delay_ms.toFixed(1)} ms${definition.max_delay ? `, limit ${definition.max_delay} ms` : ""}`],
          ["Placed by", plan?.admitted && plan.strategy],
          ...(plan?.notes ?? []).map((text) => ["Note", text]),
        ),
        section(
          "Definition",
          facts(
            ["From", definition.from],
            ["To", definition.to],
            ["Through", definition.through.join(", ") || "nothing"],
            ["Match", matchText(definition.match) || "all traffic"],
            ["Bandwidth", `${definition.bandwidth} Mbit/s`],
            ["Priority", definition.priority],
          ),
          buttons([...new Set(definition.through)].map((used) => editFunctionButton(used, `Edit ${used}…`))),
        ),
      ];
    },
  };
}

function switchView(name, element) {
  return {
    filter: "",
    async refresh() {
      this.tables = await readSwitch(name);
    },
    body(chains) {
      const now = named(state.status.switches).get(name);
      const cores = named(state.topology?.nodes).get(name)?.cpu;
      if (!now || cores === undefined) return gone();
      const tables = !this.unread && this.tables;
      return [
        actions(element, chains),
        facts(
          ["State", condition(element, name)],
          ["Server", cores > 0 && list([link(`server:${name}`, count(cores, "core")), ...instancesAt(name)])],
          ["Hosts", list(hosts().filter(({ node }) => node === name).map((host) => link(`host:${host.mac}`, hostName(host))))],
        ),
        dependants(element, chains),
        section("Ports", tables ? portTable(tables.ports) : waiting(this)),
        section(`${count(now.rules, "rule")}, ${count(now.groups, "group")}`, tables && ruleList(this, tables)),
      ];
    },
  };
}

const portText = (number) => (number === 0xfffffffe ? "LOCAL" : String(number));

/** `place` gives the first two cells of a port's row, under these two `headings`. */
function portTable(ports, headings = ["Port", "To"], place = (port) => [port.port, port.link ? link(`link:${port.link}`, port.peer ?? port.link) : port.peer]) {
  const row = (port) => {
    const [first, second] = place(port);
    const marked = [portText(first), port.up === false && html("b", { class: "down", title: "down" }, " ✕")];
    return [marked, second, port.rx_packets, port.tx_packets, (port.rx_dropped ?? 0) + (port.tx_dropped ?? 0)];
  };
  return table([...headings, "Packets in", "Out", "Dropped"], ports.map(row));
}

function ruleList(view, { rules, groups = [] }) {
  const words = view.filter.toLowerCase().split(/\s+/);
  const text = (rule) => [rule.chains, rule.cookie, rule.purpose, rule.match, rule.actions, `table ${rule.table}`].join(" ").toLowerCase();
  const isChosen = (rule) => rule.chains.includes(state.chosen);
  const whose = ({ chains, stage }) => [chains.length > 3 ? `${chains.length} chains` : chains, stage ? `stage ${stage}` : []].flat().join(", ");
  // A busy switch has thousands of rules, so the chosen chain's come first.
  const found = rules.filter((rule) => words.every((word) => text(rule).includes(word))).sort((a, b) => isChosen(b) - isChosen(a));
  const oninput = ({ target }) => {
    view.filter = target.value;
    changed();
  };
  const item = (rule) =>
    html(
      "li",
      {},
      html("span", { class: "head" }, html("span", {}, whose(rule) && html("b", {}, `${whose(rule)}: `), rule.purpose), typeof rule.packets === "number" && html("small", {}, count(rule.packets, "packet"))),
      html("code", {}, `${rule.cookie ? `cookie ${rule.cookie}, ` : ""}table ${rule.table}, priority ${rule.priority}: ${rule.match || "anything"} → ${rule.actions || "drop"}`),
    );
  return [
    field("Filter", "filter", { type: "search", placeholder: "a chain, a port, any word", oninput }),
    html("ul", { class: "rules" }, found.slice(0, MOST_RULES).map(item)),
    found.length > MOST_RULES && note(`${found.length - MOST_RULES} more. Use the filter to find them.`),
    html("ul", { class: "rules" }, groups.filter((group) => words.every((word) => group.toLowerCase().includes(word))).slice(0, MOST_RULES).map((group) => html("li", {}, html("code", {}, group)))),
  ];
}

function linkView(name, element) {
  const find = () => named(state.topology.links).get(name);
  return {
    async refresh() {
      const ends = [find().a, find().b];
      const answers = await Promise.allSettled(ends.map(readSwitch)); // one end may be dead
      if (answers.every(({ reason }) => reason)) throw answers[0].reason;
      this.ports = answers.flatMap(({ value }, end) => (value?.ports ?? []).filter((port) => port.link === name).map((port) => ({ ...port, node: ends[end] })));
    },
    body(chains) {
      const found = find();
      if (!found) return gone();
      return [
        actions(element, chains),
        facts(
          ["State", condition(element, found.a, found.b)],
          ["Ends", list([link(`switch:${found.a}`), link(`switch:${found.b}`)])],
          ["Settings", `${found.bandwidth} Mbit/s, ${Number(found.delay.toPrecision(3))} ms, availability ${given(found.availability)}`],
        ),
        dependants(element, chains),
        section("Ports", !this.unread && this.ports ? portTable(this.ports, ["Switch", "Port"], ({ node, port }) => [node, port]) : waiting(this)),
      ];
    },
  };
}

function serverView(name, element) {
  return {
    body(chains) {
      const node = named(state.topology.nodes).get(name);
      if (!node) return gone();
      const used = Object.values(state.plan?.instances ?? {}).reduce((sum, instance) => sum + (instance.node === name ? instance.cpu : 0), 0);
      return [
        actions(element, chains),
        facts(
          ["State", condition(element, name)],
          ["Switch", link(`switch:${name}`)],
          ["Cores", `${Number(used.toPrecision(4))} of ${node.cpu} in use`],
          ["Availability", given(node.availability)],
          ["Instances", list(instancesAt(name)) || "none"],
        ),
        dependants(element, chains),
      ];
    },
  };
}

function instanceView(name, element) {
  return {
    async refresh() {
      const [user] = [...named(state.plan?.chains)].find(([, { stages }]) => stages.flat().includes(name)) ?? [];
      if (user === undefined) throw new Error("no chain uses it");
      this.running = named((await get(pathOf("chain", user))).instances).get(name);
      const tables = await readSwitch(this.running.node).catch(() => null);
      this.ports = tables?.ports.filter(({ port }) => this.running.ports?.includes(port)) ?? [];
    },
    body(chains) {
      const instance = named(state.plan?.instances).get(name);
      const settings = this.running?.settings;
      return [
        actions(element, chains),
        instance && warnings(state.functions.get(instance.function)?.warnings ?? []),
        instance ? facts(["State", condition(element, instance.node)], ["Function", instance.function], ["Server", link(`server:${instance.node}`)], ["Cores", instance.cpu]) : note("It is no longer in the plan."),
        dependants(element, chains),
        section("Settings that it runs", !this.running ? waiting(this) : settings ? settingsOf(settings) : note("It does not report them.")),
        instance && buttons(editFunctionButton(instance.function, `Edit ${instance.function}…`)),
        this.ports?.length > 0 && section("Its switch's ports", portTable(this.ports)),
      ];
    },
  };
}

function hostView(mac) {
  return {
    body(chains) {
      const host = hosts().find((candidate) => candidate.mac === mac);
      if (!host) return gone();
      const from = host.name || host.ipv4 || host.node;
      const ending = chains.filter(({ ends }) => ends.includes(host.node)).map(({ name }) => link(`chain:${name}`));
      return [
        buttons(button("Trace from here", () => tracePacket({ from })), button("Add a chain from here…", () => edit(CHAIN, null, { from }), whyNoChange())),
        facts(["Addresses", (host.addresses ?? [host.ipv4]).join(", ")], ["MAC address", mac], ["Switch", [link(`switch:${host.node}`), `, port ${portText(host.port)}`]]),
        section("Chains that end at its switch", list(ending) || note("None.")),
      ];
    },
  };
}

function regionView(name, element) {
  return {
    body(chains) {
      const region = named(state.topology.regions).get(name);
      const links = (kind, members) => list(Object.keys(members).map((member) => link(`${kind}:${member}`)));
      return region ? [actions(element, chains), facts(["Probability", region.probability], ["Switches", links("switch", region.nodes)], ["Links", links("link", region.links)])] : gone();
    },
  };
}

function controllerView(_, element) {
  return {
    body(chains) {
      const { role, recovery, errors, notices, drained } = state.status;
      const drains = list(drained.map((item) => link(item, inWords(item))));
      return [actions(element, chains), facts(["Role", role], ["Recovery", recovery], ["Errors", errors], ["Drained", drains]), notices.map((text) => note(text))];
    },
  };
}
