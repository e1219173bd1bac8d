"""What each rule of a switch is for, and what a MAC address in a captured frame means."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, NamedTuple

from controller.model.flows import (
    ALWAYS,
    CONTROLLER,
    IN_PORT,
    Action,
    Key,
    Rule,
    cookie_of,
    groups_in,
    port_text,
)
from controller.model.rule_set import Style, Tables
from controller.model.wiring import Wiring
from controller.rules import pipeline
from controller.rules.chain import functions_of, outer_nat, path_labels, start_label
from controller.rules.compiler import Compiler
from controller.rules.guards import guards
from controller.rules.icmp import ERRORS
from controller.rules.pipeline import CLASSIFY, HASH, HOPS, LANES, PLAIN, PORTS
from controller.verifier.walk import Cable, Walker
from controller.verifier.wording import TABLE_NAMES, actions_text, fields_text, group_text
from placement.model.addressing import NEXT_HOP_MAC, PEER_PORT, ROUTER_MAC, PathLabel
from placement.model.hitless import is_numbered
from placement.model.lanes import labels_of
from placement.model.plan import Plan
from placement.model.routing import Routing
from placement.model.scenario import Scenario
from topologies.errors import InputError
from topologies.hints import hint, quoted


class _Use(NamedTuple):
    """Whose packets a rule handles. `stage` is the function that they go to, from 1; None is a host."""

    chain: str | None
    stage: int | None = None
    role: str = "route"  # or detour, check


class _Label(NamedTuple):
    """The stage that a service path label stands for. Stage 0 is the start of a check."""

    chain: str
    stage: int
    forward: bool


def explain_switch(
    scenario: Scenario,
    plan: Plan,
    wiring: Wiring,
    tables: Tables,
    node: str,
    packets: Mapping[Key, int] | None = None,
    cookies: Mapping[Key, int] | None = None,
) -> dict[str, Any]:
    """A switch's rules in the order in which it tries them, with their counters and cookies if known.

    Without `cookies`, only a rule of one chain is shown with one.
    """
    if node not in tables:
        raise InputError(f"unknown switch {quoted(node)}{hint(node, tables) if tables else ''}")
    reader = _Reader(scenario, plan, wiring, tables)
    rules = sorted(tables[node].values(), key=lambda rule: (rule.table, -rule.priority, str(rule.match)))
    described = []
    for rule in rules:
        uses, purpose = reader.purpose(node, rule)
        whose = _whose(uses)
        cookie = whose["chain"] and cookie_of(whose["chain"]) if cookies is None else cookies.get(rule.key)
        described.append(
            {
                "table": rule.table,
                "table_name": TABLE_NAMES[rule.table],
                "priority": rule.priority,
                "match": fields_text(rule.match),
                "actions": actions_text(rule.actions, rule.goto),
                **whose,
                "cookie": hex(cookie) if cookie else None,
                "purpose": purpose,
                "packets": None if packets is None else packets.get(rule.key),
            }
        )
    groups = dict.fromkeys(group for rule in rules for group in groups_in(rule.actions))
    return {"switch": node, "rules": described, "groups": list(map(group_text, groups))}


def explain_label(
    scenario: Scenario, plan: Plan, wiring: Wiring, tables: Tables, label: str
) -> dict[str, Any]:
    """What a MAC address means in this network. Its `kind` is None if it means nothing."""
    digits = re.sub(r"[\s:.-]", "", label.lower())
    if not re.fullmatch("[0-9a-f]{12}", digits):
        raise InputError(f"{quoted(label)} is not a MAC address, such as 06:fe:e5:87:9c:0f")
    address = bytes.fromhex(digits).hex(":")
    kind, uses, text = _Reader(scenario, plan, wiring, tables).meaning(address)
    return {"label": address, "kind": kind, **_whose(uses), "text": text}


def _whose(uses: list[_Use]) -> dict[str, Any]:
    """Chains may share a rule. `chain` and `stage` are set only where they are the same for all its uses."""
    chains, stages = sorted({use.chain for use in uses if use.chain}), {use.stage for use in uses}
    return {
        "chain": chains[0] if len(chains) == 1 else None,
        "chains": chains,
        "stage": stages.pop() if len(stages) == 1 else None,
    }


def _outputs(actions: tuple[Action, ...]) -> Iterator[tuple[dict[str, Any], bool]]:
    """Each way in which the actions may send a packet: the fields set and the port, and if it is a detour."""
    plain = {name: value for name, value in actions if name != "group"}
    if "output" in plain:
        yield plain, False
    for group in groups_in(actions):
        for index, bucket in enumerate(group.buckets):
            for fields, detour in _outputs(bucket.actions) if bucket.watch != ALWAYS else ():
                yield plain | fields, detour or (index > 0 and group.kind == "failover")


class _Reader:
    """Labels are hashes, so their meaning is found by following the rules from where traffic enters."""

    def __init__(self, scenario: Scenario, plan: Plan, wiring: Wiring, tables: Tables) -> None:
        self.scenario, self.plan, self.wiring, self.tables = scenario, plan, wiring, tables
        self.cables = Walker(scenario, plan, wiring, tables).cables
        self.hosts = {host.mac: host for host in wiring.hosts}
        self.labels: dict[str, _Label] = {}
        for name in (name for name, placed in plan.chains.items() if placed.admitted):
            start = start_label(plan, name)
            for stage, path_label in enumerate((start, *path_labels(plan, name))):
                for lane in labels_of(plan.chains[name], path_label):
                    self.labels |= {lane.mac(way): _Label(name, stage, way) for way in (True, False)}
            if scenario.chains[name].hitless:  # its merge points are like stages at the two ends
                end = PathLabel.of(name, functions_of(plan, name), len(plan.chains[name].stages))
                for forward, (near, far) in ((True, (start, end)), (False, (end, start))):
                    self.labels[near.mac(forward)] = _Label(name, 0, forward)
                    self.labels[far.mac(forward)] = _Label(name, -1, forward)
        self.hops = {
            (node, label): rule
            for node, rules in tables.items()
            for rule in rules.values()
            if (label := self._hop_label(rule))
        }

    def _hop_label(self, rule: Rule) -> str | None:
        label = pipeline.hop_label(rule)
        return None if label in self.labels else label

    def _path_label(self, fields: Mapping[str, Any]) -> _Label | None:
        """A hitless chain has it in the destination address."""
        return self.labels.get(fields.get("eth_src", "")) or self.labels.get(fields.get("eth_dst", ""))

    @cached_property
    def _claims(self) -> dict[Key, list[str]]:
        """The chains that each guard and classifier entry is for."""
        compiler = Compiler(Routing(self.scenario, self.plan), self.wiring, Style(detours=False))
        found: dict[Key, list[str]] = {}
        chains = self.scenario.chains
        ends = [(c, compiler.ends(name) if c.source and c.target else None) for name, c in chains.items()]
        owned = [(chain.name, rule.key) for chain, _, rule in guards(ends, self.scenario, self.wiring)]
        owned += [
            (name, rule.key) for name in chains for _, rule in compiler.chain(name, refuse=True).entries
        ]
        # Where no function is sure to be crossed, each receiver has entries of its own.
        owned += [
            (name, rule.key)
            for name, chain in chains.items()
            if all(self.scenario.functions[function].fail_open for function in chain.through)
            for _, rule in compiler.chain(name).entries
            if rule.table == CLASSIFY
        ]
        for name, key in dict.fromkeys(owned):
            found.setdefault(key, []).append(name)
        return found

    def _following(
        self, node: str, rule: Rule, entered: int | None
    ) -> Iterator[tuple[Cable, dict[str, Any], bool]]:
        for fields, detour in _outputs(rule.actions):
            port = entered if fields["output"] == IN_PORT else fields["output"]
            if cable := self.cables.get((node, port or 0)):
                yield cable, fields, detour

    @cached_property
    def _hop_uses(self) -> dict[tuple[str, str], tuple[int, set[_Use]]]:
        """For each hop that traffic can reach: the port at which it arrives, and whose traffic that is."""
        found: dict[tuple[str, str], tuple[int, set[_Use]]] = {}
        waiting = [
            (node, rule, dict(rule.match).get("in_port"), use)
            for node, rules in self.tables.items()
            for rule in rules.values()
            if rule.table != HOPS and rule.actions and not self._hop_label(rule)
            for use in self._entry_uses(node, rule)
        ]
        while waiting:
            node, rule, entered, use = waiting.pop()
            for cable, fields, detour in self._following(node, rule, entered):
                place = (cable.node, fields.get("eth_dst", ""))
                if not (cable.instance or cable.hosts) and place in self.hops:
                    onward = use._replace(role="detour") if detour else use
                    uses = found.setdefault(place, (cable.port, set()))[1]
                    if onward not in uses:
                        uses.add(onward)
                        waiting.append((cable.node, self.hops[place], cable.port, onward))
        return found

    def _goal(self, node: str, rule: Rule, entered: int | None) -> tuple[Cable, dict[str, Any]] | None:
        """The instance or host that a rule leads to while nothing fails, and the addresses set on arrival."""
        fields: dict[str, Any] = {}
        for _ in range(len(self.hops) + 1):
            cable, more, _ = next(self._following(node, rule, entered), (None, {}, False))
            fields |= more
            if cable is None:
                return None
            if cable.instance or cable.hosts:
                return cable, fields
            if (place := (cable.node, fields.get("eth_dst", ""))) not in self.hops:
                return None
            node, entered, rule = cable.node, cable.port, self.hops[place]
        return None

    def _towards(self, node: str, rule: Rule, entered: int | None) -> str:
        goal = self._goal(node, rule, entered)
        if goal is None:
            return ""
        cable, fields = goal
        host = self.hosts.get(fields.get("eth_dst", ""))
        name = cable.instance[0] if cable.instance else host and host.label
        return f" to {name or 'a host'} at {cable.node}"

    def _entry_uses(self, node: str, rule: Rule) -> list[_Use]:
        match = dict(rule.match)
        if rule.table == PORTS and match.get("in_port") != PEER_PORT:
            if not (label := self._path_label(match)):
                return self._router_uses(node, rule)
            count = len(self.plan.chains[label.chain].stages)
            stage = label.stage + 1 if label.forward else (label.stage or count + 1) - 1
            role = "check" if "arp_op" in match else "route"
            return [_Use(label.chain, stage if 1 <= stage <= count else None, role)]
        if rule.table in (PORTS, PLAIN) and rule.actions:
            return [_Use(None)]
        goal = self._goal(node, rule, match.get("in_port"))
        if goal and goal[0].instance and (label := self._path_label(goal[1])):
            return [_Use(label.chain, label.stage)]
        return list(map(_Use, self._claims.get(rule.key, ())))

    def _key_uses(self, node: str, key: str) -> list[_Use]:
        """The uses of the first lane under a key, which stands for the others."""
        first = self.tables[node].get((LANES, pipeline.NORMAL - 1, (("eth_dst", key),)))
        return self._entry_uses(node, first) if first else []

    def _router_uses(self, node: str, rule: Rule) -> list[_Use]:
        """What leaves a routed instance has no label, but the instance serves only one chain."""
        match = dict(rule.match)
        cable = self.cables.get((node, match.get("in_port", 0)))
        if not (cable and cable.router and cable.instance and match.keys() & {"ipv4_dst", "ipv6_dst"}):
            return []
        goal = self._goal(node, rule, match["in_port"])
        label = self.labels.get(goal[1].get("eth_src", "")) if goal and goal[0].instance else None
        return [
            _Use(name, label.stage if label else None)
            for name, placed in self.plan.chains.items()
            if any(cable.instance[0] in stage for stage in placed.stages)
        ]

    def purpose(self, node: str, rule: Rule) -> tuple[list[_Use], str]:
        match = dict(rule.match)
        if label := self._hop_label(rule):
            entered, uses = self._hop_uses.get((node, label), (None, set()))
            return self._hop_purpose(list(uses), self._towards(node, rule, entered))
        if match.get("eth_dst") == pipeline.GROUP_ADDRESS:
            flooding = "flood broadcast and multicast along the spanning tree"
            return [], flooding if rule.actions else "drop unicast packets that hide in a broadcast frame"
        if rule.goto in (HASH, LANES):
            key = dict(rule.actions).get("eth_dst") or match["eth_dst"]
            does = "classify the chain's traffic" if rule.goto == HASH else "hash its connection"
            return self._key_uses(node, key), does
        if rule.table == CLASSIFY and rule.goto and rule.priority:
            return [], "pass on a chain's traffic on the far side of its router"
        if rule.goto is not None:
            onward = {CLASSIFY: "take in hosts' traffic", HOPS: "take in labelled traffic from a link"}
            return [], onward.get(rule.goto, "pass on what no chain claims")
        if rule.actions == pipeline.TO_CONTROLLER:
            return [], _punt_purpose(match)
        if rule.actions == pipeline.STOP_STRAY:
            return [], "guard against a chain's source address that has not been seen at this switch"
        if match.get("in_port") == PEER_PORT:
            return [], "carry connection state to the agent of another machine"
        if rule.table == PORTS and match.get("arp_op") == 1:
            return [], f"answer ARP for {match['arp_tpa'].partition('/')[0]}, with no need of the controller"
        entering, towards = self._entry_uses(node, rule), self._towards(node, rule, match.get("in_port"))
        if not rule.actions:
            if rule.table == PORTS:
                return entering, "drop: the chain has no way on" if entering else "drop"
            return entering, "guard against a way round the chain"
        if rule.table == PLAIN:
            return [], f"plain forwarding{towards}"
        if rule.table == LANES:
            return entering, f"send one lane of the chain's connections{towards or ' on'}"
        if rule.table == CLASSIFY and "ip_frag" in match:
            return entering, "gather a datagram's fragments, to learn its protocol and ports"
        if rule.table == CLASSIFY:
            what = "neighbour discovery" if "icmpv6_type" in match else "the chain's traffic"
            return entering, f"classify {what}, and send it{towards or ' on'}"
        if "arp_op" in match:
            return entering, f"send the controller's check of a route{towards or ' back'}"
        if match.get("in_port") == CONTROLLER:
            return entering, f"send an ICMP error about a reply{towards or ' on'}"
        if any(group.kind == "all" for group in groups_in(rule.actions)):
            return entering, "send a copy of each numbered packet along each route"
        tagged = " with a failure tag" if match.keys() >= {"eth_src", "eth_dst"} else ""
        return entering, f"send what leaves an instance{tagged}{towards or ' on'}"

    def _hop_purpose(self, uses: list[_Use], towards: str) -> tuple[list[_Use], str]:
        # Traffic says more than the checks that share its hops.
        uses = [use for use in uses if use.role != "check"] or uses
        roles = {use.role for use in uses}
        if not uses:
            return uses, f"hop{towards}, installed ahead and not in use"
        if not any(use.chain for use in uses):
            return uses, f"hop of plain forwarding{towards}"
        what = "route" if "route" in roles else "detour" if "detour" in roles else "standby route or a check"
        return uses, f"hop of a {what}{towards}"

    def meaning(self, address: str) -> tuple[str | None, list[_Use], str]:
        label = self.labels.get(address)
        if label and label.stage <= 0 and self.scenario.chains[label.chain].hitless:
            return "stage", [_Use(label.chain)], f"Chain {label.chain}, at one of its merge points."
        if is_numbered(address):
            return "fixed", [], "A hitless chain's packet. The last four bytes are its number."
        if label and label.stage:
            function = functions_of(self.plan, label.chain)[label.stage - 1]
            direction = "forward" if label.forward else "in reverse"
            text = f"Chain {label.chain}, {direction}, on its way to or from stage {label.stage}, {function}."
            return "stage", [_Use(label.chain, label.stage)], text
        if label:
            return "check", [_Use(label.chain)], f"The controller's check of chain {label.chain}."
        if host := self.hosts.get(address):
            return "host", [], f"The host {host.label}, at port {port_text(host.port)} of {host.node}."
        for (node, hop), rule in self.hops.items():
            if hop == address:
                uses, purpose = self.purpose(node, rule)
                chains = ", ".join(_whose(uses)["chains"])
                return "hop", uses, f"Into {node}: a {purpose}{chains and f', for chain {chains}'}."
        if uses := [use for node in self.tables for use in self._key_uses(node, address)]:
            return "stage", uses, f"Chain {uses[0].chain}, before a connection's lane is chosen."
        tagged = [
            _Use(label.chain)
            for rules in self.tables.values()
            for match in (dict(rule.match) for rule in rules.values() if rule.table == PORTS)
            if match.get("eth_dst") == address and (label := self.labels.get(match.get("eth_src", "")))
        ]
        if tagged:
            return (
                "failure",
                tagged,
                "A failure tag: the packet has met a failure, and now keeps away from it.",
            )
        for name, placed in self.plan.chains.items():
            nat = outer_nat(self.scenario, self.plan, name, self.wiring) if placed.admitted else None
            if nat and nat.mac(True) == address:
                return "stage", [_Use(name)], f"The NAT of chain {name}, as its target sees it."
        if address == pipeline.CHAIN_MAC:
            return (
                "fixed",
                [],
                "A balancer, or the source of what a chain delivers from an end with many hosts.",
            )
        if address == pipeline.CONTROLLER_MAC:
            return "fixed", [], "The controller."
        if address in (ROUTER_MAC, *(mac for macs in self.wiring.routers.values() for mac in macs)):
            return "fixed", [], "A routed instance."
        if address == NEXT_HOP_MAC:
            return "fixed", [], "The next hop of a routed instance, which is its switch."
        return None, [], "No host and no rule of the present plan has this address."


def _punt_purpose(match: Mapping[str, Any]) -> str:
    if match.get("arp_op") == pipeline.CHECK_OPCODE:
        return "return a check to the controller"
    if match.get("eth_type") == pipeline.LLDP:
        return "give LLDP to the controller, which finds links with it"
    if match.keys() & {"tcp_dst", "icmpv4_code", "icmpv6_code"}:
        return "give the controller a host's answer, which shows its route"
    if match.get("icmpv4_type") in ERRORS[4] or match.get("icmpv6_type") in ERRORS[6]:
        return "give an ICMP error to the controller, which finds the NAT that must translate it"
    if "udp_dst" in match:
        return "give a new DHCP client's broadcast to the controller, which asks for broadcast replies"
    if match.get("eth_type") == pipeline.ARP or "icmpv6_type" in match:
        return "give address resolution to the controller"
    return "give the controller its own frames" if match else "give the controller frames for unknown hosts"
