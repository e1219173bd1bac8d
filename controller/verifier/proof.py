"""What must hold of every chain's packets, with nothing broken and under each failure."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from math import comb

from controller.rules.bundle import Tables
from controller.rules.chain import Style, outer_nat, seats
from controller.rules.compiler import Compiler
from controller.rules.wiring import Attachment, Wiring
from controller.verifier.samples import Flow, flows
from controller.verifier.walk import Journey, Packet, Walker
from placement.model.elements import Element
from placement.model.failures import spec_of
from placement.model.plan import Plan
from placement.model.routing import Routing
from placement.model.scenario import Scenario

Down = frozenset[str]


@dataclass(frozen=True)
class Violation:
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
    failures: int = 0
    violations: list[Violation] = field(default_factory=list)
    unprotected: dict[str, list[str]] = field(default_factory=dict)
    worst_delay_ms: dict[str, float] = field(default_factory=dict)  # on any detour
    shadowed: list[str] = field(default_factory=list)  # chains whose traffic others take first
    watched: dict[str, set[str]] = field(default_factory=dict)  # the elements whose loss a chain must see


def compile_plan(scenario: Scenario, plan: Plan) -> tuple[Compiler, Tables]:
    """Every chain's rules, on made-up ports."""
    compiler = Compiler(Routing(scenario, plan), Wiring.imagined(scenario, plan), Style())
    return compiler, compiler.tables(map(compiler.chain, scenario.chains))


def verify(
    compiler: Compiler, tables: Tables, chains: Mapping[str, Down] | None = None, *, depth: int = 1
) -> Verdict:
    """Check the tables under every set of up to `depth` failures, and under each region.

    `chains` limits the check to those named, each with the elements that are already down for it.
    """
    network, plan = compiler.scenario.network, compiler.routing.plan
    walker = Walker(network, plan, compiler.wiring, tables)
    singles = len(network.links) + len(network.nodes) + len(network.servers) + len(plan.instances)
    verdict = Verdict(sum(comb(singles, size) for size in range(1, depth + 1)) + len(network.regions))
    for name, down in (dict.fromkeys(plan.chains, Down()) if chains is None else chains).items():
        if ends := compiler.ends(name):
            _ChainProof(compiler, walker, verdict, name, ends, down).run(depth)
    return verdict


