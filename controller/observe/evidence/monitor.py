"""Runs the checks, probes and audits against what is installed, and sums up what they show."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Set
from math import prod

from controller.model.flows import Key
from controller.model.installed import Installed
from controller.model.network_state import ChainEvidence, Evidence
from controller.observe.evidence.audit import Auditor
from controller.observe.evidence.checks import Checks
from controller.observe.evidence.counters import HopCounters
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
_STALL = 1.0  # seconds; after a longer pause of ours or of a switch, counters may be out of date
_MANY = 50  # chains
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
        self._period = 0  # rises when anything does
        self._owners: dict[str, dict[Key, str]] = {}  # by node, the chain of each classifier entry
        self._counts: dict[tuple[str, Key], int] = {}
        self._carrying: dict[str, float] = {}  # when each chain's counters last rose
        self._doubted: set[tuple[str, int]] = set()  # ports whose link fell short at the last comparison

    def ports_changed(self, elements: Set[str]) -> None:
        """What was sent across these elements until now proves nothing."""
        self._changed |= dict.fromkeys(elements, self._clock.now())
        self._period += 1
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
        self._active, self._down = active, down
        self._period += now > self._ran_at + _STALL
        self._ran_at = now
        self.prober.judge(now)
        gives_way &= len(self.installed.chains) > _MANY
        self.checks.send(self.installed, active, down, now, gives_way)
        if elapsed and not gives_way:
            tests = self.locator.send(self._traffic(self.installed, now), elapsed, now)
            self.auditor.schedule(self._owners.keys(), elapsed, now)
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

    def _kinds_across(self, installed: Installed, element: str) -> Iterator[Kind]:
        """What real traffic on a link may look like. The chains that carried some last come first."""
        for name in sorted(self._carrying, key=self._carrying.__getitem__, reverse=True):
            if element in self._elements(name):
                yield from kinds_between(installed.allocation.scenario.chains[name], installed.wiring.hosts)
        yield from kinds_in(Match())

    def _elements(self, chain: str) -> frozenset[str]:
        options = self.installed.routing.options.get(chain) if self.installed else None
        return options[self._active.get(chain, 0)][1].elements if options else frozenset()

    def follow(self, installed: Installed, active: Mapping[str, int]) -> None:
        self.installed, self._active = installed, active
        self.checks.follow(installed)
        self.locator.watch(targets := _targets(installed))
        self._changed = {element: when for element, when in self._changed.items() if element in targets}
        self._owners = {}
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
        ports = switch.connection.ports
        self._period += self._clock.now() > when + _STALL
        period = (switch, switch.changes, self._period)
        self._hops.record(node, period, when, found.counted, lambda port: port in ports and ports[port].live)
        for link in self.installed.allocation.scenario.network.adjacent.get(node, ()):
            sender = link.other(node), self.installed.wiring.port(link, link.other(node))
            element = Element.link(link.name)
            if not (share := self._hops.loss(*sender, node, self.locator.explained_at(element))):
                self._doubted.discard(sender)
            elif sender in self._doubted:  # twice, since a busy switch may update its counters late
                self._doubted.remove(sender)
                self._hops.forget(node)
                self.locator.counted(element, share, self._kinds_across(self.installed, element))
            else:
                self._doubted.add(sender)

    def evidence(self, unproved: Set[str]) -> Evidence:
        """`unproved` are the routed instances that have forwarded no probe."""
        losses, congested, chains = self.locator.losses, self.locator.congested(), {}
        for name in self.installed.chains if self.installed else ():
            found = chains[name] = self.checks.evidence(name, congested)
            if unproved and not unproved.isdisjoint(self._elements(name)):  # checks pass routers by
                found = chains[name] = found._replace(confirmed_at=None)
            if self.installed and self.installed.allocation.scenario.chains[name].hitless:
                chains[name] = self._of_both_routes(found, self.installed.routing.options.get(name, []))
            elif losses and (
                crossed := [losses[element] for element in self._elements(name) & losses.keys()]
            ):
                chains[name] = found._replace(loss=1 - prod(1 - share for share in crossed))
        return Evidence(chains, self.locator.passed(), dict(self._packets), self.checks.fresh_for)

    def _of_both_routes(self, found: ChainEvidence, options: list[tuple[int, Needs]]) -> ChainEvidence:
        """A hitless chain loses a packet only if both routes do. Their losses are taken as independent."""
        losses, shares = self.locator.losses, dict(found.route_losses)
        for number, needs in options:
            if not needs.met(self._down):
                shares[number] = 1.0
            elif crossed := needs.elements & losses.keys():
                shares[number] = 1 - prod(1 - losses[element] for element in crossed)
        return found._replace(loss=prod(shares.values()) if shares else None, route_losses=shares)


def _targets(installed: Installed) -> dict[str, Target]:
    allocation, wiring = installed.allocation, installed.wiring
    targets: dict[str, Target] = {}
    for name, link in allocation.scenario.network.links.items():
        a, b = (link.a, wiring.links[name][0]), (link.b, wiring.links[name][1])
        paths = Path(PLAIN.frame, *a, *b), Path(PLAIN.frame, *b, *a)
        targets[Element.link(name)] = Target(paths, link.bandwidth)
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
