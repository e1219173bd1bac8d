"""Runs the checks, probes and audits against what is installed, and sums up what they show."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Set
from math import prod

from controller.model.flows import Key
from controller.model.installed import Installed
from controller.model.network_state import ChainEvidence, Evidence
from controller.observe.evidence.audit import Auditor
from controller.observe.evidence.checks import Checks
from controller.observe.evidence.counters import HopCounters, next_hop
from controller.observe.evidence.lookalikes import PLAIN, Kind, kinds_between, kinds_in
from controller.observe.evidence.loss import LossLocator, Target
from controller.observe.evidence.probes import Path, Prober, check_frame
from controller.observe.liveness import Liveness
from controller.observe.switches import Switches
from controller.openflow.switch import Contents, Switch, Task
from controller.rules.chain import path_labels
from controller.rules.pipeline import CLASSIFY
from controller.support.clock import Clock
from controller.support.events import Events
from placement.model.elements import Element
from placement.model.routing import Needs
from placement.model.scenario import Match
from placement.model.shapes import PROGRAMS

_BUSY_FOR = 3.0  # seconds after its counters last rose, for which a chain counts as carrying traffic
_LATELY = 20.0  # seconds; in a large network, the counters show a loss this much later
_STALL = 1.0  # seconds; after a longer pause of ours or of a switch, counters may be out of date
_MANY = 50  # chains
_REST_AFTER, _AT_REST = 5.0, 1.0  # seconds with no news before many chains are at rest, and of a round then
_AUDITS_AT_REST = 1 / 3  # of the usual rate
_NO_ROUTE = "0.0.255.255"  # a check with this sender matches no route's rules, so the trap catches it


class Monitor:
    """Knows what to check and probe from what is installed, and which of the results can be trusted."""

    def __init__(self, switches: Switches, liveness: Liveness, clock: Clock, events: Events) -> None:
        self._switches, self._liveness, self._clock = switches, liveness, clock
        self.prober = Prober(switches)
        self.locator = LossLocator(self.prober, switches, clock, events, self.can_probe)
        self.checks = Checks(self.prober, self._check_lost)
        self.auditor = Auditor(switches)
        self.installed: Installed | None = None  # what is being checked
        self._packets: Counter[str] = Counter()  # that have entered each chain
        self._hops = HopCounters()
        self._active: Mapping[str, int] = {}
        self._down: frozenset[str] = frozenset()
        self._changed: dict[str, float] = {}  # when each element last went down or came up
        self._ran_at = 0.0
        self._period = 0  # rises with each change or stall, across which counters cannot be compared
        self._owners: dict[str, dict[Key, str]] = {}  # by node, the chain of each classifier entry
        self._counts: dict[tuple[str, Key], int] = {}
        self._carrying: dict[str, float] = {}  # when each chain's counters last rose
        self._delivered: dict[tuple[str, str], int] = {}  # packets, by chain and node, while it is congested
        self._delivered_at: dict[str, float] = {}  # when those last rose
        self._doubted: set[tuple[str, int]] = set()  # ports whose link fell short at the last comparison
        self._losing: dict[str, list[str]] = {}  # by link, the chains that were crossing it when it did
        self._news_at = self._elapsed = 0.0
        self.is_at_rest = False  # there are many chains, and none has traffic or trouble

    def ports_changed(self, elements: Set[str]) -> None:
        """What was sent across these elements until now proves nothing."""
        self._changed |= dict.fromkeys(elements, self._clock.now())
        self._period, self._news_at = self._period + 1, self._clock.now()
        self.locator.replugged(elements)

    def run(
        self, active: Mapping[str, int], down: frozenset[str], elapsed: float, gives_way: bool
    ) -> list[Task[None]]:
        """One round. `elapsed` is the time since the last, or 0 to send only the checks of new routes.

        With many chains, routine work takes much of the CPU. A round that `gives_way` then leaves it out.
        Returns the tests of suspect elements, for the loop to run.
        """
        assert self.installed
        now, tests = self._clock.now(), []
        if (active, down) != (self._active, self._down) or self.locator.has_suspects:
            self._active, self._down, self._news_at = active, down, now
        if now > self._ran_at + _STALL:
            self._period += 1
            self.locator.paused(now - self._ran_at)
        self._ran_at = now
        self.prober.judge(now)
        are_many, traffic = len(self.installed.chains) > _MANY, self._traffic(self.installed, now)
        self.is_at_rest = are_many and not traffic and now > self._news_at + _REST_AFTER
        gives_way &= are_many
        if elapsed and not gives_way:
            self._elapsed += elapsed
            share = _AUDITS_AT_REST if self.is_at_rest else 1
            self.auditor.schedule(self._owners.keys(), share * elapsed, now)
        # Waking costs a switch far more than a frame does, so a network at rest gets its frames together.
        if elapsed and self.is_at_rest and self._elapsed < _AT_REST:
            return []
        self.checks.excuse(self.locator.congested())
        self.checks.send(self.installed, active, down, now, gives_way)
        if elapsed and not gives_way:
            tests, self._elapsed = self.locator.send(traffic, self._elapsed, now), 0.0
        self.prober.flush()
        return tests

    def _traffic(self, installed: Installed, now: float) -> dict[str, list[Kind]]:
        """The links and instances that carry chains' packets, with the kinds that those may be."""
        busy: dict[str, list[Kind]] = {}
        for name, when in self._carrying.items():
            if now < when + _BUSY_FOR:
                kinds = kinds_in(installed.allocation.scenario.chains[name].match)
                for element in self._elements(name) & self._liveness.ends.keys():
                    busy.setdefault(element, []).extend(kinds)
        return busy

    def _crossing(self, element: str) -> list[str]:
        """The chains whose packets have crossed an element lately, the latest first."""
        since = self._clock.now() - _LATELY
        lately = [name for name, when in self._carrying.items() if when > since]
        lately.sort(key=self._carrying.__getitem__, reverse=True)
        return [name for name in lately if element in self._elements(name)]

    def _elements(self, chain: str) -> frozenset[str]:
        if not self.installed or chain not in self.installed.routing.options:
            return frozenset()
        return self.installed.routing.carrying(chain, self._active.get(chain, 0))

    def follow(self, installed: Installed, active: Mapping[str, int]) -> None:
        self.installed, self._active, self._news_at = installed, active, self._clock.now()
        self.checks.follow(installed)
        self.locator.watch(targets := _targets(installed))
        self._changed = {element: when for element, when in self._changed.items() if element in targets}
        self._losing = {element: chains for element, chains in self._losing.items() if element in targets}
        self._delivered, self._delivered_at, self._owners = {}, {}, {}
        for name, built in installed.chains.items():
            for node, key in built.classifiers:
                self._owners.setdefault(node, {})[key] = name
        self._counts = {
            at: count for at, count in self._counts.items() if at[1] in self._owners.get(at[0], ())
        }
        self._packets = Counter({name: self._packets[name] for name in installed.chains})
        self._carrying = {name: when for name, when in self._carrying.items() if name in installed.chains}

    def can_probe(self, element: str, since: float) -> bool:
        ends = self._liveness.ends.get(element)
        if not ends or element in self._liveness.down or self._changed.get(element, 0.0) > since:
            return False
        switches = [self._switches.get(node) for node, _ in ends]
        return all(
            switch
            and switch.usable
            and not (switch.unprogrammed or switch.refusal)
            and not switch.damage  # a probe might miss its trap, and reach a host
            and self.auditor.drifted.get(switch.node, 0.0) <= since
            for switch in switches
        )

    def _check_lost(self, elements: Iterable[str]) -> None:
        self._news_at = self._clock.now()
        self.locator.suspect(elements)
        for element in map(Element, elements):
            if element.kind == "switch":
                self.auditor.suspect(element.name)

    def count(self, switch: Switch, found: Contents, when: float, all_tables: bool) -> None:
        """Take the counters from a reading of a switch."""
        node, owners = switch.node, self._owners.get(switch.node, {})
        for rule, packets in found.counted:
            if rule.table == CLASSIFY and (name := owners.get(rule.key)):
                before, self._counts[node, rule.key] = self._counts.get((node, rule.key), 0), packets
                if packets != before:
                    self._packets[name] += packets - before if packets > before else packets
                    self._carrying[name] = when
        if not all_tables or not self.installed:
            return
        self._period += self._clock.now() > when + _STALL
        period = (switch, switch.changes, self._period)
        is_live = {number for number, port in switch.connection.ports.items() if port.live}.__contains__
        self._hops.record(node, period, when, found.counted, is_live)
        self._count_deliveries(self.installed, node, found, when, is_live)
        for link in self.installed.allocation.scenario.network.adjacent.get(node, ()):
            sender = link.other(node), self.installed.wiring.port(link, link.other(node))
            element = Element.link(link.name)
            if not (share := self._hops.loss(*sender, node, self.locator.explained_at(element))):
                self._doubted.discard(sender)
                if element in self.locator.losses and self._still_cross(element):
                    self.locator.delivered(element)
            elif sender in self._doubted:  # twice, since a busy switch may update its counters late
                self._doubted.remove(sender)
                self._hops.forget(node)
                chains = self._crossing(element)
                if element not in self.locator.losses:
                    self._losing[element] = chains
                self.locator.counted(element, share, _kinds_of(self.installed, chains))
            else:
                self._doubted.add(sender)

    def _count_deliveries(
        self, installed: Installed, node: str, found: Contents, when: float, is_live: Callable[[int], bool]
    ) -> None:
        """A full queue drops nearly every check. The chain's own packets then show that it delivers."""
        congested = self.locator.congested()
        for name in self._carrying if congested else ():
            ports = {host.port for end in installed.hosts[name] or () for host in end if host.node == node}
            if not ports or congested.isdisjoint(self._elements(name)):
                continue
            own = installed.chains[name].rule_set.tables(self._active.get(name, 0)).get(node, {})
            hops = (
                (next_hop(rule.actions, is_live), count) for rule, count in found.counted if rule.key in own
            )
            delivered = sum(count for hop, count in hops if hop and hop[0] in ports)
            if delivered > self._delivered.get((name, node), delivered):
                self._delivered_at[name] = when
            self._delivered[name, node] = delivered

    def _still_cross(self, element: str) -> bool:
        """Whether each chain whose packets a link may have lost still sends some across it, or has gone."""
        crossing = self._crossing(element)
        return all(name in crossing for name in self._losing.get(element, ()) if name in self._carrying)

    def evidence(self, unproved: Set[str]) -> Evidence:
        """`unproved` are the routed instances that have forwarded no probe."""
        losses, chains = self.locator.losses, {}
        for name in self.installed.chains if self.installed else ():
            found = chains[name] = self.checks.evidence(name)
            if found.confirmed_at and name in self._delivered_at:
                latest = max(found.confirmed_at, self._delivered_at[name])
                found = chains[name] = found._replace(confirmed_at=latest)
            if unproved and not unproved.isdisjoint(self._elements(name)):  # checks pass routers by
                found = chains[name] = found._replace(confirmed_at=None)
            if self.installed and self.installed.allocation.scenario.chains[name].hitless:
                chains[name] = self._of_both_routes(found, self.installed.routing.options.get(name, []))
            elif losses and (
                crossed := [losses[element] for element in self._elements(name) & losses.keys()]
            ):
                chains[name] = found._replace(loss=1 - prod(1 - share for share in crossed))
        return Evidence(chains, self.locator.passed(), dict(self._packets), fresh_for=self.checks.fresh_for)

    def _of_both_routes(self, found: ChainEvidence, options: list[tuple[int, Needs]]) -> ChainEvidence:
        """A hitless chain loses a packet only if both routes do. Their losses are taken as independent."""
        losses, shares = self.locator.losses, dict(found.route_losses)
        for number, needs in options:
            if not needs.met(self._down):
                shares[number] = 1.0
            elif crossed := needs.elements & losses.keys():
                shares[number] = 1 - prod(1 - losses[element] for element in crossed)
        return found._replace(loss=prod(shares.values()) if shares else None, route_losses=shares)


