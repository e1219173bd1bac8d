"""Rules and groups as OpenFlow 1.3 messages. Ryu's classes are too slow for 100,000 rules."""

from __future__ import annotations

import struct
from collections.abc import Mapping
from functools import lru_cache
from ipaddress import ip_network
from typing import Any

from controller.model.flows import Action, Fields, Group, Key, Rule
from controller.rules import reassembly
from controller.rules.pipeline import CLASSIFY
from controller.support.framework import ofp, parser
from placement.model.addressing import mac_bytes

CHANGE_XID = 0  # every change carries it, so its bytes can be made ahead and its errors told apart
KINDS: dict[Any, Any] = {
    "all": ofp.OFPGT_ALL,
    "select": ofp.OFPGT_SELECT,
    "indirect": ofp.OFPGT_INDIRECT,
    "failover": ofp.OFPGT_FF,
}
PREFIXED = {"ipv4_src", "ipv4_dst", "ipv6_src", "ipv6_dst", "arp_spa", "arp_tpa"}

_SYMMETRIC_L3L4_UDP, _SYMMETRIC_L3 = 3, 6  # of Open vSwitch's `enum nx_hash_fields`
_LOW_16_BITS = 15  # an offset of 0, and the width less one


def _serialized(part: Any) -> bytes:
    buffer = bytearray()
    part.serialize(buffer, 0)
    return bytes(buffer)


def _hashing(hashed: int) -> bytes:
    return _serialized(parser.NXActionMultipath(hashed, 0, 0, 0xFFFF, 0, _LOW_16_BITS, "reg0"))


def _conntrack(zone: int, *marking: Any) -> bytes:
    """Only a committed connection can have a mark."""
    return _serialized(parser.NXActionCT(_COMMIT if marking else 0, "", zone, CLASSIFY, 0, list(marking)))


def _cloned(actions: bytes) -> bytes:
    """Conntrack keeps a fragment, so later actions get one only if it was given a copy."""
    return _serialized(parser.NXActionUnknown(_CLONE, bytes(6) + actions))


def _marking(protocol: str) -> bytes:
    moves = (
        parser.NXActionRegMove(f"{protocol}_{end}_nxm", "ct_mark", n_bits=16, dst_ofs=offset)
        for end, offset in (("src", 16), ("dst", 0))
    )
    return _conntrack(reassembly.MARK, *moves)


_COMMIT, _CLONE = 1, 42  # NX_CT_F_COMMIT, and NXAST_CLONE, which Ryu lacks
_PORT_FIELDS = ("tcp_src", "tcp_dst", "udp_src", "udp_dst")
EXTENSION_ACTIONS: dict[Action, bytes] = {
    # These are the steps of `reassembly`.
    ("ct", "gather"): _cloned(_conntrack(reassembly.GATHER)),
    ("ct", "flush"): _conntrack(reassembly.FLUSH),
    ("ct", "wait"): _conntrack(reassembly.WAIT),
    ("ct", "copy"): _cloned(_conntrack(reassembly.MARK)),
    ("ct", "mark-tcp"): _marking("tcp"),
    ("ct", "mark-udp"): _marking("udp"),
    # Each of these writes 16 bits to reg0, for `lanes`.
    ("hash", "connection"): _hashing(_SYMMETRIC_L3L4_UDP),
    ("hash", "addresses"): _hashing(_SYMMETRIC_L3),
    **{
        ("hash", port): _serialized(parser.NXActionRegMove(f"{port}_nxm", "reg0", n_bits=16))
        for port in _PORT_FIELDS
    },
    # Lanes differ in the top bits. Linux gives its clients even ports, so bit 0 is left out.
    **{
        ("hash", f"{port}_low"): _serialized(parser.NXActionRegMove(f"{port}_nxm", "reg0", 6, 1, 10))
        for port in _PORT_FIELDS
    },
}
_CHECK_PKT_LARGER, _ETHERNET_HEADER = 49, 14  # Ryu lacks this action too
_REG2, _CONTROLLER_BIT = bytes.fromhex("00010404"), 7
# OpenFlow has no "if". So a register holds the controller's 16-bit port number, and `check_pkt_larger` writes
# one of its bits. With that bit clear it is a reserved number, to which nothing is sent.
_LOAD_PORT = _serialized(parser.OFPActionSetField(reg2=0xFFFD))
_OUTPUT_TO_PORT = _serialized(parser.NXActionOutputReg(_LOW_16_BITS, "reg2", ofp.OFPCML_NO_BUFFER))


def report_above(mtu: int) -> bytes:
    body = struct.pack("!HH4s6x", mtu + _ETHERNET_HEADER, _CONTROLLER_BIT, _REG2)
    return _LOAD_PORT + _serialized(parser.NXActionUnknown(_CHECK_PKT_LARGER, body)) + _OUTPUT_TO_PORT


def leading_report(actions: bytes) -> int | None:
    """The MTU, if these actions begin with `report_above`."""
    if not actions.startswith(_LOAD_PORT):
        return None
    mtu = int.from_bytes(actions[len(_LOAD_PORT) + 10 :][:2]) - _ETHERNET_HEADER
    return mtu if actions.startswith(report_above(mtu)) else None


# Open vSwitch's own fields, each with its number and its size in bytes. Ryu lacks some of them.
EXTENSION_FIELDS = {
    "reg0": (0, 4),
    "ip_frag": (26, 1),
    "ct_state": (105, 4),
    "ct_zone": (106, 2),
    "ct_mark": (107, 4),
    "ct_nw_proto": (119, 1),
}

