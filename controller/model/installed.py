"""What the switches have been given."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from controller.model.allocation import Allocation
from controller.model.desired import Desired
from controller.model.flows import Key
from controller.model.rule_set import RuleSet
from controller.model.wiring import Wiring
from controller.rules.chain import outer_nat
from controller.rules.compiler import Compiler
from placement.model.elements import Element
from placement.model.routing import Routing


@dataclass(frozen=True)
class Built:
    """One chain's rules, compiled and proved."""

    rule_set: RuleSet
    problem: str | None  # why it failed verification
    watched: frozenset[str]  # the links whose loss its switches must see at once
    classifiers: tuple[tuple[str, Key], ...] = ()  # its entries that count the packets coming in
    inputs: Any = None  # all that it was compiled from, but for its route and the failures


@dataclass(frozen=True, eq=False)
class Installed:
    """The result of one pass. Which route each chain is on is the business of `Failover`."""

    desired: Desired
    allocation: Allocation
    compiler: Compiler
    chains: Mapping[str, Built]
    dpids: Mapping[str, int]
    start_failures: Mapping[str, str] = field(default_factory=dict)  # why each instance is not running

    @property
    def routing(self) -> Routing:
        return self.compiler.routing

    @property
    def wiring(self) -> Wiring:
        return self.compiler.wiring

    @cached_property
    def unusable(self) -> frozenset[str]:
        """What no chain may use though it has not failed: it is drained, or could not be started."""
        return unusable(self.desired, self.allocation, self.wiring)

    @cached_property
    def nat_macs(self) -> dict[str, str]:
        """The MAC address with which the controller answers for each NAT's outside address."""
        scenario, plan = self.allocation.scenario, self.allocation.plan
        nats = filter(None, (outer_nat(scenario, plan, name, self.wiring) for name in plan.chains))
        return {address: nat.mac(True) for nat in nats for address in (nat.nat_ipv4, nat.nat_ipv6)}


def unusable(desired: Desired, allocation: Allocation, wiring: Wiring) -> frozenset[str]:
    return desired.drained.union(map(Element.instance, allocation.instances.keys() - wiring.instances.keys()))
