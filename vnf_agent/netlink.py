"""The few routing-netlink requests that are too urgent, or too many, for a process of `ip` or `tc` each."""

from __future__ import annotations

import errno
import os
import socket
import struct

__all__ = ["CREATE", "EXCLUSIVE", "Changes", "attribute", "namespace_id", "packets", "queued", "request"]

CREATE, EXCLUSIVE = 0x400, 0x200
_REQUEST, _ACK, _ECHO, _ERROR = 1, 4, 8, 2
_GET_QUEUE, _ROOT, _QUEUE_STATISTICS = 38, 0xFFFFFFFF, 3
_GET_STATISTICS, _LINK_STATISTICS = 94, 1
_GET_NSID, _NSID_FD = 90, 3
_LINKS, _IPV4_ADDRESSES, _IPV6_ADDRESSES = 0x1, 0x10, 0x100  # multicast groups
_IPV4_ROUTES, _IPV6_ROUTES = 0x40, 0x400
_HEADER = struct.Struct("IHHII")


def attribute(kind: int, value: bytes) -> bytes:
    return struct.pack("HH", 4 + len(value), kind) + value + bytes(-len(value) % 4)


def request(kind: int, body: bytes, flags: int = 0) -> bytes:
    """Send one request in this thread's network namespace, and return the body of the answer."""
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW) as kernel:
        return _ask(kernel, kind, body, flags)


def _ask(kernel: socket.socket, kind: int, body: bytes, flags: int = 0) -> bytes:
    kernel.send(_HEADER.pack(_HEADER.size + len(body), kind, _REQUEST | _ACK | flags, 0, 0) + body)
    answer = last = kernel.recv(8192)
    while _HEADER.unpack_from(last)[1] != _ERROR:  # the acknowledgement comes last
        last = kernel.recv(8192)
    if code := -struct.unpack_from("i", last, 16)[0]:
        raise OSError(code, os.strerror(code))
    return answer[_HEADER.size :]


def queued(kernel: socket.socket, index: int) -> int:
    """The packets that wait to leave an interface, as `tc -s qdisc` shows them for its root."""
    answer = _ask(kernel, _GET_QUEUE, struct.pack("IiIII", 0, index, 0, _ROOT, 0), _ECHO)
    start = 20
    while start < len(answer):
        length, kind = struct.unpack_from("HH", answer, start)
        if kind == _QUEUE_STATISTICS:
            return int(struct.unpack_from("I", answer, start + 32)[0])
        start += length + -length % 4
    return 0


def packets(kernel: socket.socket, index: int) -> tuple[int, int]:
    """The packets that an interface has received, and those that it has sent."""
    answer = _ask(kernel, _GET_STATISTICS, struct.pack("IiI", 0, index, _LINK_STATISTICS))
    return struct.unpack_from("QQ", answer, 16)


def namespace_id(descriptor: int) -> int:
    """The number that `ip link` shows as `link-netnsid` for an open namespace; -1 if it has none."""
    answer = request(_GET_NSID, bytes(4) + attribute(_NSID_FD, struct.pack("I", descriptor)))
    return int(struct.unpack_from("i", answer, 8)[0])


class Changes:
    """Tells whether links, addresses or routes have changed in the namespace in which it was made."""

    def __init__(self) -> None:
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK)
        self._socket.bind((0, _LINKS | _IPV4_ADDRESSES | _IPV6_ADDRESSES | _IPV4_ROUTES | _IPV6_ROUTES))

    def happened(self) -> bool:
        """Whether anything has changed since the last call."""
        changed = False
        while True:
            try:
                self._socket.recv(1)
            except BlockingIOError:
                return changed
            except OSError as error:
                if error.errno != errno.ENOBUFS:  # more changes than the socket holds
                    raise
            changed = True

    def close(self) -> None:
        self._socket.close()
