"""An example of `kind: command`: drops pings that are larger than a limit, and passes all else.

    python3 ping_filter.py FIRST SECOND LIMIT

A function copies each frame that it accepts to its other interface, with the source MAC address unchanged.
"""

import select
import socket
import struct
import sys
from contextlib import suppress


def _is_ping(frame: bytes) -> bool:
    ipv4, ipv6 = frame[12:14] == b"\x08\x00", frame[12:14] == b"\x86\xdd"
    return (ipv4 and frame[23:24] == b"\x01") or (
        ipv6 and frame[20:21] == b"\x3a" and frame[54:55] == b"\x80"
    )


def _open(interface: str) -> socket.socket:
    port = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    port.setsockopt(263, 8, 1)  # PACKET_AUXDATA: the kernel takes VLAN tags off, and reports them apart
    port.bind((interface, 3))  # 3: every protocol, since the switch's BFD, and ARP, must pass too
    return port


def _main(first: str, second: str, limit: str) -> None:
    one, other = _open(first), _open(second)
    opposite = {one: other, other: one}
    print("ready", flush=True)
    while True:
        for port in select.select(list(opposite), [], [])[0]:
            with suppress(OSError):  # a link may be down for a while
                frame, notes, _, _ = port.recvmsg(65536, 64)
                status, vlan, kind = struct.unpack("=I12xHH", notes[0][2])
                tag = struct.pack("!HH", kind, vlan) if status & 0x10 else b""
                if len(frame) > int(limit) and _is_ping(frame):
                    print(f"dropped a ping of {len(frame)} bytes", flush=True)
                else:
                    opposite[port].send(frame[:12] + tag + frame[12:])


if __name__ == "__main__":
    _main(*sys.argv[1:])
