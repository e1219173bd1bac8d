"""Hosts' names. A name belongs to a switch port, so it holds whatever addresses its host takes."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from dataclasses import replace

from controller.model.wiring import Attachment, Port


class Names:
    """Only an agent knows names. They outlast it, for as long as their ports keep the same cables."""

    def __init__(self, cables: Mapping[Port, str], exists: Callable[[Port], object]) -> None:
        self._cables, self._exists = cables, exists
        self._of_port: dict[Port, tuple[str, str | None]] = {}  # each name, and the cable that it came with
        self._of_mac: dict[str, str] = {}
        self._edges: set[Port] = set()

    def follow(self, edges: Set[Port]) -> None:
        """Forget the names that may be wrong, now that these are the edge ports.

        A port that is only absent may return. Once a new port has appeared, its host may be there instead.
        """
        has_grown, self._edges = not edges <= self._edges, set(edges)
        self._of_port = {
            port: (name, cable)
            for port, (name, cable) in self._of_port.items()
            if port in edges and cable == self._cables.get(port) and (not has_grown or self._exists(port))
        }
        if not self._of_port:  # this is another network, which may give its MAC addresses to other hosts
            self._of_mac = {}

    def learn(self, hosts: Sequence[Attachment]) -> None:
        """These are all the hosts that the agent sees now."""
        if hosts:
            self._of_mac = {host.mac: host.name for host in hosts if host.name}
        for host in hosts:
            self._of_port.pop((host.node, host.port), None)
        self._name_ports(hosts)

    def _name_ports(self, hosts: Iterable[Attachment]) -> None:
        for host in hosts:
            if host.name:
                port = host.node, host.port
                self._of_port.setdefault(port, (host.name, self._cables.get(port)))

    def given_to(self, hosts: Iterable[Attachment]) -> tuple[Attachment, ...]:
        """The hosts with their names. A host that has moved takes its name to its new port."""
        by_mac = [replace(host, name=self._of_mac.get(host.mac)) for host in hosts]
        self._name_ports(host for host in by_mac if self._exists((host.node, host.port)))
        return tuple(
            replace(host, name=(host.name or named[0]) if named else None)
            for host in by_mac
            for named in [self._of_port.get((host.node, host.port))]
        )
