"""The program of an IDS instance: copies frames between two interfaces and searches their payloads.

Run as `inspector.py FIRST SECOND LOG_DESCRIPTOR`, with the signatures in a file on standard input, which
it reads again on SIGHUP. It uses the standard library alone. Every frame passes through its one loop, so BFD
stops when it does.
"""

from __future__ import annotations

import ctypes
import json
import mmap
import os
import select
import signal
import socket
import struct
import sys
from collections import OrderedDict
from collections.abc import Sequence
from contextlib import suppress

# Count, signature, label, length of an address, source, destination.
ALERT = struct.Struct("=QI6sB16s16s5x")
_DETAILED, _ALERTS = 1024, 4096  # after the first so many, alerts are counted without their addresses
LOG_SIZE = ALERT.size * _ALERTS

_STREAMS, _RUNS = 16384, 64  # streams remembered, and runs in each
_WRAP = 1 << 32  # of TCP's sequence numbers
_ICMP, _TCP, _UDP, _FRAGMENT, _ICMP6 = 1, 6, 17, 44, 58
_ARP, _NEIGHBOUR_DISCOVERY = b"\x08\x06", (135, 136)  # these have no payload
_NUMBERED = b"\x0e\x42"  # a hitless chain's source address begins so, and its path label is the destination
_EXTENSIONS = (0, 43, 60)  # IPv6 hop-by-hop, routing and destination options
_SOL_PACKET, _IGNORE_OUTGOING, _SO_ATTACH_FILTER, _SO_RCVBUFFORCE, _EVERY_PROTOCOL = 263, 23, 26, 33, 3
# The kernel takes a frame's VLAN tag off, and reports it apart: status, tag, and the tag's type.
_AUXDATA, _NOTE, _TAGGED = 8, struct.Struct("=I12xHH"), 0x10


# Adjacent bytes of a stream that have passed: where they start, how many they are, the first few and the last
# few. The bytes between are not kept, because any signature that lay there has been found already.
_Run = tuple[int, int, bytes, bytes]


class Inspector:
    """Finds signatures in payloads, also where TCP segments or IP fragments split one, in any order."""

    def __init__(self, signatures: Sequence[tuple[bytes, bool]], log: mmap.mmap | bytearray) -> None:
        self.search_for(signatures)
        self._log = log
        self._alerts: dict[tuple[int, bytes, bytes, bytes], list[int]] = {}
        # The newest stream and the newest run come last.
        self._streams: OrderedDict[bytes, list[_Run]] = OrderedDict()

    def search_for(self, signatures: Sequence[tuple[bytes, bool]]) -> None:
        """Each signature is its content, and whether it drops. One with no content is unused."""
        self._signatures = signatures
        self._reach = max([1, *(len(content) for content, _ in signatures)]) - 1

    def passes(self, frame: bytes) -> bool:
        if frame[6:8] == _NUMBERED:
            frame = frame[:6] * 2 + frame[12:]
        try:
            addresses, stream, position, payload = _dissect(frame)
        except (IndexError, struct.error):
            addresses, stream, position, payload = b"", b"", 0, frame[14:]
        if not payload:
            return True
        runs = self._streams.get(stream, [])
        (left, before), (right, after) = _neighbours(runs, position, len(payload))
        text, passes = before + payload + after, True
        for index, (content, drops) in enumerate(self._signatures):
            # Only a match that has a byte in this packet is this packet's.
            start = max(0, len(before) - len(content) + 1)
            if content and text.find(content, start, len(before) + len(payload) + len(content) - 1) >= 0:
                self._alert(index, frame[6:12], addresses)
                passes = passes and not drops
        if passes and stream and self._reach:
            joined = _joined(left, (position, len(payload), text[: self._reach], text[-self._reach :]), right)
            others = [run for run in runs if run is not left and run is not right]
            self._streams[stream] = [*others[-_RUNS:], joined]
            self._streams.move_to_end(stream)
            if len(self._streams) > _STREAMS:
                self._streams.popitem(last=False)
        return passes

    def _alert(self, signature: int, label: bytes, addresses: bytes) -> None:
        half = len(addresses) // 2
        key = (signature, label, addresses[:half], addresses[half:])
        if key not in self._alerts and len(self._alerts) >= _DETAILED:
            key = (signature, label, b"", b"")
        if key in self._alerts or len(self._alerts) < _ALERTS:
            record = self._alerts.setdefault(key, [len(self._alerts) * ALERT.size, 0])
            record[1] += 1
            ALERT.pack_into(self._log, record[0], record[1], signature, label, len(key[2]), *key[2:])


