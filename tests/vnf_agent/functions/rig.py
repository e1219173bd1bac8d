"""An instance with no switch: the test sends labelled frames into its ports and sees what comes out."""

import socket
import struct
from dataclasses import dataclass, replace
from ipaddress import ip_address
from itertools import count

from placement.model.addressing import PathLabel
from tests.support import wait_for
from vnf_agent.functions import RunningFunction
from vnf_agent.netns import Namespace, veth

ONE, TWO = PathLabel(0x1122334455), PathLabel(0x66778899AA)
FIN, SYN, RST, ACK = 1, 2, 4, 16
ADDRESSES = {4: ("10.0.0.1", "10.0.0.2", "10.0.0.3"), 6: ("fd00::1", "fd00::2", "fd00::3")}
_MARKERS = count()


def _checksum(data):
    total = sum(struct.unpack(f"!{(len(data) + 1) // 2}H", data + bytes(len(data) % 2)))
    return struct.pack("!H", 0xFFFF - total % 0xFFFF if total % 0xFFFF else 0)


@dataclass(frozen=True)
class Packet:
    protocol: str = "udp"
    src: str = "10.0.0.1"
    dst: str = "10.0.0.2"
    src_port: int = 40000  # for icmp, the identifier
    dst_port: int = 80
    flags: int = 0
    sequence: int = 1
    payload: bytes = b""
    path_label: PathLabel = ONE
    forward: bool = True
    vlan: int | None = None

    def but(self, **changes):
        return replace(self, **changes)

    def reply(self, **changes):
        ports = {} if self.protocol == "icmp" else {"src_port": self.dst_port, "dst_port": self.src_port}
        return self.but(src=self.dst, dst=self.src, forward=not self.forward, **ports).but(**changes)

    def frames(self):
        """Several, if it needs fragments."""
        source, target = ip_address(self.src), ip_address(self.dst)
        addresses, six = source.packed + target.packed, source.version == 6
        number = {"tcp": 6, "udp": 17, "icmp": 58 if six else 1}[self.protocol]
        ports = struct.pack("!HH", self.src_port, self.dst_port)
        if self.protocol == "tcp":
            head, tail = ports + struct.pack("!IIBBH", self.sequence, 2, 0x50, self.flags, 65535), bytes(2)
        elif self.protocol == "udp":
            head, tail = ports + struct.pack("!H", 8 + len(self.payload)), b""
        else:
            head, tail = bytes([((129, 128) if six else (0, 8))[self.forward], 0]), ports[:2] + bytes(2)
        tail += self.payload
        pseudo = b"" if number == 1 else addresses + struct.pack("!HH", number, len(head + tail) + 2)
        body = head + _checksum(pseudo + head + tail) + tail
        ethernet = bytes.fromhex("020000000099" + self.path_label.mac(self.forward).replace(":", ""))
        ethernet += b"" if self.vlan is None else struct.pack("!HH", 0x8100, self.vlan)
        step = len(body) if len(body) <= (1460 if six else 1480) else 1448
        for start in range(0, len(body), step):
            piece, more = body[start : start + step], start + step < len(body)
            if six:
                extra = struct.pack("!BxHI", number, start | more, 7) if step < len(body) else b""
                fixed = struct.pack("!IHBB", 6 << 28, len(extra + piece), 44 if extra else number, 64)
                yield ethernet + b"\x86\xdd" + fixed + addresses + extra + piece
            else:
                fixed = struct.pack("!BxHHHBB", 0x45, 20 + len(piece), 7, start // 8 | more << 13, 64, number)
                yield ethernet + b"\x08\x00" + fixed + _checksum(fixed + addresses) + addresses + piece

    def as_seen_in(self, frames):
        """This packet with the addresses and ports that the frames have; they must differ in no more."""
        tag = b"" if self.vlan is None else struct.pack("!HH", 0x8100, self.vlan)
        assert all(frame[12:].startswith(tag) for frame in frames), "the VLAN tag was lost"
        frames = [frame[:12] + frame[12 + len(tag) :] for frame in frames]
        first = frames[0]
        six = first[12:14] == b"\x86\xdd"
        source, target = (first[22:38], first[38:54]) if six else (first[26:30], first[30:34])
        start = (62 if first[20] == 44 else 54) if six else 34
        seen = self.but(src=str(ip_address(source)), dst=str(ip_address(target)))
        if self.protocol == "icmp":
            seen = seen.but(src_port=struct.unpack_from("!H", first, start + 4)[0])
        else:
            source_port, target_port = struct.unpack_from("!HH", first, start)
            seen = seen.but(src_port=source_port, dst_port=target_port)
        expected = list(seen.but(vlan=None).frames())
        assert {frame[6:14] for frame in frames} == {expected[0][6:14]}, "the label changed"
        assert b"".join(frame[start:] for frame in frames) == b"".join(frame[start:] for frame in expected)
        return seen


def _receive(port):
    """A frame, with the VLAN tag that the kernel took off."""
    frame, notes, _, _ = port.recvmsg(65536, 64)
    status, tag, kind = struct.unpack("=I12xHH", notes[0][2])
    return frame[:12] + struct.pack("!HH", kind, tag) + frame[12:] if status & 0x10 else frame


class Rig:
    def __init__(self, function, path_labels=(ONE, TWO), sync=None):
        self.outside, self.inside = Namespace(), Namespace()
        for namespace in (self.outside, self.inside):
            namespace.sysctl({"net/ipv6/conf/default/disable_ipv6": 1})
        self.outside.ip(*(veth(self.outside, name, self.inside, name) for name in ("first", "second")))
        self.ports = []
        for name in ("first", "second"):
            self.outside.set_link(name, up=True)
            self.inside.set_link(name, up=True)
            port = self.outside.socket(socket.AF_PACKET, socket.SOCK_RAW)
            port.setsockopt(socket.SOL_SOCKET, 33, 1 << 24)  # SO_RCVBUFFORCE
            port.setsockopt(263, 8, 1)  # PACKET_AUXDATA
            port.bind((name, 3))
            port.settimeout(30)
            self.ports.append(port)
        # The kernel gives an interface its queue a moment after the carrier, and drops frames until then.
        wait_for(lambda: self.outside.run("ip", "link").count("state UP") == 2)
        numbers = [path_label.number for path_label in path_labels]
        try:
            self.running = RunningFunction(function, self.inside, ("first", "second"), numbers, sync)
        except Exception:
            self._unplug()
            raise

    def stats(self):
        return self.running.stats({ONE.number: "one", TWO.number: "two"})

    def exchange(self, frames, forward=True):
        """What comes out for these frames. An ARP frame follows them, so a drop is known without waiting."""
        inward, outward = self.ports if forward else self.ports[::-1]
        label = bytes.fromhex(self.mac(forward).replace(":", ""))
        marker = b"\x02" * 6 + label + b"\x08\x06" + next(_MARKERS).to_bytes(28, "big")
        for frame in (*frames, marker):
            inward.send(frame)
        return list(iter(lambda: _receive(outward), marker))

    def mac(self, forward):
        return PathLabel(next(iter(self.running._slots))).mac(forward)

    def send(self, packet):
        """The packet as it comes out, or None."""
        frames = self.exchange(packet.frames(), packet.forward)
        return packet.as_seen_in(frames) if frames else None

    def connect(self, packet):
        """Open a TCP connection. Returns a segment of it as sent, and as it comes out."""
        syn = packet.but(protocol="tcp", flags=SYN)
        assert self.send(self.send(syn).reply(flags=SYN | ACK)) == syn.reply(flags=SYN | ACK)
        segment = syn.but(flags=ACK, sequence=2)
        return segment, self.send(segment)

    def close(self):
        self.running.close()
        self._unplug()

    def _unplug(self):
        for part in (*self.ports, self.inside, self.outside):
            part.close()
