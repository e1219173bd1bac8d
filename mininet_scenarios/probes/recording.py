"""Every frame at a link, an instance or a host, for `backstop capture`.

The agent only hands the frames over. The command writes the file, so root writes nothing for a user.
"""

from __future__ import annotations

import base64
import errno
import socket
import struct
import threading
import time
from contextlib import ExitStack, suppress
from typing import Any, NamedTuple

from mininet_scenarios.probes.capture import EVERY_PROTOCOL, FORCE_BUFFER, PACKET, STATISTICS, TIMESTAMPS
from placement.model.failures import parse_failures
from placement.model.scenario import Scenario
from topologies.errors import InputError
from topologies.hints import hint, quoted
from vnf_agent.agent import Agent
from vnf_agent.fabric import Port
from vnf_agent.machines.machine import Machine
from vnf_agent.machines.proxy import Proxy

__all__ = ["FarRecordings", "Recordings"]

_AUXILIARY, _HAS_VLAN = 8, 1 << 4  # a socket option of PACKET, and a flag in what it adds to each frame
_AUXILIARY_DATA = struct.Struct("IIIHHHH")  # flags, length, three that we skip, and the VLAN's tag and type
_BUFFER, _LONGEST_FRAME, _BATCH = 32 << 20, 262144, 2 << 20  # bytes
_BFD_MAC = bytes.fromhex("002320000001")  # where Open vSwitch sends its BFD
_LEASE = 30.0  # seconds after which a client that has stopped asking is taken for dead
_MOST_RECORDINGS = 16


class _Point(NamedTuple):
    """A switch's port, with a name for the frames that arrive at it and, if wanted, for those that leave."""

    port: Port
    arriving: str
    leaving: str | None = None


class _Frame(NamedTuple):
    nanoseconds: int
    direction: str
    length: int
    data: bytes


class _Tap:
    """The frames of one point, oldest first."""

    def __init__(self, point: _Point, bfd: bool, stack: ExitStack) -> None:
        self._point, self._bfd = point, bfd
        self._oldest: _Frame | None = None
        namespace, interface = stack.enter_context(point.port.bridge.tapped(point.port.interface))
        # With no protocol it hears nothing until it is bound, and so nothing of other interfaces.
        self._socket = stack.enter_context(namespace.socket(socket.AF_PACKET, socket.SOCK_RAW))
        self._socket.setsockopt(socket.SOL_SOCKET, FORCE_BUFFER, _BUFFER)
        self._socket.setsockopt(socket.SOL_SOCKET, TIMESTAMPS, 1)
        self._socket.setsockopt(PACKET, _AUXILIARY, 1)
        self._socket.bind((interface, EVERY_PROTOCOL))
        self._socket.setblocking(False)

    def peek(self) -> _Frame | None:
        while not self._oldest:
            try:
                data, notes, _, address = self._socket.recvmsg(_LONGEST_FRAME, 128)
            except BlockingIOError:
                break
            except OSError as error:
                if error.errno == errno.ENETDOWN:  # said once; frames come again after a repair
                    continue
                raise
            point = self._point
            direction = point.leaving if address[2] == socket.PACKET_OUTGOING else point.arriving
            if direction and (self._bfd or not data.startswith(_BFD_MAC)):
                self._oldest = _frame(direction, data, {level: note for level, _, note in notes})
        return self._oldest

    def discard(self) -> None:
        self._oldest = None

    def missed(self) -> int:
        """How many frames found the buffer full, since the last call."""
        return int(struct.unpack("II", self._socket.getsockopt(PACKET, STATISTICS, 8))[1])

    @property
    def gone(self) -> bool:
        return not self._socket.getsockname()[0]


def _frame(direction: str, data: bytes, notes: dict[int, bytes]) -> _Frame:
    seconds, nanoseconds = struct.unpack("ll", notes[socket.SOL_SOCKET])
    flags, length, _, _, _, tag, tag_type = _AUXILIARY_DATA.unpack(notes[PACKET])
    if flags & _HAS_VLAN:  # the kernel has taken the tag out of the frame
        data, length = data[:12] + struct.pack("!HH", tag_type or 0x8100, tag) + data[12:], length + 4
    return _Frame(seconds * 10**9 + nanoseconds, direction, length, data[:_LONGEST_FRAME])


class _Recording:
    def __init__(self, points: list[_Point], bfd: bool) -> None:
        with ExitStack() as stack:
            self._taps = [_Tap(point, bfd, stack) for point in points]
            self.close = stack.pop_all().close
        self.asked = time.monotonic()

    def read(self) -> dict[str, Any]:
        """The next frames, in order of time. `until` is the moment before which all have been given."""
        self.asked, until = time.monotonic(), time.time_ns()
        frames, size = [], 0
        while waiting := [(frame, tap) for tap in self._taps if (frame := tap.peek())]:
            frame, tap = min(waiting, key=lambda pair: pair[0].nanoseconds)
            if frame.nanoseconds > until or size > _BATCH:
                until = min(until, frame.nanoseconds)
                break
            tap.discard()
            frames.append([*frame[:3], base64.b64encode(frame.data).decode()])
            size += len(frame.data) + 200  # small frames take time too
        return {
            "frames": frames,
            "until": until,
            "missed": sum(tap.missed() for tap in self._taps),
            "gone": not waiting and all(tap.gone for tap in self._taps),
        }


