"""What the controller and the agent tell each other."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from controller.model.network_state import Running
from placement.model.scenario import IpRoute

START_AN_AGENT = (
    "no agent runs functions here: start `sudo backstop agent` or `backstop lab`, or declare appliances"
)
USUAL_MTU = 1500
Request = dict[str, Any]  # for an instance: its name, function, definition, node, dpid and path labels
Deployed = tuple[dict[str, tuple[int, int]], dict[str, str]]  # each instance's ports, or why it has none


class KnownHost(NamedTuple):
    """A host's interface, as the agent sees it from the machine."""

    name: str | None
    dpid: int
    port: int
    mac: str
    addresses: tuple[str, ...]
    routes: tuple[IpRoute, ...] = ()


class Queues(NamedTuple):
    """One reading of all the queues in front of some ports."""

    dropped: int = 0  # packets for which there was no room, since the queues were made
    waiting: int = 0  # packets
    filling: bool = False  # a queue whose overflow no counter shows is more than half full


@dataclass(frozen=True)
class Inventory:
    """One answer of the agent."""

    identity: str | None = None  # changes with each agent; None where there are only appliances
    has_bfd: bool | None = None  # None: ask the switches
    servers_down: Sequence[str] = ()
    instances: Mapping[str, Running] = field(default_factory=dict)
    definitions: Mapping[str, Any] = field(default_factory=dict)  # the function that each runs, as JSON
    served: Sequence[int] = ()  # datapath ids
    hosts: Sequence[KnownHost] = ()
    notices: Sequence[str] = ()
    mtu: int = USUAL_MTU  # the largest of any port
    mtus: Mapping[tuple[int, int], int] = field(default_factory=dict)  # of narrow ports, by datapath and port
    # The rest are empty with one machine.
    machines: Mapping[int, str] = field(default_factory=dict)  # by datapath id
    tunnels: frozenset[tuple[int, int]] = frozenset()  # the ports to other machines that have BFD
    peers: Mapping[int, str] = field(default_factory=dict)  # each agent's MAC address, by its switch
