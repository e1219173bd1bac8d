"""Rules and groups to OpenFlow 1.3 messages, and back."""

from __future__ import annotations

import struct
from collections.abc import Callable, Iterable, Mapping
from ipaddress import ip_address, ip_network
from typing import Any

from controller.framework import PROTOCOL, ofp, parser
from controller.rules.model import Action, Bucket, Fields, Group, Key, Rule

CHANGE_XID = 0  # every change carries it, so its bytes can be made ahead and its errors told apart
_KINDS: dict[Any, Any] = {
    "all": ofp.OFPGT_ALL,
    "select": ofp.OFPGT_SELECT,
    "indirect": ofp.OFPGT_INDIRECT,
    "failover": ofp.OFPGT_FF,
}
_KIND_NAMES = {number: name for name, number in _KINDS.items()}
_MACS = {"eth_dst": ofp.OXM_OF_ETH_DST, "eth_src": ofp.OXM_OF_ETH_SRC}
_FLOW_MOD = struct.Struct("!16xBB4xHIII4x")  # table, command, priority, buffer, output port and group
_NOTHING = (ofp.OFP_NO_BUFFER, ofp.OFPP_ANY, ofp.OFPG_ANY)
_PREFIXED = {"ipv4_src", "ipv4_dst", "ipv6_src", "ipv6_dst", "arp_spa", "arp_tpa"}


def _bytes(message: Any) -> bytes:
    message.set_xid(CHANGE_XID)
    message.serialize()
    return bytes(message.buf)


def _match(match: Fields) -> Any:
    values = dict(match)
    for name in _PREFIXED.intersection(values):
        if isinstance(values[name], str):
            prefix = ip_network(values[name])
            address = str(prefix.network_address)
            values[name] = address if prefix.num_addresses == 1 else (address, str(prefix.netmask))
    return parser.OFPMatch(**values)


def _message(kind: int, body: bytes) -> bytes:
    return struct.pack(ofp.OFP_HEADER_PACK_STR, ofp.OFP_VERSION, kind, 8 + len(body), CHANGE_XID) + body


def _padded(kind: int, body: bytes) -> bytes:
    return struct.pack("!HH", kind, 4 + len(body)) + body + bytes(-(4 + len(body)) % 8)


def _field(name: str, value: Any) -> bytes | None:
    """The fields that nearly all rules are made of. Ryu is slow to parse their addresses."""
    if name == "in_port":
        return struct.pack("!II", ofp.OXM_OF_IN_PORT, value)
    if name in _MACS and isinstance(value, str):
        return struct.pack("!I", _MACS[name]) + bytes.fromhex(value.replace(":", ""))
    return None


def _serialized(part: Any) -> bytes:
    buffer = bytearray()
    part.serialize(buffer, 0)
    return bytes(buffer)


def _packed_match(match: Fields) -> bytes:
    packed = [field for name, value in match if (field := _field(name, value))]
    if len(packed) < len(match):
        return _serialized(_match(match))
    return _padded(ofp.OFPMT_OXM, b"".join(sorted(packed)))


def _action(name: str, value: Any, ids: Mapping[Group, int]) -> bytes:
    if name == "output":
        return struct.pack("!HHIH6x", ofp.OFPAT_OUTPUT, 16, value, ofp.OFPCML_NO_BUFFER)
    if name == "group":
        return struct.pack("!HHI", ofp.OFPAT_GROUP, 8, ids[value])
    if field := _field(name, value):
        return _padded(ofp.OFPAT_SET_FIELD, field.ljust(12, b"\0"))
    return _serialized(parser.OFPActionSetField(**{name: value}))


def _actions(actions: tuple[Action, ...], ids: Mapping[Group, int]) -> bytes:
    return b"".join(_action(name, value, ids) for name, value in actions)


def add_rule(rule: Rule, ids: Mapping[Group, int]) -> bytes:
    body = _FLOW_MOD.pack(rule.table, ofp.OFPFC_ADD, rule.priority, *_NOTHING) + _packed_match(rule.match)
    if rule.actions:
        body += _padded(ofp.OFPIT_APPLY_ACTIONS, bytes(4) + _actions(rule.actions, ids))
    if rule.goto is not None:
        body += struct.pack("!HHB3x", ofp.OFPIT_GOTO_TABLE, 8, rule.goto)
    return _message(ofp.OFPT_FLOW_MOD, body)