class Recordings:
    """The captures under way, each under a key that its client chose."""

    def __init__(self, agent: Agent) -> None:
        self._agent, self._lock = agent, threading.Lock()
        self._open: dict[str, _Recording] = {}

    def begin(
        self, key: str, place: str, bfd: bool = False, ports: list[tuple[str, int]] | None = None
    ) -> dict[str, Any]:
        """Start to keep frames. `ports` say where an appliance is, which only the controller knows."""
        agent = self._agent
        own = [agent.port_at(agent.place_of(*port)) for port in ports or ()]
        points = _around(place, own) if own else self._points(place)
        with self._lock:
            if key in self._open or len(self._open) >= _MOST_RECORDINGS:
                raise InputError(
                    f"the agent makes at most {_MOST_RECORDINGS} captures at once, one for a key"
                )
            try:
                self._open[key] = _Recording(points, bfd)
            except OSError as error:
                raise InputError(f"cannot capture at {quoted(place)}: {error.strerror or error}") from None
        threading.Thread(target=self._end_when_forgotten, args=(key,), daemon=True).start()
        directions = (name for point in points for name in (point.leaving, point.arriving) if name)
        ends = [point.port.bridge for point in points if not point.leaving]
        return {
            "directions": list(dict.fromkeys(directions)),
            "link_ends": [node for node, bridge in agent.names.bridges().items() if bridge in ends],
            "now": time.time_ns(),
        }

    def read(self, key: str) -> dict[str, Any]:
        with self._lock:
            if key not in self._open:
                raise InputError(f"the agent has ended the capture, which was not read for {_LEASE:g} s")
            return self._open[key].read()

    def end(self, key: str) -> None:
        with self._lock:
            if recording := self._open.pop(key, None):
                recording.close()

    def close(self) -> None:
        for key in list(self._open):
            self.end(key)

    def _end_when_forgotten(self, key: str) -> None:
        while (recording := self._open.get(key)) and time.monotonic() < recording.asked + _LEASE:
            time.sleep(1)
        self.end(key)

    def _points(self, place: str) -> list[_Point]:
        agent = self._agent
        running, name = agent.instances.running, place.removeprefix("instance:")
        if instance := running.get(name):
            return _around(name, [Port(instance.bridge, *port) for port in instance.outside.items()])
        if legs := [host.port for host in agent.fabric.hosts if host.name == place]:
            return _around(place, legs)
        if "," not in place:
            known = [*running, *(host.name for host in agent.fabric.hosts)]
            raise InputError(f"{quoted(place)} is no running instance, host or link:A,B{hint(name, known)}")
        spec = f"link:{place.removeprefix('link:')}"
        try:
            link = parse_failures(spec, Scenario(agent.names.network(), {}, {}))[0].name
        except InputError as error:
            raise InputError(str(error).removeprefix(f"failure {spec!r}: ")) from None
        nodes = {bridge: node for node, bridge in agent.names.bridges().items()}
        cable = agent.names.cables()[link]
        # Each direction is taken where it arrives, so a frame that the link loses is not shown.
        return [
            _Point(to, " > ".join(nodes.get(port.bridge, port.bridge.name) for port in (sender, to)))
            for sender, to in (cable.ports, cable.ports[::-1])
            if to in cable.near_ports
        ]


class FarRecordings:
    """Captures on whichever machines have the place. Their frames are timed by this machine's clock."""

    def __init__(self, proxy: Proxy) -> None:
        self._proxy = proxy
        self._open: dict[str, dict[Machine, int]] = {}  # each machine's offset, in ns

    def begin(
        self, key: str, place: str, bfd: bool = False, ports: list[tuple[str, int]] | None = None
    ) -> dict[str, Any]:
        begun, offsets, refusals = [], {}, ["no agent answers"]
        for machine in self._proxy.answering():
            try:
                begun.append(machine.call("begin_capture", key=key, place=place, bfd=bfd, ports=ports))
                offsets[machine] = time.time_ns() - begun[-1]["now"]
            except InputError as error:
                refusals.append(str(error))
        if not begun:
            raise InputError(max(refusals, key=len))  # the one with a hint, if any has one
        self._open[key] = offsets
        return {part: [name for one in begun for name in one[part]] for part in ("directions", "link_ends")}

    def read(self, key: str) -> dict[str, Any]:
        if key not in self._open:
            raise InputError("the capture has ended, because the controller has been started again")
        batches = [(one.call("read_capture", key=key), offset) for one, offset in self._open[key].items()]
        return {
            "frames": sorted(
                [at + offset, *rest] for batch, offset in batches for at, *rest in batch["frames"]
            ),
            "until": min(batch["until"] + offset for batch, offset in batches),
            "missed": sum(batch["missed"] for batch, _ in batches),
            "gone": all(batch["gone"] for batch, _ in batches),
        }

    def end(self, key: str) -> None:
        for machine in self._open.pop(key, ()):
            with suppress(ConnectionError):  # its agent ends a capture that is not read
                machine.call("end_capture", key=key)

    def close(self) -> None:
        for key in list(self._open):
            self.end(key)


def _around(name: str, ports: list[Port]) -> list[_Point]:
    return [_Point(port, f"out of {name}", f"into {name}") for port in ports]
