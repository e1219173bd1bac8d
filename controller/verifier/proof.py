"""What must hold of every chain's packets, with nothing broken and under each failure."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from math import comb

from controller.model.flows import CONTROLLER, Rule
from controller.model.rule_set import Style, Tables
from controller.model.wiring import Attachment, Wiring
from controller.rules.chain import outer_nat, path_labels, start_label
from controller.rules.compiler import Compiler
from controller.rules.ends import transit_ports
from controller.rules.pipeline import BROADCAST, STRAY_MAC
from controller.verifier.entrances import Entrances, Place
from controller.verifier.lookup import TableIndex
from controller.verifier.samples import UNLEARNED, Flow, Pair, Samples, balanced, by_address
from controller.verifier.walk import Journey, Packet, Walker
from controller.verifier.wording import TABLE_NAMES, fields_text
from placement.model.classifiers import precedence
from placement.model.elements import Element, machines_of, parts_of, piece_numbers
from placement.model.ends import written
from placement.model.failures import spec_of
from placement.model.gateways import far_side, reached_at
from placement.model.lanes import SINGLE_LANE, labels_of, lanes_of
from placement.model.plan import ChainPlan, Plan
from placement.model.routing import Routing
from placement.model.scenario import Scenario
from topologies.collector import collector_paused
from topologies.network import Network

Down = frozenset[str]

_ALL_PAIRS = 64  # with more pairs of hosts than this, each host is tried against one of the other end
_STRANGER = "02:00:00:ff:ff:fe"  # a MAC address that no rule knows
_ENDINGS = {"looped": "loops", "copied": "is duplicated", "punted": "goes to the controller"}


@dataclass(frozen=True)
class Violation:
    """A packet that the rules treat wrongly, and the way that it takes."""

    chain: str
    failure: str | None
    direction: str
    problem: str
    path: tuple[str, ...]

    def __str__(self) -> str:
        under = f"under {self.failure}" if self.failure else "with no failure"
        return f"{self.chain}, {self.direction}, {under}: {self.problem}: {' → '.join(self.path)}"


@dataclass
class Verdict:
    """What a proof found. `failures` counts the sets of failures that it covers."""

    failures: int = 0
    violations: list[Violation] = field(default_factory=list)
    unprotected: dict[str, list[str]] = field(default_factory=dict)
    worst_delay_ms: dict[str, float] = field(default_factory=dict)  # on any detour
    shadowed: list[str] = field(default_factory=list)  # chains whose traffic others take first
    watched: dict[str, set[str]] = field(default_factory=dict)  # the elements whose loss a chain must see


class IndexedGuards:
    """Guards are most of the rules, and no failure changes them. So many proofs share one index of them."""

    def __init__(self, compiler: Compiler) -> None:
        tables = compiler.guard_tables()
        self.rules, self.entrances = TableIndex(tables), Entrances(tables, compiler.wiring)


@collector_paused()
def compile_plan(scenario: Scenario, plan: Plan, *, plain: bool = False) -> tuple[Compiler, Tables]:
    """Every chain's rules, on made-up ports. With `plain`, also those of plain forwarding to each host."""
    compiler = Compiler(Routing(scenario, plan), Wiring.imagined(scenario, plan), Style())
    forwarding = map(compiler.plain, compiler.wiring.hosts if plain else ())
    return compiler, compiler.tables((*map(compiler.chain, scenario.chains), *forwarding))


@collector_paused()
def verify(
    compiler: Compiler,
    tables: Tables,
    chains: Mapping[str, Down] | None = None,
    *,
    depth: int = 1,
    guards: IndexedGuards | None = None,
) -> Verdict:
    """Check the tables under every set of up to `depth` failures, and under each region and machine.

    `chains` limits the check to those named, each with the elements that are already down for it.
    With `guards`, the tables need not have those.
    """
    network, plan = compiler.scenario.network, compiler.routing.plan
    walker = Walker(compiler.scenario, plan, compiler.wiring, tables, guards.rules if guards else None)
    singles = len(network.links) + len(network.nodes) + len(network.servers) + len(plan.instances)
    joint = _joint_failures(network)
    verdict = Verdict(sum(comb(singles, size) for size in range(1, depth + 1)) + len(joint))
    entrances = Entrances(tables, compiler.wiring, guards.entrances if guards else None)
    # While an end's place is not known, guards stop more than the chains claim.
    exact = all(map(compiler.places.are_known, compiler.scenario.chains.values()))
    for name, down in (dict.fromkeys(compiler.scenario.chains, Down()) if chains is None else chains).items():
        _ChainProof(compiler, walker, verdict, name, down).run(entrances, depth, exact, joint)
    return verdict


