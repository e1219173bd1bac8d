"""Every key of a scenario, once: for the loader and for the JSON Schema."""

from __future__ import annotations

import shlex
from typing import Any, get_args

from placement.model.scenario import Attach, Kind, Objective, Protocol
from placement.model.throughput import MOST_COPIES
from placement.registry import STRATEGIES
from placement.scenario_file import values as v
from placement.scenario_file.shapes import ListOf, Name, Named, Record, Scalar, Shape
from topologies.hints import quoted

__all__ = ["CHAIN", "FUNCTION", "MATCH", "SCENARIO", "VERSION", "schema"]

VERSION = 1

_Keys = dict[str, tuple[Shape, str]]
_NAME = Name()
_COUNT = v.whole(1, 10**9)


def _reliability(what: str, prefix: str = "") -> _Keys:
    return {
        f"{prefix}availability": (v.AVAILABILITY, f"The availability of {what}, as 0.999 or 99.9%."),
        f"{prefix}mtbf": (v.HOURS, f"Mean time between failures of {what}; bare numbers are hours."),
        f"{prefix}mttr": (v.HOURS, f"Mean time to repair {what}; bare numbers are hours."),
    }


def _words(command: str) -> list[str]:
    try:
        return shlex.split(command)
    except ValueError:
        raise ValueError(f"the quotes in {quoted(command)} do not pair up; write it as a list") from None


_SERVER: _Keys = {
    "cpu": (v.AMOUNT, "Cores of the node's server; else 0, which is a switch alone."),
    **_reliability("the server"),
    **_reliability("the switch", "switch_"),
    "functions": (ListOf(_NAME), "The only functions that the server may run; else any."),
    "max_instances": (v.whole(0, 10**9), "The most instances that the server may run; else no limit."),
    "resources": (
        Named(v.AMOUNT),
        "What else the server has, such as `{memory: 64}`. The rest is unlimited.",
    ),
    "price": (v.AMOUNT, "The price of one of the server's cores, for the objective `cpu`; else 1."),
    "machine": (
        v.TEXT,
        "The name of the machine that runs the switch and its server.",
    ),
    "machine_availability": (v.AVAILABILITY, "The availability of that machine. Its nodes' lowest counts."),
}
_NODE = Record(
    {
        **_SERVER,
        "position": (ListOf(v.NUMBER, 2), "`[x, y]`, for drawing."),
        "dpid": (v.DPID, "The datapath id: 26, 0x1a or 16 hex digits; else N for sN, or the next one free."),
        "hosts": (ListOf(v.HOST), "IPv4 addresses of the switch's hosts; else 10.0.0.N, by datapath id."),
    },
    synonyms={"cores": "cpu", "memory": "resources", "ip": "hosts"},
)
_CABLE: _Keys = {
    "bandwidth": (v.BANDWIDTH, "In each direction. Bare numbers are Mbit/s; else 1 Gbit/s."),
    "delay": (v.DELAY, "One way. Bare numbers are ms; else 1 ms."),
    **_reliability("the link"),
    "loss": (v.PROBABILITY, "The share of packets that it drops. It is recorded, but plans do not use it."),
    "price": (v.AMOUNT, "The price of one Mbit/s on the link, for the objective `bandwidth`; else 1."),
}
_CABLE_SYNONYMS = {"bw": "bandwidth", "capacity": "bandwidth", "speed": "bandwidth", "latency": "delay"}
_WHICH_LINK: _Keys = {
    "between": (ListOf(_NAME, 2), "The two nodes, as `[west, east]`."),
    "number": (_COUNT, "Which parallel link, from 1; else all. Beside `from`, the next number adds one."),
}
_FAILS: _Keys = {"fails": (v.PROBABILITY, "The probability that it fails when the disaster strikes; else 1.")}
_REGION = Record(
    {
        "probability": (v.PROBABILITY, "The probability of the disaster, such as 0.001."),
        "links": (ListOf(Record({**_WHICH_LINK, **_FAILS}, ("between",), "between")), "The links at risk."),
        "nodes": (
            ListOf(
                Record(
                    {"node": (_NAME, "The node's name."), **_FAILS}, ("node",), "node", None, {"name": "node"}
                )
            ),
            "The switches at risk.",
        ),
    },
    required=("probability",),
)
_LINK = Record(
    {**_WHICH_LINK, **_CABLE},
    required=("between",),
    short="between",
    synonyms=_CABLE_SYNONYMS | dict.fromkeys(("from", "to", "source", "target"), "between"),
)
_TOPOLOGY = Record(
    {
        "from": (v.TEXT, "A file, relative to this one, or a name such as nsfnet or fat-tree/4."),
        "only": (ListOf(_NAME), "Use just these nodes of `from`, and the links among them."),
        "node_defaults": (Record(_SERVER), "For whatever a node, or its file, does not state."),
        "link_defaults": (
            Record(_CABLE, synonyms=_CABLE_SYNONYMS),
            "For whatever a link, or its file, does not state.",
        ),
        "nodes": (
            Named(_NODE, listable=True),
            "The nodes by name, or a list of names. Beside `from`, changes to its nodes.",
        ),
        "links": (ListOf(_LINK), "The links. Beside `from`, changes to its links, and further ones."),
        "regions": (Named(_REGION), "Disasters by name: failures that come together."),
    },
    short="from",
    synonyms={"file": "from", "switches": "nodes", "edges": "links"},
)

