"""What the queues in front of a switch's ports have dropped. That tells congestion from a faulty link."""

from __future__ import annotations

import re
import socket
import struct
from collections.abc import Collection, Iterator
from typing import NamedTuple

from vnf_agent.fabric import Port, by_bridge
from vnf_agent.netns import CommandError
from vnf_agent.processes import sharing_sockets

__all__ = ["Queues", "read_queues"]

_SO_MEMINFO, _MEMINFO = 55, struct.Struct("8xII16xI")  # bytes on their way out, room for those, and drops
_QDISC = re.compile(r"^qdisc (\S+) (.*)\n.*\(dropped (\d+),.*\n backlog \S+ (\d+)p", re.MULTILINE)


class Queues(NamedTuple):
    """One reading of some queues."""

    dropped: int = 0  # packets for which there was no room, since the queues were made
    waiting: int = 0  # packets
    filling: bool = False  # a queue whose overflow no counter shows is more than half full


def read_queues(ports: Collection[Port]) -> Queues:
    """All the queues of these ports together. Raises CommandError if one cannot be read."""
    found = list(_sockets(ports))
    for port in ports:
        found += _qdiscs(port.bridge.namespace.run("tc", "-s", "qdisc", "show", "dev", port.interface))
    dropped, waiting, filling = zip(Queues(), *found, strict=True)
    return Queues(sum(dropped), sum(waiting), any(filling))


def _qdiscs(listing: str) -> list[Queues]:
    # The drops of `clsact` are a filter's decisions, and have nothing to do with room.
    qdiscs = [found.groups() for found in _QDISC.finditer(listing) if found[1] != "clsact"]
    for kind, options, _, waiting in qdiscs:
        # netem counts the loss that it emulates as drops, and so do its parents. Only its length is of use.
        if kind == "netem" and (limit := re.search(r"limit (\d+).* loss ", options)):
            return [Queues(0, int(waiting), 2 * int(waiting) > int(limit[1]))]
    return [Queues(int(dropped), int(waiting)) for _, _, dropped, waiting in qdiscs]


def _sockets(ports: Collection[Port]) -> Iterator[Queues]:
    """A userspace switch has a socket for each port to receive on, and one to send on for all its ports.

    Packets that wait in any port's qdisc fill the sending socket, which then drops on every port.
    """
    for bridge, own in by_bridge(port for port in ports if port.bridge.datapath == "userspace").items():
        interfaces = {port.interface for port in own}
        if not (daemon := bridge.daemon()):
            raise CommandError(f"{bridge.name} is not running")
        with sharing_sockets(daemon[0]) as sockets, bridge.namespace.entered():
            if not sockets:
                raise CommandError(f"the sockets of {bridge.name} cannot be read")
            for one in (one for one in sockets if one.family == socket.AF_PACKET):
                memory = one.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO.size)
                sending, room, dropped = _MEMINFO.unpack(memory)
                yield Queues(dropped if one.getsockname()[0] in interfaces else 0, 0, 2 * sending > room)