def _joint_failures(network: Network) -> dict[str, Down]:
    """The elements that each machine and each region takes down."""
    machines = dict.fromkeys(machines_of(network).values())
    found: dict[str, Down] = {machine: Down(parts_of(network, machine)) for machine in machines}
    for name, region in network.regions.items():
        found[f"region:{name}"] = Down((*map(Element.link, region.links), *map(Element.switch, region.nodes)))
    return found


def _instances_crossed(journey: Journey, forward: bool) -> set[tuple[str, ...]]:
    """The instances that each delivered copy of the packet has crossed, in the forward order."""
    copies = (copy for copy in (journey, journey.twin) if copy and copy.ending == "delivered")
    return {tuple(visit[0] for visit in copy.visits[:: 1 if forward else -1]) for copy in copies}


def _is_diverted(journey: Journey) -> bool:
    """Whether a rule for this kind of packet gave it to the controller, and not the one for unknown hosts."""
    _, rule = journey.hops[-1].decisions[-1]
    return journey.ending == "punted" and isinstance(rule, Rule) and bool(rule.match)


class _ChainProof:
    """The proof for one chain. Only the failure of what a walk touched can change it, so those are tried."""

    def __init__(self, compiler: Compiler, walker: Walker, verdict: Verdict, name: str, down: Down) -> None:
        self.compiler, self.walker, self.verdict = compiler, walker, verdict
        self.name, self.down = name, down
        scenario, self.plan = compiler.scenario, compiler.routing.plan
        self.chain = scenario.chains[name]
        self.placed = self.plan.chains.get(name, ChainPlan())
        stages = enumerate(path_labels(self.plan, name) if self.placed.admitted else [])
        labels = [(label, stage) for stage, own in stages for label in labels_of(self.placed, own)]
        self.stage_of = [{label.mac(forward): stage for label, stage in labels} for forward in (False, True)]
        self.fails_open = [
            scenario.functions[self.plan.instances[stage[0]].function].fail_open
            for stage in self.placed.stages
        ]
        self.nat = outer_nat(scenario, self.plan, name, compiler.wiring) if self.placed.admitted else None
        self.samples = Samples(scenario, compiler.places, self.chain, compiler.contenders[name])
        self.far = far_side(self.chain)
        self.transit = [transit_ports(self.chain, compiler.wiring, forward) for forward in (False, True)]
        self.watched: set[str] = set()
        self.lanes = lanes_of(self.placed) if compiler.style.lanes else [SINGLE_LANE]
        self.routed = any(scenario.functions[name].attach == "routed" for name in self.chain.through)
        self.hashes = [lane.first + odd for lane in self.lanes for odd in range(1 + self.routed)]

    def run(self, entrances: Entrances, depth: int, exact: bool, joint: Mapping[str, Down]) -> None:
        depth = max(depth, self.chain.hitless, len(self.lanes) > 1)  # these survive under any `recovery`
        ends = self.compiler.ends(self.name) if self.name in self.plan.chains else None
        self._check_entrances(entrances, ends)
        if ends is None:
            return
        self.verdict.watched[self.name] = self.watched
        self._check_ties()
        owned = {pair: flows for pair in self._pairs(ends) if (flows := self._owned(pair))}
        if not owned:
            self.verdict.shadowed.append(self.name)
            return
        # Hosts on the same two switches share their detours, so one pair of them is enough under failures.
        leaders: dict[tuple[str, str], Pair] = {}
        for pair, flows in owned.items():
            if leaders.setdefault((pair[0].node, pair[1].node), pair) != pair:
                self._try(pair, flows, Down(), promised=self._joined(pair))
        for nodes, pair in leaders.items():
            self._check_variants(pair, owned[pair], exact)
            self._check_places(entrances, pair, owned[pair])
            for flow in owned[pair] if self._joined(pair) else ():
                self._check_errors(pair, flow, exact)
            if nodes == (self.chain.source, self.chain.target):
                self._check_planned(pair, owned[pair], depth, joint)
            else:
                self._check_remote(pair, owned[pair], depth)

    def _check_ties(self) -> None:
        """Both chains must stop, as the one at the router would carry the other's traffic unfiltered."""
        compiler = self.compiler
        others = compiler.contenders[self.name] if compiler.places.ends_at_routers(self.chain) else ()
        equals = (other.name for other in others if other.priority == self.chain.priority)
        proofs = (_ChainProof(compiler, self.walker, self.verdict, name, Down()) for name in equals)
        for proof in (self, *proofs):
            ends = compiler.ends(proof.name) if proof.name in self.plan.chains else None
            for pair in proof._pairs(ends) if ends else ():
                for rival in proof.samples.tied_at_routers(pair):
                    if self.name in (proof.name, rival.name):
                        problem = (
                            f"chain {rival.name} takes traffic of chain {proof.name}, as an end at a router "
                            "holds all that it forwards (give one chain a higher priority, or write that end "
                            "as an address)"
                        )
                        self.verdict.violations.append(
                            Violation(self.name, None, "forward", problem, (pair[0].node,))
                        )
                        return

    def _owned(self, pair: Pair) -> list[Flow]:
        """Past a router, a chain carries only packets for addresses that its hosts or its match have."""
        match, flows = self.chain.match, self.samples.owned(pair)
        return [
            flow
            for flow in flows
            if not self.routed
            or self.far is not None
            or ((match.src or flow.src in pair[0].addresses) and (match.dst or flow.dst in pair[1].addresses))
        ]

    def _pairs(self, ends: Pair) -> list[Pair]:
        """Pairs of the hosts that the scenario's ends hold, the plan's own first."""
        chain = self.chain
        if not by_address(chain):
            return [ends]
        sources, targets = (
            [host for host in self.compiler.wiring.hosts if reached_at(chain, side, host.addresses)]
            for side in (0, 1)
        )
        pairs: Iterable[Pair] = product(sources, targets)
        if len(sources) * len(targets) > _ALL_PAIRS:
            pairs = [*product(sources, ends[1:]), *product(ends[:1], targets)]
        others = (pair for pair in pairs if pair[0].owner != pair[1].owner)
        return [pair for pair in dict.fromkeys((ends, *others)) if pair[0] != pair[1]]

    def _check_planned(self, pair: Pair, flows: list[Flow], depth: int, joint: Mapping[str, Down]) -> None:
        """Hosts on the plan's two end nodes, which must survive what the plan says that the chain does."""
        calm, touched = self._try(pair, flows, Down(), promised=self._survives(Down()))
        if not calm:
            return
        lost = self.verdict.unprotected[self.name] = []
        harmless: set[str] = set()
        tried: set[Down] = set()
        frontier = [(Down(), touched)]
        for size in range(1, depth + 1):
            survivors, frontier = frontier, []
            for earlier, elements in survivors:
                for failed in (earlier | {element} for element in sorted(elements - self.down - earlier)):
                    if failed not in tried:
                        tried.add(failed)
                        promised = size == 1 and self._survives(failed)
                        survived, now_touched = self._try(pair, flows, failed, promised)
                        if survived:
                            frontier.append((failed, now_touched))
                            harmless.update(failed if size == 1 else ())
                        elif not promised:
                            lost.append(self._spec(failed))
        # Packets that arrive without an element take the same way when it only looks dead.
        self._check_alarms(pair, flows[0], touched - harmless)
        for spec, struck in joint.items() if depth else ():
            promised = spec.startswith("machine:") and self._survives(struck)
            if not self._try(pair, flows, struck, promised, spec)[0] and not promised:
                lost.append(spec)

    def _check_remote(self, pair: Pair, flows: list[Flow], depth: int) -> None:
        """Hosts on other switches. The plan promises them nothing under failures, but safety still holds."""
        _, touched = self._try(pair, flows, Down(), promised=self._joined(pair))
        for element in sorted(touched - self.down) if depth else ():
            self._try(pair, flows[:1], Down([element]), promised=False)

    def _joined(self, pair: Pair) -> bool:
        """Whether the chain has a route, and both hosts can reach it."""
        ends = self.chain.source, self.chain.target
        return self._survives(Down()) and all(
            host.node in ends or host.node in self._reachable for host in pair
        )

    @cached_property
    def _reachable(self) -> set[str]:
        piece_of = piece_numbers(self.compiler.scenario.network, self.down)
        return {node for node, piece in piece_of.items() if piece == piece_of[self.chain.source]}

    def _survives(self, failed: Down) -> bool:
        """Whether the plan has a route for the chain, so that the rules must deliver."""
        down = self.down | failed
        return self.placed.admitted and any(
            needs.met(down) for _, needs in self.compiler.routing.options[self.name]
        )

    def _spec(self, failed: Iterable[str]) -> str:
        instances = self.placed.routes[0].instances if self.placed.admitted else ()
        return "+".join(spec_of(element, self.name, instances) for element in sorted(failed))

    def _packets(self, pair: Pair, flow: Flow) -> tuple[Packet, Packet]:
        source, target = pair
        seen_as = self.nat.mac(True) if self.nat else source.mac
        return flow.packet(source.mac, target.mac), flow.reply().packet(target.mac, seen_as)

    def _exchanges(self, pair: Pair, flows: list[Flow]) -> Iterator[tuple[Packet, Packet]]:
        """A request and its reply for each flow. A back end also gets requests through the balancer."""
        chain = self.chain
        for flow in flows:
            request, reply = self._packets(pair, flow)
            yield request, reply
            if (
                chain.offered
                and flow.dst in chain.backends
                and self.samples.owns(replace(flow, dst=chain.offered), pair)
            ):
                yield balanced(flow, pair[0], chain, self.compiler.wiring), reply

    def _try(
        self, pair: Pair, flows: list[Flow], failed: Down, promised: bool, spec: str | None = None
    ) -> tuple[bool, set[str]]:
        """Whether the flows and their replies survive, and what they touched."""
        down, survived, touched = self.down | failed, True, set()
        planned = (pair[0].node, pair[1].node) == (self.chain.source, self.chain.target)
        problems: dict[tuple[bool, str], Journey] = {}
        for packets, hashed in product(self._exchanges(pair, flows), self.hashes):
            there, back = (
                self.walker.walk(sender, packet, down, hashed=hashed)
                for sender, packet in zip(pair, packets, strict=True)
            )
            for forward, journey in ((True, there), (False, back)):
                touched |= journey.touched
                if promised:
                    self.watched |= journey.noticed if failed else journey.touched
                for problem in self._unsafe(journey, forward, pair[forward], down, strict=promised):
                    problems.setdefault((forward, problem), journey)
                if twin := journey.twin:
                    for problem in self._unsafe(twin, forward, pair[forward], down):
                        problems.setdefault((forward, problem), twin)
                if self.chain.hitless and promised and journey.noticed:
                    problems.setdefault((forward, "waits for a switch to notice the failure"), journey)
                if promised and not failed and journey.mtu < journey.reported_above:
                    problems.setdefault((forward, "is lost if large, and its sender is not told"), journey)
                if journey.ending != "delivered":
                    survived = False
                    if promised and journey.ending == "dropped" and not journey.plain:
                        problems.setdefault((forward, "not delivered"), journey)
            if there.ending == back.ending == "delivered":
                if _instances_crossed(there, True) != _instances_crossed(back, False):
                    survived = False
                    if promised:
                        problems.setdefault((False, "replies cross other instances"), back)
                elif promised and planned:
                    worst = self.verdict.worst_delay_ms
                    worst[self.name] = round(max(worst.get(self.name, 0.0), there.delay, back.delay), 6)
        for (forward, problem), journey in problems.items():
            self._report(spec or (self._spec(failed) if failed else None), forward, problem, journey)
        return survived, touched

    def _unsafe(
        self, journey: Journey, forward: bool, receiver: Attachment | None, down: Down, strict: bool = False
    ) -> Iterator[str]:
        """What must never happen, whatever has failed. With no `receiver`, any host may get the packet."""
        if journey.plain:
            yield "leaks into plain forwarding"
            return
        if journey.ending in _ENDINGS:
            yield _ENDINGS[journey.ending]
            return
        met = []
        for instance, label, entered_forwards in journey.visits:
            stage = self.stage_of[forward].get(label)
            backwards = entered_forwards != forward and len(set(self.compiler.wiring.instances[instance])) > 1
            if stage is None or instance not in self.placed.stages[stage] or backwards:
                yield f"leaks into {instance}, at another stage or in another chain"
                return
            met.append(stage)
        if met != sorted(set(met), reverse=not forward):
            yield "crosses its functions out of order"
        if journey.ending != "delivered":
            return
        astray = receiver and (journey.host != receiver or journey.packet["eth_dst"] != receiver.mac)
        if astray or not self.placed.admitted:
            yield "is delivered where it should not be"
        intact = strict and any(
            needs.met(down)
            for _, needs in self.compiler.routing.options[self.name][: len(self.placed.routes)]
        )
        for stage, instances in enumerate(self.placed.stages):
            if stage not in met and (intact or not self.fails_open[stage]):
                yield f"skips {self.plan.instances[instances[0]].function}"

    def _check_entrances(self, entrances: Entrances, ends: Pair | None) -> None:
        """What the chain claims must not go plain from any port, whatever its MAC addresses are."""
        for flow, forward in product(self.samples.claimed(), (True, False)):
            sent = flow if forward else flow.reply()
            frames = {"under another MAC address": _STRANGER, "in a broadcast frame": BROADCAST}
            if ends:
                frames = {"from another port": ends[forward].mac, **frames}
            tries = [(how, sent.packet(_STRANGER, mac)) for how, mac in frames.items()]
            if self.chain.match.protocol:
                tries += [("as a fragment", packet) for packet in sent.fragments(_STRANGER, _STRANGER)]
            for how, packet in tries:
                # Beyond a router the packet goes plain, but never to all hosts or straight to the near end.
                to_near = ends and forward != self.far and packet["eth_dst"] == ends[forward].mac
                spared = () if to_near or packet["eth_dst"] == BROADCAST else self.transit[forward]
                among = [port for port in entrances.places if port not in spared] if spared else None
                self._check_not_plain(entrances.plain(packet, among), packet, forward, how)

    def _check_not_plain(
        self, leak: tuple[Place, bool] | None, packet: Packet, forward: bool, how: str
    ) -> None:
        if leak:
            journey = self.walker.walk(Attachment(*leak[0], _STRANGER), packet)
            failure = "the deletion of one rule" if leak[1] else None
            self._report(failure, forward, f"leaks into plain forwarding {how}", journey)

    def _check_places(self, entrances: Entrances, pair: Pair, flows: list[Flow]) -> None:
        """Neither a new address nor a deleted rule or group may open a way round between two hosts."""
        texts = written(self.chain)
        sides = [side for side, host in enumerate(pair) if texts[side] in (host.name, host.node)]
        sides = [side for side in sides if side != self.far]
        for flow, forward in product(flows, (True, False)):
            sender, receiver = pair[not forward], pair[forward]
            packet = self._packets(pair, flow)[not forward]
            for node, rule, journey in self.walker.after_deletions(sender, packet, self.down):
                at = journey.host if journey.host and journey.host.owner == receiver.owner else receiver
                for problem in self._unsafe(journey, forward, at, self.down):  # any of its interfaces will do
                    gone = f"{fields_text(rule.match)} from table {TABLE_NAMES[rule.table]} of {node}"
                    self._report(f"the deletion of {gone}", forward, problem, journey)
            for changed in self.samples.readdressed(flow, pair, sides):
                packet = (changed if forward else changed.reply()).packet(_STRANGER, receiver.mac)
                leak = entrances.plain(packet, [(sender.node, sender.port)])
                self._check_not_plain(leak, packet, forward, "under a new address")

    def _check_variants(self, pair: Pair, flows: list[Flow], exact: bool) -> None:
        """The limits of the match from both sides, fragments, and frames with other MAC addresses."""
        source, target = pair
        for flow in flows:
            variants = list(self.samples.variants(flow, pair))
            inside = [variant for variant in variants if self.samples.owns(variant, pair)]
            outside = [variant for variant in variants if exact and self.samples.unclaimed(variant, pair)]
            self._try(pair, inside, Down(), promised=self._joined(pair))
            for forward, sender, receiver in ((True, source, target), (False, target, source)):
                sent = flow if forward else flow.reply()
                for packet in sent.fragments(sender.mac, receiver.mac):
                    if (journey := self.walker.walk(sender, packet, self.down)).plain:
                        self._report(None, forward, "a fragment leaks into plain forwarding", journey)
                is_guarded = (
                    by_address(self.chain) and (sender.node, sender.port) not in self.transit[forward]
                )
                for mac in (_STRANGER, BROADCAST) if is_guarded else ():
                    journey = self.walker.walk(sender, sent.packet(_STRANGER, mac), self.down)
                    for problem in self._unsafe(journey, forward, receiver, self.down):
                        self._report(None, forward, problem, journey)
                for variant in outside:
                    packet = (variant if forward else variant.reply()).packet(sender.mac, receiver.mac)
                    journey = self.walker.walk(sender, packet)
                    # A stray packet goes plain once its switch has all the guards.
                    if not journey.plain and journey.packet["eth_dst"] != STRAY_MAC:
                        self._report(None, forward, "takes traffic outside its match", journey)
            if self.nat:  # a reply that is sent past the NAT may be dropped
                direct = self.walker.walk(target, flow.reply().packet(target.mac, source.mac), self.down)
                for problem in self._unsafe(direct, False, source, self.down):
                    self._report(None, False, problem, direct)
                public = self.nat.nat_ipv4 if flow.version == 4 else self.nat.nat_ipv6
                reply = replace(flow.reply(), dst=public).packet(target.mac, self.nat.mac(True))
                if (journey := self.walker.walk(target, reply, self.down)).plain:
                    self._report(None, False, "a reply to the NAT leaks into plain forwarding", journey)

    def _check_errors(self, pair: Pair, flow: Flow, exact: bool) -> None:
        """ICMP errors about the flow must reach its hosts, and through a NAT if there is one."""
        (source, target), error = pair, replace(flow, protocol="icmp")
        if exact and self.samples.unclaimed(error, pair):
            for forward, sender, receiver in ((True, source, target), (False, target, source)):
                sent = error if forward else error.reply()
                journey = self.walker.walk(sender, sent.error(sender.mac, receiver.mac), record=True)
                if not journey.plain and journey.packet["eth_dst"] != STRAY_MAC:
                    self._report(None, forward, "an ICMP error that no chain claims is stopped", journey)
                elif self.nat and forward and not _is_diverted(journey):
                    self._report(None, forward, "an ICMP error gets round the NAT", journey)
        request = self.walker.walk(source, self._packets(pair, flow)[0], self.down) if self.nat else None
        if not (self.nat and request and self._meets_nat(request)):  # a dead one may fail open
            return
        public = self.nat.nat_ipv4 if flow.version == 4 else self.nat.nat_ipv6
        from_router = replace(error, src=UNLEARNED[flow.version][1], dst=public)
        errors = [(False, target, from_router.error(target.mac, self.nat.mac(True)))]
        errors = errors if self._outranks_all_icmp() else []
        if self.far == 0 or self.chain.match.protocol in ("tcp", "udp"):  # the controller hands these back
            label = start_label(self.plan, self.name).mac(True)
            errors.append((True, replace(source, port=CONTROLLER), error.error(label, target.mac)))
        for forward, sender, packet in errors:
            if not self._meets_nat(journey := self.walker.walk(sender, packet, self.down)):
                self._report(None, forward, "an ICMP error does not reach the NAT", journey)

    def _outranks_all_icmp(self) -> bool:
        """Otherwise another chain may rightly take an error that is addressed to this one's NAT."""
        others = (other for other in self.compiler.scenario.chains.values() if other is not self.chain)
        rivals = (other for other in others if other.match.protocol in (None, "icmp"))
        return all(precedence(other) < precedence(self.chain) for other in rivals)

    def _meets_nat(self, journey: Journey) -> bool:
        functions = self.compiler.scenario.functions
        return any(functions[self.plan.instances[name].function].kind == "nat" for name, *_ in journey.visits)

    def _check_alarms(self, pair: Pair, flow: Flow, touched: set[str]) -> None:
        """A port that only looks dead must not cost a packet."""
        for element in sorted(touched - self.down):
            if Element(element).kind not in ("link", "instance"):
                continue
            for forward, sender, packet in zip((True, False), pair, self._packets(pair, flow), strict=True):
                journey = self.walker.walk(sender, packet, self.down, alarms={element})
                if journey.ending == "dropped":
                    self._report(
                        f"a false alarm on {self._spec([element])}", forward, "not delivered", journey
                    )

    def _report(self, failure: str | None, forward: bool, problem: str, journey: Journey) -> None:
        direction = "forward" if forward else "reverse"
        violation = Violation(self.name, failure, direction, problem, tuple(journey.trail))
        if violation not in self.verdict.violations[-16:]:
            self.verdict.violations.append(violation)