def delete_rule(key: Key) -> bytes:
    table, priority, match = key
    head = _FLOW_MOD.pack(table, ofp.OFPFC_DELETE_STRICT, priority, *_NOTHING)
    return _message(ofp.OFPT_FLOW_MOD, head + _packed_match(match))


def add_group(group: Group, ids: Mapping[Group, int]) -> bytes:
    body = struct.pack("!HBxI", ofp.OFPGC_ADD, _KINDS[group.kind], ids[group])
    for watch, actions in group.buckets:
        packed = _actions(actions, ids)
        port = watch if isinstance(watch, int) else ofp.OFPP_ANY
        other = ids[watch] if isinstance(watch, Group) else ofp.OFPG_ANY
        body += struct.pack("!HHII4x", 16 + len(packed), group.kind == "select", port, other) + packed
    return _message(ofp.OFPT_GROUP_MOD, body)


def delete_group(number: int) -> bytes:
    return _bytes(parser.OFPGroupMod(PROTOCOL, ofp.OFPGC_DELETE, 0, number))


def packet_out(port: int, frame: bytes) -> bytes:
    actions = [parser.OFPActionOutput(port)]
    return _bytes(parser.OFPPacketOut(PROTOCOL, ofp.OFP_NO_BUFFER, ofp.OFPP_CONTROLLER, actions, frame))


def _read_actions(actions: Iterable[Any], group: Callable[[int], Group]) -> tuple[Action, ...]:
    return tuple(
        ("output", each.port)
        if isinstance(each, parser.OFPActionOutput)
        else ("group", group(each.group_id))
        if isinstance(each, parser.OFPActionGroup)
        else (each.key, each.value)
        if isinstance(each, parser.OFPActionSetField)
        else ("foreign", str(each))
        for each in actions
    )


def read_groups(descriptions: Iterable[Any]) -> dict[int, Group]:
    """A switch's groups by number, each after those that it needs. No two are equal."""
    described = {each.group_id: each for each in descriptions}
    groups: dict[int, Group] = {}
    seen: set[Group] = set()

    def read(number: int) -> Group:
        if each := described.pop(number, None):
            buckets = tuple(
                Bucket(watch(bucket), _read_actions(bucket.actions, read)) for bucket in each.buckets
            )
            group = Group(_KIND_NAMES[each.type], buckets)
            groups[number] = _foreign(number) if group in seen else group
            seen.add(group)
        return groups.get(number) or _foreign(number)

    def watch(bucket: Any) -> int | Group | None:
        if bucket.watch_group != ofp.OFPG_ANY:
            return read(bucket.watch_group)
        return None if bucket.watch_port == ofp.OFPP_ANY else int(bucket.watch_port)

    for number in list(described):
        read(number)
    return groups


def _foreign(number: int) -> Group:
    return Group("all", (Bucket(None, (("foreign", number),)),))


def read_rule(stats: Any, groups: Mapping[int, Group]) -> Rule:
    """A switch's rule. One that the compiler could not have made equals none that it makes."""
    actions: tuple[Action, ...] = (
        (("foreign", "expires"),) if stats.idle_timeout or stats.hard_timeout else ()
    )
    goto = None
    for step in stats.instructions:
        if step.type == ofp.OFPIT_GOTO_TABLE:
            goto = step.table_id
        elif step.type == ofp.OFPIT_APPLY_ACTIONS:
            actions += _read_actions(step.actions, lambda number: groups.get(number) or _foreign(number))
        else:
            actions += (("foreign", str(step)),)
    match = tuple(
        sorted((name, _prefix(value) if name in _PREFIXED else value) for name, value in stats.match.items())
    )
    return Rule(stats.table_id, stats.priority, match, actions, goto)


def _prefix(value: str | tuple[str, str]) -> str | tuple[str, str]:
    if isinstance(value, str):
        return str(ip_network(value))
    address, mask = value
    prefix = ip_network((address, int(ip_address(mask)).bit_count()), strict=False)
    return str(prefix) if prefix.netmask == ip_address(mask) else value