def _kinds_of(installed: Installed, chains: Iterable[str]) -> Iterator[Kind]:
    """What the real traffic of these chains may look like."""
    for name in chains:
        yield from kinds_between(installed.allocation.scenario.chains[name], installed.wiring.hosts)
    yield from kinds_in(Match())


def _targets(installed: Installed) -> dict[str, Target]:
    allocation, wiring = installed.allocation, installed.wiring
    targets: dict[str, Target] = {}
    kinds: dict[str, list[Kind]] = defaultdict(list)
    for chain, options in installed.routing.options.items():
        own = kinds_in(allocation.scenario.chains[chain].match)
        for element in frozenset[str]().union(*(needs.elements for _, needs in options)):
            kinds[element] += own
    for name, link in allocation.scenario.network.links.items():
        a, b = (link.a, wiring.links[name][0]), (link.b, wiring.links[name][1])
        paths = Path(PLAIN.frame, *a, *b), Path(PLAIN.frame, *b, *a)
        targets[Element.link(name)] = Target(paths, link.bandwidth, kinds=kinds[Element.link(name)])
    # A function passes only frames that have one of its path labels.
    for plan in (allocation.nominal, allocation.plan):
        for chain, placed in plan.chains.items():
            for path_label, stage in zip(path_labels(plan, chain), placed.stages, strict=True):
                for name in wiring.instances.keys() & stage:
                    instance, (first, second) = plan.instances[name], wiring.instances[name]
                    node, function = instance.node, allocation.scenario.functions[instance.function]
                    if function.attach == "routed" or (function.tap and allocation.scenario.appliances):
                        continue  # it would not hand these probes back
                    forward, reverse = (check_frame(path_label.mac(way), _NO_ROUTE) for way in (True, False))
                    targets[Element.instance(name)] = Target(
                        (Path(forward, node, first, node, second), Path(reverse, node, second, node, first)),
                        opaque=function.kind in PROGRAMS or bool(allocation.scenario.appliances),
                        is_link=False,
                    )
    return targets
