"""A switch's answers, from OpenFlow 1.3 to rules and groups.

The controller reads the switches' tables all the time, so it cannot afford Ryu's parser for each rule.
Whatever the compiler could not have made is read as *foreign*, and equals nothing that it makes.
"""

from __future__ import annotations

import struct
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from ipaddress import ip_address, ip_network
from typing import Any

from controller.model.flows import Action, Bucket, Fields, Group, Key, Rule
from controller.openflow import codec
from controller.openflow.connection import PortCounters
from controller.support.framework import ofp, parser

_KIND_NAMES = {number: name for name, number in codec.KINDS.items()}
_MAC_NAMES = {header.to_bytes(4): name for name, header in codec.MACS.items()}
_EXTENSIONS = {(ofp.OFPXMC_NXM_1, number): name for name, (number, _) in codec.EXTENSION_FIELDS.items()}
_EXTENSION_ACTIONS = {data: action for action, data in codec.EXTENSION_ACTIONS.items()}
_FLOW = struct.Struct("!HBx8xHIxx4xQQ8x")  # length, table, priority, both timeouts, cookie, packets
_GROUP_TYPES = 1 << ofp.OFPGT_FF | 1 << ofp.OFPGT_INDIRECT
_REMEMBERED = 1 << 15


def _parts(data: bytes, length_at: int) -> Iterator[bytes]:
    """The parts of a list in which each gives its own length."""
    start = 0
    while start < len(data):
        end = start + max(8, int.from_bytes(data[start + length_at : start + length_at + 2]))
        yield data[start:end]
        start = end


@lru_cache(maxsize=_REMEMBERED)
def _field(data: bytes) -> tuple[str, Any]:
    if name := _MAC_NAMES.get(data[:4]):  # most fields are labels, and Ryu is slow to write them
        return name, data[4:].hex(":")
    number, value, mask, _ = ofp.oxm_parse(data, 0)
    if name := _EXTENSIONS.get(divmod(number, 128) if isinstance(number, int) else (0, 0)):
        return name, int.from_bytes(value) if mask is None else (int.from_bytes(value), int.from_bytes(mask))
    name, shown = ofp.oxm_to_user(number, value, mask)
    return name, shown


@lru_cache(maxsize=_REMEMBERED)
def _prefix(value: str | tuple[str, str]) -> str | tuple[str, str]:
    if isinstance(value, str):
        return str(ip_network(value))
    address, mask = value
    prefix = ip_network((address, int(ip_address(mask)).bit_count()), strict=False)
    return str(prefix) if prefix.netmask == ip_address(mask) else value


def _match(data: bytes) -> tuple[Fields, int]:
    """The match at the start of `data`, and where it ends."""
    found, start, end = [], 4, int.from_bytes(data[2:4])
    while start < end:
        size = 4 + data[start + 3]
        name, value = _field(data[start : start + size])
        found.append((name, _prefix(value) if name in codec.PREFIXED else value))
        start += size
    return tuple(sorted(found)), end + -end % 8


@lru_cache(maxsize=_REMEMBERED)
def _action(data: bytes) -> Action:
    """A group is left as its number."""
    kind = int.from_bytes(data[:2])
    if known := _EXTENSION_ACTIONS.get(data):
        return known
    if kind in (ofp.OFPAT_OUTPUT, ofp.OFPAT_GROUP):
        return "output" if kind == ofp.OFPAT_OUTPUT else "group", int.from_bytes(data[4:8])
    return _field(data[4 : 8 + data[7]]) if kind == ofp.OFPAT_SET_FIELD else ("foreign", data.hex())


def _actions(data: bytes) -> Iterator[Action]:
    while data:
        mtu = codec.leading_report(data)
        part = next(_parts(data, 2)) if mtu is None else codec.report_above(mtu)
        yield _action(part) if mtu is None else ("report_above", mtu)
        data = data[len(part) :]


def _with_groups(actions: tuple[Action, ...], group: Callable[[int], Group]) -> tuple[Action, ...]:
    return tuple((name, group(value) if name == "group" else value) for name, value in actions)


@lru_cache(maxsize=_REMEMBERED)
def _foreign(number: int) -> Group:
    return Group("all", (Bucket(None, (("foreign", number),)),))


