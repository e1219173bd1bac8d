"""BPF filters on an interface's `clsact` hook, in the calling thread's network namespace."""

from __future__ import annotations

import errno
import socket
import struct
from collections.abc import Sequence

from vnf_agent.netlink import CREATE, EXCLUSIVE, attribute, request

__all__ = ["EGRESS", "INGRESS", "add_filter", "add_hook", "delete_filter", "delete_hook"]

INGRESS, EGRESS = 0xFFFFFFF2, 0xFFFFFFF3
_NEW_QUEUE, _DELETE_QUEUE, _NEW_FILTER, _DELETE_FILTER = 36, 37, 44, 45
_CLSACT, _HANDLE = 0xFFFFFFF1, 0xFFFF0000
_KIND, _OPTIONS, _LENGTH, _CODE, _DESCRIPTOR, _FLAGS, _DIRECT_ACTION = 1, 2, 4, 5, 6, 8, 1


def add_hook(index: int) -> None:
    """Raises FileExistsError if the interface has one, or an ingress queue."""
    request(_NEW_QUEUE, _message(index, _HANDLE, _CLSACT, 0, b"clsact"), CREATE | EXCLUSIVE)


def delete_hook(index: int) -> None:
    _delete(_DELETE_QUEUE, _message(index, _HANDLE, _CLSACT, 0, b"clsact"))


def add_filter(index: int, hook: int, priority: int, program: Sequence[tuple[int, ...]] | int) -> None:
    """`program` is classic BPF instructions, or the file descriptor of a loaded eBPF program."""
    if isinstance(program, int):
        options = attribute(_DESCRIPTOR, struct.pack("I", program))
    else:
        options = attribute(_LENGTH, struct.pack("H", len(program)))
        options += attribute(_CODE, b"".join(struct.pack("HBBI", *step) for step in program))
    options += attribute(_FLAGS, struct.pack("I", _DIRECT_ACTION))
    body = _message(index, 0, hook, priority, b"bpf") + attribute(_OPTIONS, options)
    request(_NEW_FILTER, body, CREATE | EXCLUSIVE)


def delete_filter(index: int, hook: int, priority: int) -> None:
    _delete(_DELETE_FILTER, _message(index, 0, hook, priority, b"bpf"))


def _message(index: int, handle: int, parent: int, priority: int, kind: bytes) -> bytes:
    info = priority << 16 | socket.htons(3) if priority else 0  # 3: every protocol
    return struct.pack("IiIII", 0, index, handle, parent, info) + attribute(_KIND, kind + b"\0")


def _delete(kind: int, body: bytes) -> None:
    try:
        request(kind, body)
    except OSError as error:
        if error.errno not in (errno.ENOENT, errno.EINVAL, errno.ENODEV):  # somebody else has removed it
            raise