MACS = {"eth_dst": ofp.OXM_OF_ETH_DST, "eth_src": ofp.OXM_OF_ETH_SRC}
_FLOW_MOD = struct.Struct("!16xBB4xHIIIH2x")  # table, command, priority, buffer, output port, group, flags
_BUCKET = struct.Struct("!HHII4x")  # length, weight, watched port, watched group
_NOTHING = (ofp.OFP_NO_BUFFER, ofp.OFPP_ANY, ofp.OFPG_ANY)


def by_ryu(message: Any, xid: int = CHANGE_XID) -> bytes:
    """The bytes of any other message, which is one of Ryu's objects."""
    message.set_xid(xid)
    message.serialize()
    return bytes(message.buf)


def _message(kind: int, body: bytes) -> bytes:
    return struct.pack(ofp.OFP_HEADER_PACK_STR, ofp.OFP_VERSION, kind, 8 + len(body), CHANGE_XID) + body


def ryu_match(match: Fields) -> Any:
    values = dict(match)
    for name in PREFIXED.intersection(values):
        if isinstance(values[name], str):
            prefix = ip_network(values[name])
            address = str(prefix.network_address)
            values[name] = address if prefix.num_addresses == 1 else (address, str(prefix.netmask))
    return parser.OFPMatch(**values)


def _padded(kind: int, body: bytes) -> bytes:
    return struct.pack("!HH", kind, 4 + len(body)) + body + bytes(-(4 + len(body)) % 8)


def _field(name: str, value: Any) -> bytes | None:
    """The fields that nearly all rules are made of. Ryu is slow to parse their addresses."""
    if name == "in_port":
        return struct.pack("!II", ofp.OXM_OF_IN_PORT, value)
    if name in MACS and isinstance(value, str):
        return struct.pack("!I", MACS[name]) + mac_bytes(value)
    return None


@lru_cache(maxsize=8192)
def _match_field(name: str, value: Any) -> bytes:
    """Any field. Matches differ far more often than their fields do, so Ryu is asked for each only once."""
    if name in EXTENSION_FIELDS:
        number, size = EXTENSION_FIELDS[name]
        masked = isinstance(value, tuple)
        body = b"".join(part.to_bytes(size) for part in (value if masked else (value,)))
        return struct.pack("!HBB", ofp.OFPXMC_NXM_1, number << 1 | masked, len(body)) + body
    match = _serialized(ryu_match(((name, value),)))
    return match[4 : int.from_bytes(match[2:4])]


@lru_cache(maxsize=8192)
def _match(match: Fields) -> bytes:
    packed = [_field(name, value) or _match_field(name, value) for name, value in match]
    # A field must follow its prerequisites, so the standard fields, whose class is the highest, come first.
    packed.sort(key=lambda field: (-field[0], field))
    return _padded(ofp.OFPMT_OXM, b"".join(packed))


def _action(name: str, value: Any, ids: Mapping[Group, int]) -> bytes:
    if name == "output":
        return struct.pack("!HHIH6x", ofp.OFPAT_OUTPUT, 16, value, ofp.OFPCML_NO_BUFFER)
    if name == "group":
        return struct.pack("!HHI", ofp.OFPAT_GROUP, 8, ids[value])
    if name in ("ct", "hash"):
        return EXTENSION_ACTIONS[name, value]
    if name == "report_above":
        return report_above(value)
    if name == "foreign":
        return bytes.fromhex(value)
    if field := _field(name, value):
        return _padded(ofp.OFPAT_SET_FIELD, field.ljust(12, b"\0"))
    return _serialized(parser.OFPActionSetField(**{name: value}))


def _actions(actions: tuple[Action, ...], ids: Mapping[Group, int]) -> bytes:
    return b"".join(_action(name, value, ids) for name, value in actions)


def add_rule(rule: Rule, ids: Mapping[Group, int]) -> bytes:
    """The switch will say when the rule is removed, whoever does it."""
    body = _FLOW_MOD.pack(rule.table, ofp.OFPFC_ADD, rule.priority, *_NOTHING, ofp.OFPFF_SEND_FLOW_REM)
    body += _match(rule.match)
    if rule.actions:
        body += _padded(ofp.OFPIT_APPLY_ACTIONS, bytes(4) + _actions(rule.actions, ids))
    if rule.goto is not None:
        body += struct.pack("!HHB3x", ofp.OFPIT_GOTO_TABLE, 8, rule.goto)
    return _message(ofp.OFPT_FLOW_MOD, body)


@lru_cache(maxsize=16384)
def add_common(rule: Rule) -> bytes:
    """`add_rule` for a rule with no group that many switches get, such as a guard."""
    return add_rule(rule, {})


def with_cookie(addition: bytes, cookie: int) -> bytes:
    return addition[:8] + cookie.to_bytes(8) + addition[16:]


def delete_rule(key: Key) -> bytes:
    table, priority, match = key
    head = _FLOW_MOD.pack(table, ofp.OFPFC_DELETE_STRICT, priority, *_NOTHING, 0)
    return _message(ofp.OFPT_FLOW_MOD, head + _match(match))


def add_group(group: Group, ids: Mapping[Group, int], replace: bool = False) -> bytes:
    body = struct.pack("!HBxI", ofp.OFPGC_MODIFY if replace else ofp.OFPGC_ADD, KINDS[group.kind], ids[group])
    for watch, actions in group.buckets:
        packed = _actions(actions, ids)
        port = watch if isinstance(watch, int) else ofp.OFPP_ANY
        other = ids[watch] if isinstance(watch, Group) else ofp.OFPG_ANY
        body += _BUCKET.pack(_BUCKET.size + len(packed), 0, port, other) + packed
    return _message(ofp.OFPT_GROUP_MOD, body)
