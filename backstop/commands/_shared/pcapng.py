"""Writing Ethernet frames as pcapng, each with a comment (draft-ietf-opsawg-pcapng)."""

from __future__ import annotations

import struct
from collections.abc import Sequence

__all__ = ["header", "packet"]

_SECTION, _INTERFACE, _PACKET = 0x0A0D0D0A, 1, 6  # types of block
_COMMENT, _NAME, _APPLICATION, _RESOLUTION = 1, 2, 4, 9  # options
_BYTE_ORDER, _ETHERNET, _NANOSECONDS = 0x1A2B3C4D, 1, b"\x09"


def header(interfaces: Sequence[str]) -> bytes:
    """The start of a file. Packets name an interface by its place in this list."""
    section = _block(_SECTION, struct.pack("<IHHq", _BYTE_ORDER, 1, 0, -1), {_APPLICATION: b"Backstop"})
    return section + b"".join(
        _block(
            _INTERFACE, struct.pack("<HHI", _ETHERNET, 0, 0), {_NAME: _text(name), _RESOLUTION: _NANOSECONDS}
        )
        for name in interfaces
    )


def packet(interface: int, nanoseconds: int, length: int, data: bytes, comment: str) -> bytes:
    """`length` is the frame's on the wire, of which `data` may be only the start."""
    fields = struct.pack("<IIIII", interface, *divmod(nanoseconds, 1 << 32), len(data), length)
    return _block(_PACKET, fields + _padded(data), {_COMMENT: _text(comment)} if comment else {})


def _text(text: str) -> bytes:
    return text[:16000].encode(errors="replace")  # an option holds 65,535 bytes


def _padded(data: bytes) -> bytes:
    return data + bytes(-len(data) % 4)


def _block(kind: int, fields: bytes, options: dict[int, bytes]) -> bytes:
    listed = b"".join(
        struct.pack("<HH", code, len(value)) + _padded(value) for code, value in options.items()
    )
    body = fields + listed + (bytes(4) if options else b"")
    size = struct.pack("<I", len(body) + 12)
    return struct.pack("<I", kind) + size + body + size