_PROTOCOL_NUMBERS = {"6": "tcp", "17": "udp", "1": "icmp"}
MATCH = Record(
    {
        "protocol": (
            v.choice("protocol", *get_args(Protocol), also=_PROTOCOL_NUMBERS),
            "`tcp`, `udp` or `icmp`; else any.",
        ),
        "src_port": (v.PORTS, "A port, or a range such as 80-1024. Needs protocol tcp or udp."),
        "dst_port": (v.PORTS, "A port, or a range such as 80-1024. Needs protocol tcp or udp."),
        "src": (v.PREFIX, "A source address or prefix."),
        "dst": (v.PREFIX, "A destination address or prefix."),
        "ip_version": (
            v.choice("IP version", 4, 6, also={"ipv4": 4, "ipv6": 6}),
            "4 or 6; else both. It follows from `src` or `dst`.",
        ),
        "vlan": (v.whole(1, 4094), "A VLAN id; else tagged and untagged frames alike."),
    },
    synonyms={
        **dict.fromkeys(("port", "ports", "dport"), "dst_port"),
        **dict.fromkeys(("vid", "vlan_vid", "dl_vlan", "tag"), "vlan"),
        "sport": "src_port",
        "destination": "dst",
    },
)
_VERDICT = v.choice("action", "accept", "drop", also={"allow": "accept", "deny": "drop"})
_RULE = Record(
    {"action": (_VERDICT, "Either accept or drop."), **MATCH.keys},
    required=("action",),
    synonyms=MATCH.synonyms,
)
_SIGNATURE = Record(
    {
        "content": (v.TEXT, "The text to look for."),
        "name": (v.TEXT, "What alerts call it; else its content."),
        "action": (v.choice("action", "alert", "drop"), "What to do on a match; else alert."),
    },
    required=("content",),
    short="content",
)
_ATTACH = v.choice("attachment", *get_args(Attach))
FUNCTION = Record(
    {
        "kind": (
            v.choice("kind", *get_args(Kind)),
            "`firewall`, `nat`, `balancer`, `ids`, `monitor`, `shaper`, `command` or `container`; else the "
            "function's name if that is a kind; else `monitor`.",
        ),
        "cpu": (v.AMOUNT, "Cores for each instance; else 1."),
        **_reliability("each instance's software"),
        "delay": (v.DELAY, "Processing delay. Bare numbers are ms; else 0."),
        "max_chains": (_COUNT, "How many chains may share one instance; else 1."),
        "copies": (
            v.whole(1, MOST_COPIES),
            "How many instances share a chain's connections, up to 16; else what its `arrival_rate` needs.",
        ),
        "compression": (v.POSITIVE, "Bandwidth out over bandwidth in; else 1."),
        "service_rate": (v.RATE, "What one instance serves per second; else no limit."),
        "resources": (Named(v.AMOUNT), "What else each instance takes, such as `{memory: 4}`."),
        "setup_cost": (v.AMOUNT, "The cost of starting an instance, for strategies that count it; else 0."),
        "fail_open": (v.FLAG, "Let traffic skip the function when no instance is alive; else it is dropped."),
        "stands_for": (v.TEXT, "The real function that this kind plays, for reports."),
        "rules": (ListOf(_RULE), "For a firewall: the first rule that matches decides a new connection."),
        "policy": (_VERDICT, "For a firewall: `accept` or `drop` when no rule matches; else accept."),
        "address": (
            v.PREFIX,
            "For a nat: its outside address, or a prefix with one for each chain. For a balancer, which "
            "needs it: the address that it offers.",
        ),
        "backends": (ListOf(v.BACKEND), "For a balancer, which needs them: hosts, by name or address."),
        "signatures": (ListOf(_SIGNATURE), "For an ids: what to look for."),
        "rate": (v.BANDWIDTH, "For a shaper, which needs it: the bandwidth to hold traffic to."),
        "command": (
            ListOf(v.TEXT, split=_words),
            "For a command, which needs it, or a container: the program and its arguments.",
        ),
        "image": (v.TEXT, "For a container, which needs it: an OCI image that is already on the machine."),
        "attach": (_ATTACH, "`routed` if it forwards as an IP router does; else `inline`, as a bridge."),
        "tap": (v.FLAG, "Give it a copy of each packet, and keep it out of the packets' way."),
    },
    synonyms={"type": "kind", "cores": "cpu", "latency": "delay", "memory": "resources"},
)
CHAIN = Record(
    {
        "from": (_NAME, "Where its traffic enters: a node, a host's name, an address, a prefix or `any`."),
        "to": (_NAME, "Where its traffic leaves: a node, a host's name, an address, a prefix or `any`."),
        "via": (v.TEXT, "The name or address of the router to an end; else the hosts' routes tell."),
        "through": (ListOf(_NAME), "Its functions in order, as `[fw, nat]`, or `[]` for none."),
        "bandwidth": (v.BANDWIDTH, "What to reserve; bare numbers are Mbit/s; else 1 Mbit/s."),
        "max_delay": (v.DELAY, "The longest one-way delay, on backups too; bare numbers are ms."),
        **_reliability("the chain, as a target"),
        "match": (MATCH, "Which packets between its two ends; else all."),
        "priority": (v.whole(0, 100), "0 to 100; else 0. The higher wins shared traffic and standbys."),
        "ordered": (v.FLAG, "False lets a strategy reorder the functions."),
        "arrival_rate": (
            v.RATE,
            "Arrivals per second. Each copy's share must stay below its `service_rate`.",
        ),
        "reduced_capacity": (v.FLAG, "Accept carrying only part of the load after a failure."),
        "protection": (
            v.choice("protection", "standby", "hitless"),
            "`hitless` sends every packet along two routes at once; else `standby`.",
        ),
        "max_delay_difference": (
            v.DELAY,
            "How far a hitless chain's routes may differ in delay; else 50 ms.",
        ),
    },
    required=("from", "to", "through"),
    synonyms={
        **dict.fromkeys(("source", "src", "ingress"), "from"),
        **dict.fromkeys(("target", "dst", "destination", "egress"), "to"),
        **dict.fromkeys(("functions", "vnfs"), "through"),
        "latency": "max_delay",
        "bw": "bandwidth",
    },
)
_APPLIANCE = Record(
    {
        "function": (_NAME, "The function that it performs."),
        "node": (_NAME, "The switch that it is cabled to."),
        "ports": (
            ListOf(v.whole(1, 0xFFFFFF00)),
            "The switch's OpenFlow ports where forward traffic goes into it and comes back, as `[3, 4]`. "
            "A router or a tap may have one.",
        ),
        "attach": (_ATTACH, "`inline` or `routed`; else as its function says."),
    },
    required=("function", "node", "ports"),
    synonyms={"switch": "node"},
)
_PLACEMENT = Record(
    {
        "strategy": (
            Scalar(str.strip, {"type": "string", "examples": list(STRATEGIES)}),
            "A built-in or registered strategy; else `auto`.",
        ),
        "objective": (
            v.choice("objective", *get_args(Objective)),
            "Minimise `bandwidth`, `nodes` or `load`; else `cpu`.",
        ),
        "time_limit": (v.SECONDS, "How long the solver may take; else the strategy decides."),
        "seed": (v.whole(0, 2**31 - 1), "For strategies that draw at random; else 0."),
    },
    short="strategy",
    others=".",
)
SCENARIO = Record(
    {
        "topology": (
            _TOPOLOGY,
            "The network: `from` a file or a name, or `nodes` and `links`; else it is discovered.",
        ),
        "version": (v.whole(1, VERSION), "The version of this format, which is 1. A newer one is refused."),
        "functions": (Named(FUNCTION, listable=True), "Network functions by name."),
        "chains": (Named(CHAIN), "Service function chains by name."),
        "appliances": (Named(_APPLIANCE), "Instances that are already cabled to switches, by name."),
        "placement": (_PLACEMENT, "How to plan. A strategy's own options sit beside `strategy`."),
    },
    others="^x[-_]",  # somewhere to keep anchors
    synonyms={"network": "topology", "vnfs": "functions"},
)


def schema() -> dict[str, Any]:
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": f"Backstop scenario, version {VERSION}",
        **SCENARIO.schema(),
    }
