"""What the switches have been given."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from controller.model.allocation import Allocation
from controller.model.desired import Desired
from controller.model.flows import Key
from controller.model.rule_set import Guards, RuleSet, Style
from controller.model.wiring import Attachment, Wiring
from placement.model.elements import Element
from placement.model.routing import Routing
from placement.model.scenario import Chain

EndHosts = tuple[tuple[Attachment, ...], tuple[Attachment, ...]]  # at a chain's source, and at its target


class Job(NamedTuple):
    """How to compile a chain."""

    route: int
    avoided: frozenset[str]  # the elements to keep away from


@dataclass(frozen=True)
class Built:
    """One chain's rules, compiled and proved."""

    rule_set: RuleSet
    job: Job
    problem: str | None  # why it failed verification
    watched: frozenset[str]  # the links whose loss its switches must see at once
    classifiers: tuple[tuple[str, Key], ...] = ()  # its entries that count the packets coming in
    inputs: object = None  # all that it was compiled from, but for its job


@dataclass(frozen=True)
class Selection:
    """The route that each chain is on."""

    routes: Mapping[str, int] = field(default_factory=dict)  # of the chains that are not on their first
    stranded: frozenset[str] = frozenset()  # chains with no intact route; they stay on the one that they had

    def route(self, chain: str) -> int:
        return self.routes.get(chain, 0)


@dataclass(frozen=True, eq=False)
class Installed:
    """The result of a pass. A failover changes only the `Selection`."""

    desired: Desired
    allocation: Allocation
    routing: Routing
    wiring: Wiring
    style: Style
    dpids: Mapping[str, int]
    hosts: Mapping[str, EndHosts | None]  # by chain; None until each end has one
    contenders: Mapping[str, tuple[Chain, ...]]  # by chain, the others that may claim its hosts' traffic
    function_macs: Mapping[str, tuple[str, str]]  # by a NAT's or balancer's address: a MAC, and a node
    guards: Mapping[str, Guards]
    start_failures: Mapping[str, str]  # why each instance is not running
    chains: Mapping[str, Built] = field(default_factory=dict)
    paths: Mapping[Attachment, RuleSet] = field(default_factory=dict)  # plain forwarding to each host
    broadcast: RuleSet = field(default_factory=RuleSet)

    @cached_property
    def unusable(self) -> frozenset[str]:
        """What no chain may use though it has not failed: it is drained, or could not be started."""
        idle = self.allocation.instances.keys() - self.wiring.instances.keys()
        return self.desired.drained.union(map(Element.instance, idle))
