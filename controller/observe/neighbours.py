"""The frames that hosts send to the controller: it answers them, or passes them on."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from controller.model.wiring import Port
from controller.observe import frames
from controller.observe.frames import Announcement
from controller.observe.hosts import Claim, Hosts
from controller.observe.switches import Switches
from controller.rules.pipeline import CONTROLLER_MAC, PLAIN

Segment = Mapping[str, Sequence[int]]  # the edge ports that working links join, by node
FunctionMac = Callable[[str], tuple[str, str] | None]  # looks an address up in `Installed.function_macs`
# A round is the time between two calls of `renew`, about a quarter of a second.
_FLOODS = 300  # in one round
_ANSWER_ROUNDS = 12  # for which hosts wait for an answer
_TENTATIVE_ROUNDS = 40  # for which a host may go on testing an address (RFC 5227)
_MOST_TENTATIVE = 4096


@dataclass
class _Request:
    """A request that the controller has sent to an address's holder, and the hosts that await the reply."""

    expires: int
    askers: dict[Announcement, Port] = field(default_factory=dict)
    everyone: Segment = field(default_factory=dict)  # these are told without having asked


class Neighbours:
    """Frames go straight to edge ports, so they cannot loop. They go only where working links lead.

    Only ARP, neighbour discovery, and frames that have passed the guards come here. So nothing that a chain
    claims is passed on. The controller says of a host only what that host has just said to it.
    """

    def __init__(self, switches: Switches, hosts: Hosts, function_mac: FunctionMac) -> None:
        self._switches, self._hosts, self._function_mac = switches, hosts, function_mac
        self._searched: set[str] = set()
        self._requests: dict[tuple[str, int | None], _Request] = {}  # by address and VLAN
        self._tentative: dict[str, int] = {}  # addresses that hosts are about to take, and until which round
        self._floods = self._round = 0

    def renew(self) -> None:
        self._searched.clear()
        self._floods, self._round = 0, self._round + 1
        self._requests = {key: asked for key, asked in self._requests.items() if asked.expires > self._round}
        self._tentative = {address: end for address, end in self._tentative.items() if end > self._round}

    def received(self, port: Port, table: int, data: bytes, segment: Segment) -> None:
        """`segment` is the part of the network that the sender's broadcasts reach."""
        said, destination, tag, tentative = frames.read(data)
        target = data[:6].hex(":")
        if said and target == CONTROLLER_MAC:
            self._answered(said)
        if data[6:12].hex(":") == CONTROLLER_MAC or target == CONTROLLER_MAC:
            return
        if tentative and len(self._tentative) < _MOST_TENTATIVE:
            self._tentative[tentative] = self._round + _TENTATIVE_ROUNDS
        if said and said.asks_for:
            if self._handles(said, said.asks_for, port, segment):
                return
            destination = said.asks_for
        if table == PLAIN and (there := self._hosts.port_of(target)) and there[0] in segment:
            if there != port:  # its rules are on their way
                self._switches.send(there[0], [there[1]], data)
            return
        if destination and destination != "255.255.255.255":
            self.search(destination, segment, tag, port)
        self.flood(frames.with_broadcast_reply(data), segment, port)

    def _handles(self, asker: Announcement, address: str, port: Port, segment: Segment) -> bool:
        """Handle a request without flooding it, if we can. One that went unanswered before is flooded."""
        if function := self._function_mac(address):
            mac, node = function
            if node in segment:
                self._switches.send(port[0], [port[1]], asker.answer(mac))
            return True
        holder = self._hosts.holder(address)
        if not holder or holder.tag != asker.tag or holder.port[0] not in segment:
            return False
        if holder.port == port:
            return True  # the holder is on the asker's port, so it has heard the request
        askers = self._ask(holder).askers
        is_first, askers[asker] = asker not in askers, port
        return is_first

    def announce(self, holder: Claim, segment: Segment) -> None:
        """Tell the other hosts of a new MAC address."""
        self._ask(holder).everyone = segment

    def _ask(self, holder: Claim) -> _Request:
        self.poll(holder, insist=True)
        return self._requests.setdefault((holder.address, holder.tag), _Request(self._round + _ANSWER_ROUNDS))

    def _answered(self, said: Announcement) -> None:
        holder = self._hosts.holder(said.address)
        if (
            holder
            and holder.mac == said.mac
            and (asked := self._requests.pop((said.address, said.tag), None))
        ):
            for asker, (node, number) in asked.askers.items():
                self._switches.send(node, [number], asker.answer(said.mac, said.is_router))
            if asked.everyone:
                news = frames.now_at(said.address, said.mac, said.tag, said.is_router)
                self.flood(news, asked.everyone, holder.port)

    def who_has(self, address: str, tag: int | None, insist: bool) -> list[bytes]:
        """The frames that ask for an address. `insist` only where there is a sign that a host has it."""
        if insist and ":" not in address and address not in self._tentative:
            return [frames.who_has(address, tag), frames.who_has_from_nobody(address, tag)]
        return [frames.who_has(address, tag)]

    def poll(self, claim: Claim, insist: bool) -> None:
        self._switches.send(claim.port[0], [claim.port[1]], *self.who_has(claim.address, claim.tag, insist))

    def search(
        self, address: str, segment: Segment, tag: int | None = None, asker: Port | None = None
    ) -> None:
        """Ask who has an address. The answer comes to the controller."""
        if address not in self._searched:
            if asker:
                self._searched.add(address)
            for request in self.who_has(address, tag, insist=bool(asker)):
                self.flood(request, segment, asker)

    def flood(self, data: bytes, segment: Segment, origin: Port | None) -> None:
        self._floods += 1
        if self._floods <= _FLOODS:
            for node, ports in segment.items():
                self._switches.send(node, [port for port in ports if (node, port) != origin], data)