def groups(body: bytes) -> dict[int, Group]:
    """A switch's groups by number, each after those that it needs. No two are equal."""
    described = {int.from_bytes(part[4:8]): part for part in _parts(body, 0)}
    found: dict[int, Group] = {}
    seen: set[Group] = set()

    def read(number: int) -> Group:
        if part := described.pop(number, None):
            kind, buckets = _KIND_NAMES.get(part[2], "all"), tuple(map(bucket, _parts(part[8:], 0)))
            group = Group(kind, buckets)
            found[number] = group if group not in seen else _foreign(number)
            seen.add(found[number])
        return found.get(number) or _foreign(number)

    def bucket(data: bytes) -> Bucket:
        port, other = struct.unpack_from("!II", data, 4)
        watch = read(other) if other != ofp.OFPG_ANY else None if port == ofp.OFPP_ANY else port
        return Bucket(watch, _with_groups(tuple(map(_action, _parts(data[16:], 2))), read))

    for number in list(described):
        read(number)
    return found


@lru_cache(maxsize=_REMEMBERED)
def _rule(table: int, priority: int, expires: bool, data: bytes) -> tuple[Rule, bool]:
    """The rule with its groups as numbers, and whether it has any."""
    match, end = _match(data)
    actions: tuple[Action, ...] = (("foreign", "expires"),) if expires else ()
    goto = None
    for step in _parts(data[end:], 2):
        kind = int.from_bytes(step[:2])
        if kind == ofp.OFPIT_GOTO_TABLE:
            goto = step[4]
        elif kind == ofp.OFPIT_APPLY_ACTIONS:
            actions += tuple(_actions(step[8:]))
        else:
            actions += (("foreign", step.hex()),)
    return Rule(table, priority, match, actions, goto), any(name == "group" for name, _ in actions)


def rules(body: bytes, known: Mapping[int, Group]) -> Iterator[tuple[Rule, int, int]]:
    """Each rule of a flow statistics reply, with the packets that it has matched and its cookie."""

    def group(number: int) -> Group:
        return known.get(number) or _foreign(number)

    start = 0
    while start < len(body):
        length, table, priority, timeouts, cookie, packets = _FLOW.unpack_from(body, start)
        rule, has_groups = _rule(table, priority, timeouts > 0, body[start + _FLOW.size : start + length])
        if has_groups:
            rule = Rule(table, priority, rule.match, _with_groups(rule.actions, group), rule.goto)
        yield rule, packets, cookie
        start += max(length, _FLOW.size)


def has_groups(body: bytes) -> bool:
    """From a group features reply. The rules nest groups."""
    types, abilities, *_ = parser.OFPGroupFeaturesStats.parser(body, 0)
    return bool(types & _GROUP_TYPES == _GROUP_TYPES and abilities & ofp.OFPGFC_CHAINING)


def is_open_vswitch(body: bytes) -> bool:
    """From a description reply. A user may have changed the maker's name or the hardware's."""
    return body.startswith(b"Nicira") or b"Open vSwitch" in body


def port_counters(body: bytes) -> dict[int, PortCounters]:
    ports = (parser.OFPPortStats.parser(body, at) for at in range(0, len(body), ofp.OFP_PORT_STATS_SIZE))
    return {port.port_no: PortCounters(*port[1:7]) for port in ports}


def removed_rule(message: bytes) -> Key:
    return message[19], int.from_bytes(message[16:18]), _match(message[48:])[0]


def packet_in(message: bytes) -> tuple[int, int, bytes]:
    """The table that sent a frame to the controller, the port that it came in by, and the frame."""
    end = 24 + int.from_bytes(message[26:28])
    at = message.index(ofp.OXM_OF_IN_PORT.to_bytes(4), 28, end) + 4
    return message[15], int.from_bytes(message[at : at + 4]), message[end + -end % 8 + 2 :]


def error(message: bytes) -> tuple[tuple[int, int], str]:
    """An error's type and code, and the same in words."""
    kind, code = struct.unpack_from("!HH", message, 8)
    if kind == ofp.OFPET_EXPERIMENTER:
        return (kind, code), f"error {code} of experimenter {int.from_bytes(message[12:16]):#x}"
    return (kind, code), f"{ofp.ofp_error_type_to_str(kind)}, {ofp.ofp_error_code_to_str(kind, code)}"
