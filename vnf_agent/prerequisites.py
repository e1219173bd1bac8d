"""What the lab and the agent need from the machine. Each thing is tried in a namespace that is thrown away.

Run as a program, it tries them all and prints JSON. `backstop doctor` runs it that way, because without root
the trials need a user namespace.
"""

from __future__ import annotations

import json
import os
import shutil
import socket
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import cache
from glob import glob
from typing import NamedTuple

from placement.model.scenario import Function, Scenario
from topologies.errors import InputError
from vnf_agent import ebpf
from vnf_agent.functions import bridge_netfilter
from vnf_agent.functions.conntrack import Table
from vnf_agent.netns import CommandError, Namespace
from vnf_agent.processes import scratch_folder
from vnf_agent.traffic_control import INGRESS

PACKAGES = {
    "ovs-vswitchd": "openvswitch-switch",
    "ovsdb-server": "openvswitch-switch",
    "ovs-vsctl": "openvswitch-switch",
    "mnexec": "mininet",
    "ifconfig": "net-tools",
    "ip": "iproute2",
    "tc": "iproute2",
    "nft": "nftables",
    "ethtool": "ethtool",
    "unshare": "util-linux",
    "setpriv": "util-linux",
}
_START_OPEN_VSWITCH = """
ovsdb-tool create
ovsdb-server --remote=punix:db.sock --detach -vsyslog:off
ovs-vswitchd --detach -vsyslog:off
ovs-vsctl --timeout=20 add-br br0 -- set Bridge br0 datapath_type=$0
ovs-ofctl -O OpenFlow13 add-group br0 group_id=1,type=fast_failover
"""


class Feature(NamedTuple):
    """Something that a machine may lack. `trial` raises CommandError or OSError if it does."""

    needed_for: str
    cure: str
    trial: Callable[[Namespace], object]


def _shell(script: str) -> Callable[[Namespace], object]:
    return lambda namespace: namespace.run("sh", "-ec", script)


def _nft(family: str, hook: str, rule: str) -> Callable[[Namespace], object]:
    table = f"table {family} trial {{ chain trial {{ type {hook}; {rule}; }}; }}"
    return lambda namespace: namespace.run("nft", table)


def _try_open_vswitch(namespace: Namespace) -> None:
    with scratch_folder() as folder, namespace:  # the daemons end before their folder is removed
        folders = dict.fromkeys(("OVS_RUNDIR", "OVS_DBDIR", "OVS_SYSCONFDIR"), str(folder))
        FEATURES[f"the {datapath()} datapath"].trial(namespace)
        kind = "system" if datapath() == "kernel" else "netdev"
        namespace.run("sh", "-ec", _START_OPEN_VSWITCH, kind, env=os.environ | folders)


def _try_conntrack(namespace: Namespace) -> None:
    _nft("inet", "filter hook output priority raw", "ct zone set 1 ct state new")(namespace)
    with namespace.socket(kind=socket.SOCK_DGRAM) as sender, closing(Table(namespace)) as table:
        sender.sendto(b"", ("127.0.0.1", 9))
        if not table.dump():
            raise CommandError("the kernel does not list its connections")


def _try_ebpf(namespace: Namespace) -> None:
    value, stack = ebpf.R.A, ebpf.R.STACK
    prepare = [ebpf.compute(value, "=", 0), ebpf.store(stack, -4, value), ebpf.compute(ebpf.R.B, "=", stack)]
    exchange = [ebpf.compute(ebpf.R.B, "+", -4), ebpf.atomically("exchange", ebpf.R.B, value)]
    ebpf.attach(namespace, "lo", INGRESS, [*prepare, *exchange, *ebpf.finish(0)])


