"""MiniEdit's `.mn` files. Mininet scripts and `mn --topo` names are turned into this form too.

Switches and routers become nodes. End hosts become addresses on their switches. Scripts add what MiniEdit
does not save: a link's `ports`, the options of its `reverse` direction, and whether a host
`forwards` packets, `bridges` its interfaces, or `isRouter` in IPMininet.
"""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from ipaddress import IPv4Interface
from typing import Any, NamedTuple

from topologies import quantities
from topologies.draft import Draft, listed, some
from topologies.errors import InputError
from topologies.hints import quoted
from topologies.network import Attachment
from topologies.readers.attributes import read_attributes
from topologies.readers.builder import Builder, lowered, mapping, point
from topologies.readers.node_link import objects
from topologies.text import tidy_name

__all__ = ["read_miniedit"]

_MIDDLEBOX_NAME = re.compile(r"(fw|firewall|ids|ips|dpi|mb|mbox|middlebox|vnf|nf|sf)[_-]?\d*", re.I)
_ROUTER_NAME = re.compile(r"(r|rt|rtr|router|gw|gateway)[_-]?\d*", re.I)
_USED_OPTIONS = {
    "switch": {"hostname", "nodenum", "dpid", "switchtype"},
    "host": {"hostname", "nodenum", "ip", "forwards", "bridges", "isrouter"},
    "link": {"bw", "delay", "loss"},
}


class _Interface(NamedTuple):
    """A host's interface, with the options and the far end of its link."""

    own_port: int
    peer: str
    peer_port: int
    options: dict[str, Any]
    place: str


@dataclass
class _Host:
    """A Mininet host, before its role is known."""

    name: str
    address: str
    options: dict[str, Any]
    interfaces: list[_Interface] = field(default_factory=list)


def read_miniedit(document: Mapping[str, Any], source: str) -> Draft:
    builder = Builder(source)
    document = lowered(document)
    _add_switches(document, builder)
    hosts = _hosts(document, builder)
    links = _read_links(document, hosts, builder)
    attachments = _add_routers(hosts, builder)
    if hosts and not builder.nodes:
        raise InputError(f"{source}: it has hosts, but no switch, router or access point")
    for a, b, options, place in links:
        ends = [end for end in (a, b) if end in builder.nodes or end not in hosts]
        if len(ends) == 2 or any(end not in builder.nodes for end in ends):  # `finish` reports unknown ends
            link = builder.link(a, b, _shaping(options), place)
            if loss := _loss(options, place, builder):
                link.values["loss"] = loss
        elif not ends:
            builder.unused.append(f"not used: the link between hosts {a} and {b}")
    attachments += _attach([host for host in hosts.values() if host.name not in builder.nodes], builder)
    _list_unused(document, builder)
    draft = builder.finish(expect_links=not hosts)
    if lossy := sum("loss" in link.values for link in draft.links):
        draft.unused.append(f"the loss of {some(lossy, 'link')} is kept, but plans do not use it")
    draft.attachments = attachments
    return draft


def _options(entry: Mapping[str, Any]) -> dict[str, Any]:
    return lowered(mapping(entry.get("opts")))


def _identity(entry: Mapping[str, Any], prefix: str) -> tuple[str, dict[str, Any]]:
    options = _options(entry)
    return tidy_name(options.get("hostname") or f"{prefix}{entry.get('number', '')}"), options


def _add_switches(document: Mapping[str, Any], builder: Builder) -> None:
    ids: set[int] = set()
    for switch in objects(document, "switches", builder):
        name, options = _identity(switch, "s")
        values = builder.node(name, {}, f"switch {name}")
        if at := point(switch.get("x"), switch.get("y")):
            values["position"] = (at[0], -at[1])  # on a screen, y grows downwards
        number = _dpid(name, options, builder)
        if number and number not in ids:
            values["dpid"] = number
            ids.add(number)
        else:
            builder.notes.append(f"{name} has no datapath id of its own: the next one free")
        if str(options.get("switchtype")).lower().startswith("legacy"):
            builder.notes.append(f"{name} is a legacy switch or router: taken as an OpenFlow switch")


def _dpid(name: str, options: Mapping[str, Any], builder: Builder) -> int:
    """As in Mininet, a given datapath id is hexadecimal, and the default is the number in the name."""
    if given := str(options.get("dpid") or "").replace(":", "").strip():
        if not re.fullmatch("(0x)?[0-9a-f]{1,16}", given, re.I):
            raise builder.error(f"switch {name}", f"dpid {quoted(given)} is not 1 to 16 hexadecimal digits")
        return int(given, 16)
    digits = re.search("[0-9]{1,18}", name)
    return int(digits[0]) if digits else 0