def _neighbours(
    runs: Sequence[_Run], position: int, size: int
) -> tuple[tuple[_Run | None, bytes], tuple[_Run | None, bytes]]:
    """The runs that touch or overlap each end of a piece, each with its bytes just outside the piece."""
    left, before, right, after = None, b"", None, b""
    for run in runs:
        start = (run[0] - position + _WRAP // 2) % _WRAP - _WRAP // 2
        end = start + run[1]
        if start < 0 <= end < size and len(known := run[3][: max(0, len(run[3]) - end)]) >= len(before):
            left, before = run, known
        elif 0 < start <= size < end and len(known := run[2][size - start :]) >= len(after):
            right, after = run, known
    return (left, before), (right, after)


def _joined(left: _Run | None, piece: _Run, right: _Run | None) -> _Run:
    """Join a piece to the runs beside it. The piece's edge bytes already include a short neighbour."""
    start, size, first, last = piece
    end = start + size
    if left:
        start, first = left[0], left[2] if left[1] > len(left[2]) else first
    if right:
        end, last = right[0] + right[1], right[3] if right[1] > len(right[3]) else last
    return start, (end - start) % _WRAP, first, last


def _dissect(frame: bytes) -> tuple[bytes, bytes, int, bytes]:
    """A frame's two addresses, the stream that it is part of if any, its place there, and its payload."""
    datagram, offset = b"", 0
    if frame[12:14] == b"\x08\x00":
        length, fragment = struct.unpack_from("!H2xH", frame, 16)
        addresses, protocol, start, end = frame[26:34], frame[23], 14 + (frame[14] & 15) * 4, 14 + length
        if fragment & 0x3FFF:
            datagram, offset = frame[18:20], (fragment & 0x1FFF) * 8
    elif frame[12:14] == b"\x86\xdd":
        addresses, protocol, start = frame[22:54], frame[20], 54
        end = start + struct.unpack_from("!H", frame, 18)[0]
        while not offset and (protocol in _EXTENSIONS or protocol == _FRAGMENT):
            size = (frame[start + 1] + 1) * 8
            if protocol == _FRAGMENT:
                datagram, size = frame[start + 4 : start + 8], 8
                offset = struct.unpack_from("!H", frame, start + 2)[0] & ~7
            protocol, start = frame[start], start + size
        if protocol == _ICMP6 and not datagram and frame[start] in _NEIGHBOUR_DISCOVERY:
            end = 0
    else:
        return b"", b"", 0, b"" if frame[12:14] == _ARP else frame[14:]
    header = 0
    if not offset and protocol == _TCP:
        header = (frame[start + 12] >> 4) * 4
    elif not offset and protocol in (_UDP, _ICMP, _ICMP6):
        header = 8
    payload, flow = frame[start + header : end], frame[6:12] + addresses
    if datagram:
        return addresses, flow + b"f" + datagram, offset + header, payload
    if protocol == _TCP:
        return (
            addresses,
            flow + frame[start : start + 4],
            struct.unpack_from("!I", frame, start + 4)[0],
            payload,
        )
    return addresses, b"", 0, payload


def _listen(interface: str, liveness: bool) -> socket.socket:
    """A socket for BFD alone, or for all else. With a queue of its own, BFD is not lost in a flood."""
    accept, reject = (0x06, 0, 0, 0xFFFF), (0x06, 0, 0, 0)
    # Classic BPF: is the destination 00:23:20:00:00:01, where Open vSwitch sends BFD?
    steps = [(0x20, 0, 0, 0), (0x15, 0, 3, 0x00232000), (0x28, 0, 0, 4), (0x15, 0, 1, 0x0001)]
    steps += [accept, reject] if liveness else [reject, accept]
    program = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
    port = socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, 0)
    port.setsockopt(
        socket.SOL_SOCKET, _SO_ATTACH_FILTER, struct.pack("HP", len(steps), ctypes.addressof(program))
    )
    port.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 1 << 20)
    port.setsockopt(_SOL_PACKET, _IGNORE_OUTGOING, 1)
    port.setsockopt(_SOL_PACKET, _AUXDATA, 1)
    port.bind((interface, _EVERY_PROTOCOL))
    return port


def _signatures() -> list[tuple[bytes, bool]]:
    given = json.loads(os.pread(0, os.fstat(0).st_size, 0))
    return [(content.encode(errors="surrogatepass"), drops) for content, drops in given]


def _main(first: str, second: str, log: str) -> None:
    inspector = Inspector(_signatures(), mmap.mmap(int(log), 0))

    def reread(*_: object) -> None:
        with suppress(ValueError):  # it is being written again, and another signal will follow
            inspector.search_for(_signatures())

    signal.signal(signal.SIGHUP, reread)
    poll, ways = select.epoll(), {}
    for liveness in (True, False):
        pair = _listen(first, liveness), _listen(second, liveness)
        for inward, outward in (pair, pair[::-1]):
            ways[inward.fileno()] = inward, outward, liveness
            poll.register(inward, select.EPOLLIN)
    os.write(1, b"ready\n")
    while True:
        for ready, _ in poll.poll():
            inward, outward, liveness = ways[ready]
            try:
                for _ in range(32):
                    frame, notes, _, _ = inward.recvmsg(65536, 64)
                    if (liveness and frame[36:38] == b"\x0e\xc8") or inspector.passes(frame):  # port 3784
                        status, tag, kind = _NOTE.unpack(notes[0][2])
                        if status & _TAGGED:
                            frame = frame[:12] + struct.pack("!HH", kind, tag) + frame[12:]
                        outward.send(frame)
            except OSError:
                continue  # nothing more to read, or a link is down


if __name__ == "__main__":
    _main(*sys.argv[1:])
