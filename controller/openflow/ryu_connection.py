"""A connection to a real switch, by way of Ryu's socket."""

from __future__ import annotations

import fcntl
import struct
import termios
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from controller.model.flows import Group, Key, Rule
from controller.openflow import codec, decode
from controller.openflow.connection import Done, PortState
from controller.rules.pipeline import STOP_STRAY
from controller.support.cache import Cache
from controller.support.framework import PROTOCOL, hub, ofp, parser

_ANSWERS = {ofp.OFPT_BARRIER_REPLY, ofp.OFPT_MULTIPART_REPLY, ofp.OFPT_ROLE_REPLY, ofp.OFPT_ERROR}
_FENCE = codec.by_ryu(parser.OFPBarrierRequest(PROTOCOL))


class RyuConnection:
    """Implements `Connection`. It shares the socket and the transaction ids with any other Ryu app."""

    def __init__(self, datapath: Any) -> None:
        self._datapath = datapath
        self.dpid: int = datapath.id
        # Open vSwitch names its local port as it names the bridge.
        local = datapath.ports.get(ofp.OFPP_LOCAL)
        self.bridge = local.name.decode(errors="replace") if local else None
        self.ports: dict[int, PortState] = {}
        self._reports_live = any(
            port.state & ofp.OFPPS_LIVE for number, port in datapath.ports.items() if number <= ofp.OFPP_MAX
        )
        for port in datapath.ports.values():
            self._note_port(port)
        self._prepared: dict[Rule, bytes] = {}
        self._outbox: list[bytes] = []
        self._draining = False
        self._waiting: dict[int, tuple[Callable[[bytes], Any], Done, list[bytes]]] = {}
        self._groups = Cache[dict[int, Group]]()  # the answer seldom changes, and is slow to decode

    @property
    def has_unread(self) -> bool:
        with suppress(OSError, ValueError):  # the socket has just been closed
            return any(fcntl.ioctl(self._datapath.socket.fileno(), termios.FIONREAD, bytes(4)))
        return False

    def port_status(self, message: bytes) -> int:
        """Record what a switch says of a port, and return its number."""
        version, kind, size, xid = struct.unpack_from(ofp.OFP_HEADER_PACK_STR, message)
        said = parser.OFPPortStatus.parser(self._datapath, version, kind, size, xid, message)
        self._note_port(said.desc)
        if said.reason == ofp.OFPPR_DELETE:
            self.ports.pop(said.desc.port_no, None)
        return int(said.desc.port_no)

    def _note_port(self, port: Any) -> None:
        carrier = not (port.state & ofp.OFPPS_LINK_DOWN or port.config & ofp.OFPPC_PORT_DOWN)
        if port.port_no > ofp.OFPP_MAX and not carrier and port.port_no not in self.ports:
            return  # every bridge has a local port, and most never use it
        # A first notice may clear LIVE without setting LINK_DOWN. Some switches never set LIVE at all.
        self._reports_live |= bool(port.state & ofp.OFPPS_LIVE) and port.port_no <= ofp.OFPP_MAX
        live = carrier and bool(port.state & ofp.OFPPS_LIVE or not self._reports_live)
        self.ports[port.port_no] = PortState(carrier, live, port.hw_addr)

    def add_rule(self, rule: Rule, ids: Mapping[Group, int], cookie: int) -> None:
        if rule.actions in ((), STOP_STRAY):
            addition = codec.add_common(rule)
        else:
            addition = self._prepared.get(rule) or codec.add_rule(rule, ids)
        self._outbox.append(codec.with_cookie(addition, cookie))

    def prepare_rule(self, rule: Rule, ids: Mapping[Group, int]) -> None:
        self._prepared[rule] = codec.add_rule(rule, ids)

    def keep_prepared(self, rules: Collection[Rule]) -> None:
        self._prepared = {rule: data for rule, data in self._prepared.items() if rule in rules}

    def delete_rule(self, key: Key) -> None:
        self._outbox.append(codec.delete_rule(key))

    def add_group(self, group: Group, ids: Mapping[Group, int], replace: bool = False) -> None:
        self._outbox.append(codec.add_group(group, ids, replace))

    def delete_group(self, number: int) -> None:
        self._outbox.append(codec.by_ryu(parser.OFPGroupMod(PROTOCOL, ofp.OFPGC_DELETE, 0, number)))

    def fence(self) -> None:
        self._outbox.append(_FENCE)

    def send_frame(self, frame: bytes, ports: Sequence[int]) -> None:
        outputs = [parser.OFPActionOutput(port, ofp.OFPCML_NO_BUFFER) for port in ports]
        packet_out = parser.OFPPacketOut(PROTOCOL, ofp.OFP_NO_BUFFER, ofp.OFPP_CONTROLLER, outputs, frame)
        self._outbox.append(codec.by_ryu(packet_out))

    def flush(self) -> None:
        """Never blocks: a switch that has stopped reading must not hold up the others."""
        queue = self._datapath.send_q
        if self._outbox and not self._draining and queue is not None:
            if queue.full():
                self._draining = True
                hub.spawn(self._drain)
            else:
                self._write()

    def _write(self) -> None:
        data, self._outbox = b"".join(self._outbox), []
        self._datapath.send(data)

    def _drain(self) -> None:
        while self._outbox:
            self._write()
        self._draining = False

    def _ask(self, request: Any, done: Done, read: Callable[[bytes], Any] = bytes) -> None:
        xid = self._datapath.xid = self._datapath.xid % ofp.MAX_XID + 1  # never CHANGE_XID
        self._waiting[xid] = (read, done, [])
        self._outbox.append(codec.by_ryu(request, xid))
        self.flush()

    def barrier(self, done: Done) -> None:
        self._ask(parser.OFPBarrierRequest(PROTOCOL), done)

    def claim(self, generation: int, done: Done) -> None:
        self._ask(parser.OFPRoleRequest(PROTOCOL, ofp.OFPCR_ROLE_MASTER, generation), done)

    def stand_by(self, generation: int) -> None:
        self._ask(parser.OFPRoleRequest(PROTOCOL, ofp.OFPCR_ROLE_SLAVE, generation), lambda *_: None)

    def has_groups(self, done: Done) -> None:
        self._ask(parser.OFPGroupFeaturesStatsRequest(PROTOCOL), done, decode.has_groups)

    def has_extensions(self, done: Done) -> None:
        self._ask(parser.OFPDescStatsRequest(PROTOCOL), done, decode.is_open_vswitch)

    def read_groups(self, done: Done) -> None:
        self._ask(parser.OFPGroupDescStatsRequest(PROTOCOL), done, self._decode_groups)

    def _decode_groups(self, body: bytes) -> dict[int, Group]:
        return self._groups.get(body, partial(decode.groups, body))

    def read_rules(self, groups: Mapping[int, Group], table: int | None, done: Done) -> None:
        request = parser.OFPFlowStatsRequest(PROTOCOL, table_id=ofp.OFPTT_ALL if table is None else table)
        self._ask(request, done, partial(decode.rules, known=groups))

    def read_port_counters(self, done: Done) -> None:
        self._ask(parser.OFPPortStatsRequest(PROTOCOL), done, decode.port_counters)

    def close(self) -> None:
        self._datapath.close()

    def is_ours(self, kind: int, xid: int) -> bool:
        """Whether a message answers one of ours. Other apps' answers and errors are theirs."""
        return kind in _ANSWERS and (xid == codec.CHANGE_XID or xid in self._waiting)

    def answered(self, kind: int, xid: int, message: bytes) -> None:
        if xid not in self._waiting:
            return
        read, done, parts = self._waiting[xid]
        if kind == ofp.OFPT_MULTIPART_REPLY:
            parts.append(message[16:])
            if message[11] & ofp.OFPMPF_REPLY_MORE:
                return
        del self._waiting[xid]
        if kind == ofp.OFPT_ERROR:
            done(None, decode.error(message)[1])
        else:
            done(read(b"".join(parts)), None)