FEATURES = {
    "network namespaces": Feature(
        "everything but planning",
        "run the container --privileged, on a kernel with CONFIG_VETH",
        _shell("ip link add type veth"),
    ),
    "Open vSwitch": Feature(
        "every switch", "run `sudo apt-get install --reinstall openvswitch-switch`", _try_open_vswitch
    ),
    "the kernel datapath": Feature(
        "--datapath kernel",
        "use --datapath user, or a kernel with CONFIG_OPENVSWITCH",
        _shell("ovs-dpctl add-dp trial"),
    ),
    "the userspace datapath": Feature(
        "--datapath user", "run `sudo modprobe tun`", _shell("ip tuntap add mode tap")
    ),
    "tc filters": Feature(
        "the lab, failures and heartbeats",
        "use a kernel with CONFIG_NET_SCH_INGRESS and CONFIG_NET_CLS_BPF",
        _shell("tc qdisc add dev lo clsact; tc filter add dev lo egress bpf bytecode '1,6 0 0 0'"),
    ),
    "tc redirects": Feature(
        "taps and routed functions",
        "use a kernel with CONFIG_NET_CLS_U32 and CONFIG_NET_ACT_MIRRED",
        _shell(
            "tc qdisc add dev lo clsact\n"
            "tc filter add dev lo ingress u32 match u8 0 0 action mirred egress redirect dev lo"
        ),
    ),
    "HTB": Feature(
        "shapers and --bandwidth",
        "use a kernel with CONFIG_NET_SCH_HTB",
        _shell("tc qdisc add dev lo root htb"),
    ),
    "netem": Feature(
        "--delay",
        "use a kernel with CONFIG_NET_SCH_NETEM, or the package vde-wirefilter in its place",
        _shell("tc qdisc add dev lo root netem delay 1ms"),
    ),
    "IPv6": Feature(
        "chains that match IPv6",
        "boot a kernel with CONFIG_IPV6, and without ipv6.disable=1",
        lambda namespace: namespace.socket(socket.AF_INET6).close(),
    ),
    "nftables' bridge family": Feature(
        "firewalls and NATs",
        "use a kernel with CONFIG_NF_TABLES_BRIDGE",
        _nft("bridge", "filter hook prerouting priority 0", "accept"),
    ),
    "nftables' fwd": Feature(
        "monitors, shapers and hitless chains",
        "use a kernel with CONFIG_NFT_FWD_NETDEV",
        _nft("netdev", "filter hook ingress device lo priority 0", "fwd to lo"),
    ),
    "nftables' dup and numgen": Feature(
        "balancers",
        "use a kernel with CONFIG_NFT_DUP_NETDEV, CONFIG_NFT_NUMGEN and CONFIG_NFT_LIMIT",
        _nft(
            "netdev",
            "filter hook ingress device lo priority 0",
            "numgen inc mod 2 0 limit rate 1/day dup to lo",
        ),
    ),
    "nftables' NAT": Feature(
        "NATs and balancers",
        "use a kernel with CONFIG_NFT_NAT",
        _nft("inet", "nat hook postrouting priority 100", "meta nfproto ipv4 snat ip to 192.0.2.1"),
    ),
    "conntrack": Feature(
        "firewalls and NATs",
        "use a kernel with CONFIG_NFT_CT, CONFIG_NF_CONNTRACK_ZONES and CONFIG_NF_CT_NETLINK",
        _try_conntrack,
    ),
    "br_netfilter": Feature(
        "firewalls and NATs",
        "run `sudo modprobe br_netfilter` outside any container, on a kernel with CONFIG_BRIDGE_NETFILTER",
        # A dry run, because the module changes how the whole machine's bridges are filtered.
        _shell(f"test -d {bridge_netfilter.LOADED} || modprobe --dry-run br_netfilter"),
    ),
    "eBPF atomics": Feature(
        "hitless chains", "use Linux 5.12 or later on x86-64, or 5.18 or later on arm64", _try_ebpf
    ),
}
LAB = ("network namespaces", "tc filters")
_STATEFUL = ("nftables' bridge family", "conntrack", "br_netfilter")
KINDS = {
    "firewall": _STATEFUL,
    "nat": (*_STATEFUL, "nftables' NAT"),
    "balancer": (*_STATEFUL, "nftables' NAT", "nftables' dup and numgen"),
    "monitor": ("nftables' fwd",),
    "shaper": ("nftables' fwd", "HTB"),
    "merge": ("nftables' fwd", "eBPF atomics"),
}
_working: set[str] = set()