def _hosts(document: Mapping[str, Any], builder: Builder) -> dict[str, _Host]:
    base = mapping(document.get("application")).get("ipBase") or "10.0.0.0/8"
    hosts = {}
    for index, host in enumerate(objects(document, "hosts", builder), 1):
        name, options = _identity(host, "h")
        try:
            if given := str(options.get("ip") or "").strip():
                address = IPv4Interface(given).ip
            else:
                number = quantities.whole(str(options.get("nodenum", host.get("number", index))), 0, 2**24)
                address = IPv4Interface(str(base)).network.network_address + number
        except ValueError as error:
            raise builder.error(f"host {name}", f"no usable IPv4 address: {error}") from None
        hosts[name] = _Host(name, str(address), options)
    return hosts


def _read_links(
    document: Mapping[str, Any], hosts: Mapping[str, _Host], builder: Builder
) -> list[tuple[str, str, dict[str, Any], str]]:
    """Give each host its interfaces. Return the ends, options and place of every link."""
    links = []
    count: Counter[str] = Counter()
    for index, link in enumerate(objects(document, "links", builder)):
        a, b = tidy_name(link.get("src")), tidy_name(link.get("dest"))
        count.update((a, b))
        match link.get("ports"):
            case [int(a_port), int(b_port)]:
                place = f"the link between {a} and {b}"
            case _:  # Mininet numbers a switch's ports from 1, in the order of its links
                a_port, b_port, place = count[a], count[b], f"links[{index}]"
        options = _worse_direction(link, place, builder)
        links.append((a, b, options, place))
        if a in hosts:
            hosts[a].interfaces.append(_Interface(a_port, b, b_port, options, place))
        if b in hosts:
            hosts[b].interfaces.append(_Interface(b_port, a, a_port, options, place))
    for host in hosts.values():
        host.interfaces.sort(key=lambda interface: interface.own_port)
    return links


def _worse_direction(link: Mapping[str, Any], place: str, builder: Builder) -> dict[str, Any]:
    """A script can shape each direction of a link by itself. Our links are the same both ways."""
    options, reverse = _options(link), link.get("reverse")
    if not isinstance(reverse, dict) or all(
        reverse.get(key) == options.get(key) for key in _USED_OPTIONS["link"]
    ):
        return options
    one, other = (_link_values(direction, place, builder) for direction in (options, reverse))
    worse = dict(options)
    if other.get("bandwidth", math.inf) < one.get("bandwidth", math.inf):
        worse["bw"] = reverse["bw"]
    worse |= {key: reverse[key] for key in ("delay", "loss") if other.get(key, 0) > one.get(key, 0)}
    builder.notes.append(f"the directions of {place} differ: the worse value for both")
    return worse


def _link_values(options: Mapping[str, Any], place: str, builder: Builder) -> dict[str, float]:
    """A link's bandwidth and delay where they are stated, and its loss."""
    try:
        values = read_attributes("link", _shaping(options)).values
    except ValueError as error:
        raise builder.error(place, str(error)) from None
    return values | {"loss": _loss(options, place, builder)}


def _shaping(options: Mapping[str, Any]) -> dict[str, Any]:
    """Mininet takes a bandwidth of 0 as unlimited. It hands a delay to tc, whose default unit is µs."""
    speed = options.get("bw") if str(options.get("bw")) not in ("0", "0.0") else None
    return {"bw_mbps": speed, "delay_us": options.get("delay")}


def _loss(options: Mapping[str, Any], place: str, builder: Builder) -> float:
    try:
        return quantities.probability(str(options.get("loss") or 0).rstrip("% ") + "%")
    except ValueError as error:
        raise builder.error(place, f"loss: {error}") from None


def _add_routers(hosts: Mapping[str, _Host], builder: Builder) -> list[Attachment]:
    """A host that passes traffic between different neighbours becomes a node, or the network would split."""
    routes = " ".join(str(host.options.get("defaultroute")) for host in hosts.values())
    gateways = set(re.findall(r"\d+\.\d+\.\d+\.\d+", routes))
    routers = []
    for name, host in hosts.items():
        peers = list(dict.fromkeys(interface.peer for interface in host.interfaces))
        declared = host.options.get("isrouter")
        if len(peers) < 2 and not declared:
            continue
        if (
            declared
            or host.options.get("forwards")
            or host.address in gateways
            or _ROUTER_NAME.fullmatch(name)
        ):
            kind, lost = "router", "routing"
        elif host.options.get("bridges") or _MIDDLEBOX_NAME.fullmatch(name):
            kind, lost = "middlebox", "function"
        else:
            continue
        builder.node(name, {}, f"host {name}")
        between = f" between {listed(peers[:-1], 8)} and {peers[-1]}" if len(peers) > 1 else ""
        builder.notes.append(
            f"{name} is a {kind}{between}: taken as an OpenFlow switch, without its {lost} and addresses"
        )
        routers.append(Attachment(name, "router", name))
    return routers


