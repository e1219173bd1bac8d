"""A host's VLAN interface, made of a tap device, since many kernels in containers lack the 8021q module."""

import asyncio
import fcntl
import os
import socket
import struct
from contextlib import suppress

_SET_INTERFACE, _PLAIN_TAP = 0x400454CA, 0x1002  # TUNSETIFF, and IFF_TAP with IFF_NO_PI
_AUXILIARY_DATA, _FORCE_BUFFER = (263, 8), (socket.SOL_SOCKET, 33)  # PACKET_AUXDATA, SO_RCVBUFFORCE
_EVERY_TYPE = 3


def add_vlan_interface(name, parent, vlan):
    """It is made in the present namespace, and works while the event loop runs. Returns the parent's MAC."""
    tap = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    fcntl.ioctl(tap, _SET_INTERFACE, struct.pack("16sH22x", name.encode(), _PLAIN_TAP))
    wire = socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK)
    wire.setsockopt(*_AUXILIARY_DATA, 1)
    wire.setsockopt(*_FORCE_BUFFER, 1 << 22)
    wire.bind((parent, _EVERY_TYPE))

    def tag():
        with suppress(OSError):  # no frame is left
            while frame := os.read(tap, 1 << 16):
                wire.send(frame[:12] + struct.pack("!HH", 0x8100, vlan) + frame[12:])

    def untag():
        with suppress(OSError):
            while True:
                frame, notes, _, _ = wire.recvmsg(1 << 16, 64)  # the kernel has moved the tag into the notes
                if struct.unpack("=16xH2x", notes[0][2])[0] & 0xFFF == vlan:
                    os.write(tap, frame)

    asyncio.get_running_loop().add_reader(tap, tag)
    asyncio.get_running_loop().add_reader(wire, untag)
    return wire.getsockname()[4].hex(":")