class _ChainProof:
    """A walk changes only if something that it touched fails, so those are the failures tried."""

    def __init__(
        self,
        compiler: Compiler,
        walker: Walker,
        verdict: Verdict,
        name: str,
        ends: tuple[Attachment, Attachment],
        down: Down,
    ) -> None:
        self.compiler, self.walker, self.verdict = compiler, walker, verdict
        self.name, self.ends, self.down = name, ends, down
        scenario, self.plan = compiler.scenario, compiler.routing.plan
        self.placed = self.plan.chains[name]
        self.seats = seats(self.plan, name)
        self.open = [
            scenario.functions[self.plan.instances[each[0]].function].fail_open for each in self.placed.stages
        ]
        nat = outer_nat(scenario, self.plan, name)
        self.seen_as = nat.label(True) if nat else ends[0].mac
        self.flows = flows(scenario.chains[name], compiler.rivals[name], ends)
        self.watched = verdict.watched[name] = set()
        self.lanes = max((len(self.placed.pool(lead)) for lead in self.placed.pools), default=1)

    def run(self, depth: int) -> None:
        if not self.flows:
            self.verdict.shadowed.append(self.name)
            return
        self._check_strays()
        calm, touched = self._try(Down(), promised=self._survives(Down()))
        if not calm:
            return
        lost = self.verdict.unprotected[self.name] = []
        self._check_alarms(touched)
        tried: set[Down] = set()
        frontier = [(Down(), touched)]
        for size in range(1, depth + 1):
            survivors, frontier = frontier, []
            for earlier, elements in survivors:
                for failed in (earlier | {each} for each in sorted(elements - self.down - earlier)):
                    if failed not in tried:
                        tried.add(failed)
                        survived, now_touched = self._try(
                            failed, promised=size == 1 and self._survives(failed)
                        )
                        if survived:
                            frontier.append((failed, now_touched))
                        elif size > 1 or not self._survives(failed):
                            lost.append(self._spec(failed))
        for region in self.compiler.scenario.network.regions.values() if depth else ():
            struck = Down(
                (
                    *(Element.link(each) for each in region.links),
                    *(Element.switch(each) for each in region.nodes),
                )
            )
            if not self._try(struck, promised=False, spec=f"region:{region.name}")[0]:
                lost.append(f"region:{region.name}")

    def _survives(self, failed: Down) -> bool:
        """Whether the plan has a route for the chain, so that the rules must deliver."""
        down = self.down | failed
        return self.placed.admitted and any(
            needs.met(down) for _, needs in self.compiler.routing.options[self.name]
        )

    def _spec(self, failed: Iterable[str]) -> str:
        return "+".join(spec_of(each, self.name, self.placed.routes[0].instances) for each in sorted(failed))

    def _packets(self, flow: Flow) -> tuple[Packet, Packet]:
        source, target = self.ends
        return flow.packet(source.mac, target.mac), flow.reply().packet(target.mac, self.seen_as)

    def _try(self, failed: Down, promised: bool, spec: str | None = None) -> tuple[bool, set[str]]:
        """Whether the chain survives, and what its packets touched."""
        down, survived, touched = self.down | failed, True, set()
        problems: dict[tuple[bool, str], Journey] = {}
        for flow in self.flows:
            for lane in range(self.lanes):
                there, back = (
                    self.walker.walk(sender, packet, down, lane=lane)
                    for sender, packet in zip(self.ends, self._packets(flow), strict=True)
                )
                for forward, journey in ((True, there), (False, back)):
                    touched |= journey.touched
                    if promised:
                        self.watched |= journey.noticed if failed else journey.touched
                    for problem in self._unsafe(journey, forward, down, strict=promised):
                        problems.setdefault((forward, problem), journey)
                    if journey.ending != "delivered":
                        survived = False
                        if promised and journey.ending == "dropped" and not journey.plain:
                            problems.setdefault((forward, "not delivered"), journey)
                if there.ending == back.ending == "delivered":
                    if [each[0] for each in there.visits] != [each[0] for each in reversed(back.visits)]:
                        survived = False
                        if promised:
                            problems.setdefault((False, "replies cross other instances"), back)
                    elif promised:
                        worst = self.verdict.worst_delay_ms
                        worst[self.name] = round(max(worst.get(self.name, 0.0), there.delay, back.delay), 6)
        for (forward, problem), journey in problems.items():
            self._report(spec or (self._spec(failed) if failed else None), forward, problem, journey)
        return survived, touched

    def _unsafe(self, journey: Journey, forward: bool, down: Down, strict: bool = False) -> Iterator[str]:
        """What must never happen, whatever has failed."""
        if journey.plain:
            yield "leaks into plain forwarding"
            return
        if journey.ending in ("looped", "copied", "punted"):
            yield {"looped": "loops", "copied": "is duplicated", "punted": "goes to the controller"}[
                journey.ending
            ]
            return
        stage_of = {seat.label(forward): stage for stage, seat in enumerate(self.seats)}
        met = []
        for instance, label, entered_forwards in journey.visits:
            stage = stage_of.get(label)
            if stage is None or instance not in self.placed.stages[stage] or entered_forwards != forward:
                yield f"leaks into {instance}, outside its own seat"
                return
            met.append(stage)
        if met != sorted(set(met), reverse=not forward):
            yield "crosses its functions out of order"
        if journey.ending != "delivered":
            return
        receiver = self.ends[forward]
        if journey.host != receiver or journey.packet["eth_dst"] != receiver.mac or not self.placed.admitted:
            yield "is delivered where it should not be"
        whole = strict and any(
            needs.met(down)
            for _, needs in self.compiler.routing.options[self.name][: len(self.placed.routes)]
        )
        for stage, instances in enumerate(self.placed.stages):
            if stage not in met and (whole or not self.open[stage]):
                yield f"skips {self.plan.instances[instances[0]].function}"

    def _check_strays(self) -> None:
        """Fragments, and replies sent past a NAT, may be dropped but must not go by plain forwarding."""
        for flow in self.flows:
            for forward, each in ((True, flow), (False, flow.reply())):
                sender, receiver = self.ends if forward else self.ends[::-1]
                for packet in each.fragments(sender.mac, receiver.mac):
                    if (journey := self.walker.walk(sender, packet, self.down)).plain:
                        self._report(None, forward, "a fragment leaks into plain forwarding", journey)
            source, target = self.ends
            direct = self.walker.walk(target, flow.reply().packet(target.mac, source.mac), self.down)
            for problem in self._unsafe(direct, False, self.down) if self.seen_as != source.mac else ():
                self._report(None, False, problem, direct)

    def _check_alarms(self, touched: set[str]) -> None:
        """A port that only looks dead must not cost a packet."""
        for element in sorted(
            each for each in touched - self.down if Element(each).kind in ("link", "instance")
        ):
            for forward, sender, packet in zip(
                (True, False), self.ends, self._packets(self.flows[0]), strict=True
            ):
                journey = self.walker.walk(sender, packet, self.down, alarms={element})
                if journey.ending == "dropped":
                    self._report(
                        f"a false alarm on {self._spec([element])}", forward, "not delivered", journey
                    )

    def _report(self, failure: str | None, forward: bool, problem: str, journey: Journey) -> None:
        direction = "forward" if forward else "reverse"
        violation = Violation(self.name, failure, direction, problem, tuple(journey.trail))
        if violation not in self.verdict.violations[-4:]:
            self.verdict.violations.append(violation)
