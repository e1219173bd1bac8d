"""What is plugged in where."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count

from placement.model.addressing import Host, hosts, mac_text
from placement.model.plan import Plan
from placement.model.scenario import Scenario
from topologies.network import Link


@dataclass(frozen=True)
class Attachment:
    """A host on a switch port."""

    node: str
    port: int
    mac: str
    ipv4: str | None = None


@dataclass(frozen=True)
class Wiring:
    links: Mapping[str, tuple[int, int]] = field(default_factory=dict)  # the ports at its `a` and `b`
    instances: Mapping[str, tuple[int, int]] = field(default_factory=dict)  # forward traffic's way in and out
    hosts: tuple[Attachment, ...] = ()

    def port(self, link: Link, node: str) -> int:
        return self.links[link.name][node != link.a]

    @cached_property
    def _by_address(self) -> dict[tuple[str, str | None], Attachment]:
        return {(host.node, host.ipv4): host for host in self.hosts}

    def find(self, host: Host) -> Attachment | None:
        return self._by_address.get((host.node, host.ipv4))

    @classmethod
    def imagined(cls, scenario: Scenario, plan: Plan) -> Wiring:
        """Made-up ports and addresses, for compiling a plan with no network at hand."""
        free = {node: count(1) for node in scenario.network.nodes}
        expected = [host for group in hosts(scenario).values() for host in group]
        return cls(
            {name: (next(free[link.a]), next(free[link.b])) for name, link in scenario.network.links.items()},
            {name: (next(free[each.node]), next(free[each.node])) for name, each in plan.instances.items()},
            tuple(
                Attachment(host.node, next(free[host.node]), mac_text(number), host.ipv4)
                for number, host in enumerate(expected, 1)
            ),
        )