def _attach(hosts: list[_Host], builder: Builder) -> list[Attachment]:
    """Tell middleboxes from end hosts, and put each end host's address on its switch."""
    attachments = []
    owners: dict[str, str] = {}
    addresses: dict[str, list[str]] = {}
    # Some scripts give every host two links, or turn forwarding on everywhere. That makes none a middlebox.
    has_end_hosts = sum(not _looks_like_middlebox(host) for host in hosts) >= 2
    for host in hosts:
        interfaces = [interface for interface in host.interfaces if interface.peer in builder.nodes]
        if not interfaces:
            builder.notes.append(f"host {host.name} is on no switch: left out")
            continue
        middlebox = _looks_like_middlebox(host) and (
            has_end_hosts or bool(_MIDDLEBOX_NAME.fullmatch(host.name))
        )
        attachment = _attachment(host, interfaces, middlebox, builder)
        if middlebox:
            ports = f"port{'s' * (len(attachment.ports) > 1)} {' and '.join(map(str, attachment.ports))}"
            builder.notes.append(
                f"{host.name} is taken as a middlebox on {ports} of {attachment.node}, not as an end host"
            )
        elif host.address in owners:
            builder.notes.append(f"host {host.name} has the address of {owners[host.address]}: left out")
            continue
        else:
            owners[host.address] = host.name
            addresses.setdefault(attachment.node, []).append(host.address)
            if len(interfaces) > 1:
                builder.notes.append(f"host {host.name} has several links: the first, to {attachment.node}")
        attachments.append(attachment)
    for node, own in addresses.items():
        builder.nodes[node].values["hosts"] = tuple(own)
    if owners:
        builder.notes.append(
            f"{some(len(owners), 'host')} kept as addresses on switches, not counted as nodes"
        )
    _list_host_links(attachments, builder)
    return attachments


def _looks_like_middlebox(host: _Host) -> bool:
    twice_to_one_switch = len(host.interfaces) > 1 and host.interfaces[0].peer == host.interfaces[1].peer
    return bool(twice_to_one_switch or host.options.get("forwards") or _MIDDLEBOX_NAME.fullmatch(host.name))


def _attachment(host: _Host, interfaces: list[_Interface], middlebox: bool, builder: Builder) -> Attachment:
    first = interfaces[0]
    ports = tuple(interface.peer_port for interface in interfaces if interface.peer == first.peer)
    forwards = bool(host.options.get("forwards"))
    if middlebox and len(ports) > 2:
        builder.unused.append(f"not used: the links of {host.name} after its first two")
    values = _link_values(first.options, first.place, builder)
    return Attachment(
        host.name,
        "middlebox" if middlebox else "host",
        first.peer,
        host.address,
        ports[:2],
        routed=middlebox and (forwards or len(ports) == 1),
        bandwidth=values.get("bandwidth"),
        delay=values.get("delay"),
        loss=values["loss"],
    )


def _list_host_links(attachments: list[Attachment], builder: Builder) -> None:
    shaped: dict[tuple[str, str], list[str]] = {}
    for host in attachments:
        shaping = [
            *([quantities.bandwidth_text(host.bandwidth)] if host.bandwidth else []),
            *([f"{host.delay:g} ms"] if host.delay else []),
            *([f"{100 * host.loss:g}% loss"] if host.loss else []),
        ]
        if shaping:
            kept = host.role == "host" and (host.bandwidth or host.delay)
            use = "used only in a scenario that `backstop init` writes" if kept else "not used"
            shaped.setdefault((", ".join(shaping), use), []).append(host.name)
    builder.unused += [
        f"hosts' links of {shaping} ({listed(names)}): {use}" for (shaping, use), names in shaped.items()
    ]


def _list_unused(document: Mapping[str, Any], builder: Builder) -> None:
    commands = False
    for kind, section in (("switch", "switches"), ("host", "hosts"), ("link", "links")):
        options = [_options(entry) for entry in objects(document, section, builder)]
        commands |= any(key.endswith("command") for entry in options for key in entry)
        stated = {key for entry in options for key, value in entry.items() if value not in (None, "", [])}
        if unused := sorted(key for key in stated - _USED_OPTIONS[kind] if not key.endswith("command")):
            builder.unused.append(f"{kind} options not used: {listed(unused, 40)}")
    if commands:
        builder.notes.append("start and stop commands are not run")
    if document.get("controllers"):
        builder.unused.append("not used: its controllers")