def failure(feature: str) -> str | None:
    """Why a feature does not work here, if it does not. A failure is not cached, since users can cure it."""
    if feature not in _working:
        try:
            with Namespace() as namespace:
                FEATURES[feature].trial(namespace)
        except (CommandError, OSError) as error:
            return str(error)
        _working.add(feature)
    return None


def needs(function: Function) -> tuple[str, ...]:
    redirected = function.tap or function.attach == "routed"
    return (*KINDS.get(function.kind, ()), *(["tc redirects"] if redirected else []))


def refusal(users: Mapping[str, Iterable[str]]) -> str | None:
    """One message about all that is missing. `users` gives the features that each named thing needs."""
    needed_by: dict[str, list[str]] = {}
    for user, features in users.items():
        for feature in features:
            needed_by.setdefault(feature, []).append(user)
    lacks = [
        f"{feature}, for {', '.join(names)}: {FEATURES[feature].cure}"
        for feature, names in needed_by.items()
        if failure(feature)
    ]
    return f"this machine lacks {'. It also lacks '.join(lacks)}" if lacks else None


def _require(users: Mapping[str, Iterable[str]]) -> None:
    if message := refusal(users):
        raise InputError(message)


def check_machine(wanted_datapath: str = "auto") -> None:
    """Refuse a machine that cannot run any lab."""
    check_programs("the lab", PACKAGES)
    _require({"the lab": (*LAB, f"the {datapath(wanted_datapath)} datapath")})


def check_scenario(scenario: Scenario, bandwidth: bool) -> None:
    """Refuse a machine that cannot run this scenario's chains in a lab."""
    users: dict[str, Iterable[str]] = {"--bandwidth": ["HTB"] if bandwidth else []}
    for chain in scenario.chains.values():
        users |= {f"function {name}": needs(scenario.functions[name]) for name in chain.through}
        users[f"chain {chain.name}"] = [
            *(KINDS["merge"] if chain.protection == "hitless" else []),
            *(["IPv6"] if chain.match.ip_version == 6 else []),
        ]
    _require(users)


def missing_programs(programs: Iterable[str]) -> str | None:
    """The names of the programs that are missing, if any are, and how to install them."""
    if not (missing := [program for program in programs if not shutil.which(program)]):
        return None
    packages = " ".join(dict.fromkeys(PACKAGES[program] for program in missing))
    hint = ", or add /usr/sbin to PATH" if shutil.which(missing[0], path="/usr/sbin") else ""
    return f"{', '.join(missing)}: run `sudo apt-get install {packages}`{hint}"


def check_programs(who: str, programs: Iterable[str]) -> None:
    """Refuse unless we are root, have these programs, and may make namespaces."""
    if os.geteuid() != 0:
        raise InputError(f"{who} makes network namespaces, which needs root: run the command with sudo")
    if missing := missing_programs(programs):
        raise InputError(f"{who} needs {missing}")
    _require({who: ["network namespaces"]})


@cache
def allocator() -> str | None:
    """tcmalloc, if it is installed. A userspace switch allocates 32 buffers a port each time it wakes."""
    return next(iter(glob(f"/usr/lib/{os.uname().machine}-*/libtcmalloc_minimal.so.4")), None)


@cache
def datapath(wanted: str = "auto") -> str:
    """`kernel` or `userspace`, for a `--datapath` of auto, kernel or user."""
    if wanted == "auto":
        return "userspace" if failure("the kernel datapath") else "kernel"
    return "kernel" if wanted == "kernel" else "userspace"


@cache
def delay_method() -> str:
    """`netem`, or `wirefilter` on a kernel without it."""
    stands_in = failure("netem") and shutil.which("wirefilter")
    _require({"--delay": ["tc redirects" if stands_in else "netem"]})
    return "wirefilter" if stands_in else "netem"


if __name__ == "__main__":
    with ThreadPoolExecutor(len(FEATURES)) as pool:  # a trial mostly waits for the kernel
        print(json.dumps(dict(zip(FEATURES, pool.map(failure, FEATURES), strict=True))))
