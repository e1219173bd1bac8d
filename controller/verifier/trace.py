"""One packet's way, in words: which chain claims it, then each switch, rule, bucket and function."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Set
from dataclasses import replace
from itertools import product
from typing import Any

from controller.model.flows import ALWAYS, Group, Rule, port_text
from controller.model.rule_set import Style, Tables
from controller.model.wiring import Wiring
from controller.rules.chain import functions_of, outer_nat, path_labels
from controller.rules.compiler import Compiler, add_to
from controller.rules.pipeline import CHAIN_MAC, CLASSIFY, HOPS, LANES, PLAIN, STOP_STRAY, UNICAST
from controller.rules.places import Places
from controller.rules.users_app import APP_TABLE
from controller.verifier.query import Query, failed_elements, read_query
from controller.verifier.samples import balanced
from controller.verifier.walk import Cable, Hop, Journey, Walker
from controller.verifier.wording import TABLE_NAMES, actions_text, fields_text, match_text
from placement.model.classifiers import owner, precedence
from placement.model.elements import Element
from placement.model.ends import missing, written
from placement.model.hitless import path_label_in
from placement.model.lanes import labels_of, lanes_of
from placement.model.plan import ChainPlan, Plan
from placement.model.routing import Routing
from placement.model.scenario import Chain, Match, Scenario

Step = dict[str, Any]
_InLanes = list[tuple[float, Journey]]  # each lane's share of the connections, and the packet's journey in it


def trace(
    scenario: Scenario,
    plan: Plan,
    wiring: Wiring,
    tables: Tables,
    down: Set[str] = frozenset(),
    *,
    source: str,
    target: str,
    protocol: str | None = None,
    port: int | None = None,
    vlan: int | None = None,
    fail: str | None = None,
) -> dict[str, Any]:
    """Follow the first packet of a new connection through `tables`. Nothing is sent, and nothing changes.

    With `fail`, the switches' own detours are tried first. If they lose the packet, the answer is its way
    once the controller has moved the traffic. Raises InputError.
    """
    query = read_query(scenario, wiring, source, target, protocol, port, vlan)
    tracer = _Tracer(scenario, plan, wiring, query)
    steps = list(tracer.claim())
    if fail:
        failed = failed_elements(fail, scenario, plan, down)
        down = frozenset(down) | failed
        lost = ", ".join(sorted(failed)) or "nothing that forwards packets"
        effect = "" if lost == fail else f" That takes down {lost}."
        steps.append(_step("failure", None, f"Suppose {fail} has failed.{effect}"))
    walker = Walker(scenario, plan, wiring, tables)
    lanes = tracer.walk(walker, down)
    journey = _most_harmed(lanes)
    if fail and journey.ending == "dropped" and (healed := tracer.healed(tables, frozenset(down))):
        after = Walker(scenario, plan, wiring, healed)
        healed_lanes = tracer.walk(after, down)
        if (second := _most_harmed(healed_lanes)).ending == "delivered":
            text = (
                f"The switches alone lose it at {journey.trail[-1]}, until the controller moves the traffic."
            )
            steps.append(_step("controller", None, f"{text} This is its way after that."))
            walker, lanes, journey = after, healed_lanes, second
    steps += [*_shares(lanes), *tracer.size(journey), *tracer.tell(walker, journey, down)]
    delivered = steps[-1]["kind"] == "delivered"
    switches = [step["node"] for step in steps if step["kind"] == "switch"]
    return {
        "chain": tracer.chain and tracer.chain.name,
        "delivered": delivered,
        "reason": None if delivered else steps[-1]["text"],
        "path": switches,
        "functions": [step["instance"] for step in steps if step["kind"] == "function"],
        "packet": query.as_json() | tracer.offer,
        "steps": steps,
    }


def _step(kind: str, node: str | None, text: str, **details: Any) -> Step:
    return {"kind": kind, "node": node, "text": text, **details}


def _most_harmed(lanes: _InLanes) -> Journey:
    """The switch's hash cannot be foretold, so a trace follows the lane that a failure harms most."""
    journeys = (journey for _, journey in lanes)
    return max(journeys, key=lambda journey: (journey.ending != "delivered", bool(journey.noticed)))


def _shares(lanes: _InLanes) -> Iterator[Step]:
    shares: dict[str, float] = defaultdict(float)
    for share, journey in lanes:
        names = ", ".join(visit[0] for visit in journey.visits) or "no function"
        shares[f"cross {names}" if journey.ending == "delivered" else "are lost"] += share
    if len(shares) > 1:
        listed = "; ".join(f"{share:.0%} {fate}" for fate, share in shares.items())
        text = f"Copies share its connections: {listed}. This follows one of them."
        yield _step("chain", None, text, chooses=True)


