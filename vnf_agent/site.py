"""A network on which failures can be made and measured: one agent's, or that of several machines."""

from __future__ import annotations

from collections.abc import Callable

from placement.model.prefixes import among
from placement.model.scenario import Chain, Function, Scenario
from topologies.errors import InputError
from vnf_agent.fabric import Fabric, Host, Place
from vnf_agent.names import Names

__all__ = ["Site"]


class Site:
    """What the probes need. A lab has a `scenario`."""

    fabric: Fabric
    names: Names
    scenario: Scenario | None = None

    def functions(self) -> dict[str, Function]:
        """The definitions that are running, and any others of a lab's scenario."""
        raise NotImplementedError

    def fail(self, spec: str) -> float:
        """Break what `spec` names, and return when that was, as `time.time()`."""
        raise NotImplementedError

    def repair(self, spec: str | None = None) -> None:
        """Undo a failure, or all. Ports stay out of use for a second or more."""
        raise NotImplementedError

    def audit(self) -> Callable[[], str | None]:
        """Begin to check that the failures are real. Later, the function returned says why one is not."""
        raise NotImplementedError

    def false_alarms(self) -> list[str]:
        """The interfaces that the switches take for dead, though nothing has broken them."""
        raise NotImplementedError

    def place_of(self, node: str, port: int) -> Place:
        if not (bridge := self.names.bridges().get(node)):
            raise InputError(f"the agent serves no port {port} on a switch {node}")
        return bridge.datapath_id, port

    def ends(self, chain: Chain) -> tuple[Host, Host]:
        """Two hosts that a chain joins."""
        source = self._host_at(chain.source, chain.source_prefixes, chain.match.src, None)
        return source, self._host_at(chain.target, chain.target_prefixes, chain.match.dst, source)

    def reaches(self, chain: Chain) -> bool:
        """Whether it knows a host at each end of the chain."""
        try:
            self.ends(chain)
        except InputError:
            return False
        return True

    def _host_at(self, node: str, prefixes: tuple[str, ...], matched: str | None, other: Host | None) -> Host:
        """A host inside the prefixes, or else at the node. A host that the match names is preferred."""
        bridge = self.names.bridges().get(node)
        dpid = bridge.datapath_id if bridge else None
        others = [host for host in self.fabric.hosts if not other or host.port.place != other.port.place]
        hosts = [host for host in others if among(host.addresses, prefixes)]
        hosts = hosts or [host for host in others if host.port.bridge.datapath_id == dpid]
        if not hosts:
            raise InputError(
                f"the agent cannot reach a host at {', '.join(prefixes) or node or 'one of its ends'}"
            )
        named = (matched,) if matched else ()
        return max(
            hosts, key=lambda host: (bool(among(host.addresses, named)), host.port.bridge.datapath_id == dpid)
        )