class _Tracer:
    """Walks one query's packet, and words what happens to it."""

    def __init__(self, scenario: Scenario, plan: Plan, wiring: Wiring, query: Query) -> None:
        self.scenario, self.plan, self.wiring, self.query = scenario, plan, wiring, query
        self.flow = query.flow  # as the functions see it, so a NAT changes it
        self.offered = {function.offered: name for name, function in scenario.functions.items()}
        self.places = Places(scenario, wiring.hosts, wiring.edges)
        claims = filter(None, (owner(scenario, self.flow.exact), *self._claims_by_place()))
        claim = max(claims, key=lambda claim: precedence(claim[0]), default=None)
        self.chain, self.forward = (claim[0] if claim else None), (not claim or claim[1])
        self.placed = plan.chains.get(self.chain.name, ChainPlan()) if self.chain else ChainPlan()
        sender, receiver, flow = query
        self.backends = self.chain.backends if self.chain and self.chain.offered == flow.dst else ()
        self.packet = flow.packet(sender.mac, CHAIN_MAC if flow.dst in self.offered else receiver.mac)
        if self.chain and self.backends:
            self.packet = balanced(replace(flow, dst=self.backends[0]), sender, self.chain, wiring)

    @property
    def offer(self) -> dict[str, Any]:
        """What differs in a packet for a balancer."""
        return {"dst_mac": self.packet["eth_dst"], "backends": list(self.backends)} if self.backends else {}

    def _claims_by_place(self) -> Iterator[tuple[Chain, bool]]:
        """Each chain whose ends hold the two hosts' ports, and whether the packet goes forward in it."""
        sender, receiver, flow = self.query
        for chain, forward in product(self.scenario.chains.values(), (True, False)):
            if (
                chain.source
                and chain.target
                and any(
                    claim.node in (None, sender.node)
                    and claim.in_port in (None, sender.port)
                    and claim.eth_dst in (UNICAST, receiver.mac)
                    and flow.fits(claim.match)
                    for claim in self.places.claims(chain, forward)
                )
            ):
                yield chain, forward

    def walk(self, walker: Walker, down: Set[str]) -> _InLanes:
        return [
            (lane.share, walker.walk(self.query.sender, self.packet, down, hashed=lane.first, record=True))
            for lane in lanes_of(self.placed)
        ]

    def size(self, journey: Journey) -> Iterator[Step]:
        """The narrowest link on the way, and whether a rule lets the sender find that out."""
        mtu, mtus = journey.mtu, self.wiring.mtus
        if links := [name for name in mtus if mtus[name] == mtu and Element.link(name) in journey.touched]:
            is_told = journey.reported_above <= mtu
            fate = "its sender is told so" if is_told else "no rule tells its sender yet"
            text = f"The link {min(links)} has an MTU of {mtu}. A larger packet is lost there, and {fate}."
            yield _step("size", None, text, mtu=mtu)

    def healed(self, tables: Tables, down: frozenset[str]) -> Tables | None:
        """The tables with this packet's rules compiled again around `down`. None if it has no route."""
        routing = Routing(self.scenario, self.plan)
        compiler = Compiler(routing, self.wiring, Style())
        if self.chain is None:
            rule_set = compiler.plain(self.query.receiver, down)
        elif self.placed.admitted and (route := routing.moves(down).get(self.chain.name, 0)) is not None:
            rule_set = compiler.chain(self.chain.name, route, down)
        else:
            return None
        healed = {node: dict(rules) for node, rules in tables.items()}
        add_to(healed, rule_set.rules(rule_set.route))
        return healed

    def claim(self) -> Iterator[Step]:
        sender, receiver, flow = self.query
        port = "" if flow.protocol == "icmp" else f", port {flow.dst_port}"
        tag = "" if flow.vlan is None else f", in VLAN {flow.vlan}"
        goal = self.offered.get(flow.dst) or receiver.label
        ends = f"{sender.label} ({flow.src}) sends {flow.protocol.upper()} to {goal} ({flow.dst})"
        yield _step("packet", sender.node, f"{ends}{port}{tag}.")
        for host, address, verb in ((sender, flow.src, "comes from"), (receiver, flow.dst, "goes to")):
            if address not in (*host.addresses, *self.offered):
                text = f"It {verb} {address} through the router {host.label}, beyond which it is not traced."
                yield _step("packet", host.node, text)
        if self.chain is None:
            yield _step("chain", None, "No chain claims it, so it goes by plain forwarding.")
        else:
            source, target = written(self.chain)
            how = "claims it" if self.forward else "claims it, in the reverse direction"
            why = f"the chain leads from {source} to {target}, and matches {match_text(self.chain.match)}"
            yield _step("chain", None, f"Chain {self.chain.name} {how}: {why}.")
        for other in self.scenario.chains.values():
            if other is self.chain:
                continue
            if self.chain and owner(self.scenario, flow.exact, [other]):
                why = "has a lower priority" if other.priority < self.chain.priority else "is wider"
                if precedence(other) < precedence(self.chain):
                    yield _step("chain", None, f"Chain {other.name} matches it too, but {why}.")
            elif not self.chain and owner(self.scenario, flow.exact, [replace(other, match=Match())]):
                only = match_text(other.match)
                yield _step("chain", None, f"Chain {other.name} joins these hosts, but matches only {only}.")

    def tell(self, walker: Walker, journey: Journey, down: Set[str]) -> Iterator[Step]:
        """The steps of a journey. The last is of kind `delivered` or `dropped`."""
        if not journey.hops:
            node = self.query.sender.node
            yield _step("dropped", node, f"It is lost, because the sender's switch {node} is down.")
            return
        arrived = True
        for hop in journey.hops:
            if arrived:
                port = hop.packet["in_port"]
                yield _step(
                    "switch", hop.node, f"It enters {hop.node} at port {port_text(port)}.", in_port=port
                )
            yield from self._decisions(walker, hop)
            for name in hop.taps:
                yield _step("function", hop.node, f"{name}, a tap, gets a copy.", instance=name, passes=True)
            cable = walker.cables.get((hop.node, hop.outputs[0])) if len(hop.outputs) == 1 else None
            if cable is None or not cable.elements.isdisjoint(down):
                yield _step("dropped", hop.node, self._why_lost(journey, hop, cable, down))
                return
            text = f"{hop.node} sends it out of port {port_text(hop.outputs[0])}, to {_far_end(cable)}."
            yield _step("output", hop.node, text, port=hop.outputs[0])
            arrived = cable.instance is None
            if cable.instance and cable.merges:
                name, numbers = cable.instance
                does = (
                    "gives it a number" if numbers else "passes the first copy with that number, and no other"
                )
                yield _step("merge", hop.node, f"{name} {does}.", instance=name, in_port=cable.port)
            elif cable.instance:
                name = cable.instance[0]
                before = self.flow.dst
                passes, text = self._function(name, path_label_in(hop.leaving))
                step = _step("function", hop.node, text, instance=name, in_port=cable.port, passes=passes)
                yield step | ({} if self.flow.dst == before else {"chooses": True})
                if not passes:
                    yield _step("dropped", hop.node, f"It is dropped by {name}.")
                    return
        if journey.host is None:
            yield _step("dropped", journey.hops[-1].node, "It goes round in a loop.")
        elif journey.host != self.query.receiver:
            yield _step("dropped", journey.host.node, f"It reaches {journey.host.label}, the wrong host.")
        else:
            yield _step("delivered", journey.host.node, f"It is delivered to {journey.host.label}.")

    def _decisions(self, walker: Walker, hop: Hop) -> Iterator[Step]:
        for what, outcome in hop.decisions:
            if isinstance(what, Group):
                assert not isinstance(outcome, Rule)
                text = _bucket_text(walker, hop.node, what, outcome)
                yield _step("group", hop.node, text, group=what.kind, bucket=outcome)
            elif isinstance(outcome, Rule):
                match, name = fields_text(outcome.match), TABLE_NAMES[what]
                text = f"Table {name}, priority {outcome.priority}, matches {match}: {self._effect(outcome)}."
                actions = actions_text(outcome.actions, outcome.goto)
                yield _step(
                    "rule",
                    hop.node,
                    text,
                    table=what,
                    priority=outcome.priority,
                    match=match,
                    actions=actions,
                )

    def _effect(self, rule: Rule) -> str:
        if rule.goto is not None:
            return f"on to table {TABLE_NAMES[rule.goto]}"
        if not rule.actions:
            return "drop"
        if rule.actions == STOP_STRAY:
            return "stop it, as its source address has not been seen at this switch"
        if rule.table == HOPS:
            return "follow the label"
        if rule.table == PLAIN:
            return "plain forwarding"
        if rule.table == LANES:
            return "on to its lane's copy"
        return "into the chain" if rule.table == CLASSIFY else "on to the chain's next stop"

    def _why_lost(self, journey: Journey, hop: Hop, cable: Cable | None, down: Set[str]) -> str:
        if cable:
            return f"It is lost at {hop.node}, because {' and '.join(sorted(cable.elements & down))} is down."
        if journey.ending == "punted":
            return f"{hop.node} has no way to the receiver, and hands it to the controller."
        if journey.ending == "copied":
            return f"{hop.node} floods it out of ports {', '.join(map(port_text, hop.outputs))}."
        table, rule = next(step for step in reversed(hop.decisions) if not isinstance(step[0], Group))
        if table == APP_TABLE:
            return f"{hop.node} hands it to your own Ryu app's rules, which this trace does not follow."
        if rule is None:
            return f"It is dropped at {hop.node}: no rule of table {TABLE_NAMES[table]} matches it."
        if self.chain is None:
            return f"It is dropped at {hop.node}."
        if reason := missing(self.chain) or self.placed.reason:
            return f"It is dropped at {hop.node}, because chain {self.chain.name} is not carried: {reason}."
        if not self.places.are_known(self.chain):
            return f"It is dropped at {hop.node}, as an end of chain {self.chain.name} may be at its ports."
        return f"It is dropped at {hop.node}: chain {self.chain.name} has no way on from here."

    def _function(self, instance: str, label: str) -> tuple[bool, str]:
        """Whether an instance passes the packet on, and what it does."""
        function = self.scenario.functions[self.plan.instances[instance].function]
        stage = self._stage(label)
        who = f"{instance} ({function.kind}{'' if stage is None else f', stage {stage + 1}'})"
        if function.kind == "firewall":
            fitting = ((n, rule) for n, rule in enumerate(function.rules, 1) if self.flow.fits(rule.match))
            number, rule = next(fitting, (0, None))
            action = rule.action if rule else function.policy
            why = f"by rule {number} ({match_text(rule.match)})" if rule else "by its policy"
            return action == "accept", f"{who} {action}s it, {why}."
        if function.kind == "nat" and not self.forward:
            return False, f"{who} drops it: only the chain's source may open a connection."
        if function.kind == "nat" and self.chain and stage is not None:
            name = self.chain.name
            kinds = [
                self.scenario.functions[later].kind for later in functions_of(self.plan, name)[stage + 1 :]
            ]
            outermost = None if "nat" in kinds else outer_nat(self.scenario, self.plan, name, self.wiring)
            path_label = outermost or path_labels(self.plan, name)[stage]
            self.flow = replace(
                self.flow, src=path_label.nat_ipv4 if self.flow.version == 4 else path_label.nat_ipv6
            )
            return True, f"{who} changes its source address to {self.flow.src}."
        if self.backends and function.offered:
            self.flow, listed = replace(self.flow, dst=self.backends[0]), " or ".join(self.backends)
            return True, f"{who} sends it to a back end that answers: {listed}. This follows the first."
        if function.kind in ("balancer", "monitor", "shaper"):
            return True, f"{who} passes it on."
        return True, f"{who} is taken to pass it on; that depends on what it holds."

    def _stage(self, label: str) -> int | None:
        own = path_labels(self.plan, self.chain.name) if self.chain and self.placed.admitted else []
        stages = {
            lane.mac(self.forward): n for n, at in enumerate(own) for lane in labels_of(self.placed, at)
        }
        return stages.get(label)


def _far_end(cable: Cable | None) -> str:
    if cable is None:
        return "nothing"
    if cable.instance:
        return cable.instance[0]
    if cable.bridge:
        return "a learning switch"
    return " and ".join(host.label for host in cable.hosts) or cable.node


def _bucket_text(walker: Walker, node: str, group: Group, chosen: int | None) -> str:
    if group.kind == "all":
        return "A group sends a copy along each route. This is the copy that arrives first."
    if chosen is None:
        return f"A {group.kind} group has no live bucket."
    if group.buckets[chosen].watch == ALWAYS:
        return "A failover group finds every port dead, and tries its first all the same."
    dead = [
        f"port {port_text(watch)} to {_far_end(walker.cables.get((node, watch)))}"
        for watch, _ in group.buckets[:chosen]
        if isinstance(watch, int)
    ]
    if dead:
        return f"A failover group takes bucket {chosen + 1}, a detour, because {' and '.join(dead)} is dead."
    return "A failover group takes bucket 1, whose port is live."
