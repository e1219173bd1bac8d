"""A case's hosts and cables, as network namespaces and veth pairs. The switches are left to the caller."""

import ctypes
import subprocess
from contextlib import contextmanager
from ipaddress import ip_interface
from pathlib import Path

from tests.controller.differential.generate import FILTERED_PORT, VLAN
from tests.controller.differential.vlan import add_vlan_interface

LEARNING_SWITCH = "type bridge mcast_snooping 0"
_LIBC = ctypes.CDLL(None, use_errno=True)
_NETWORK = 0x40000000  # CLONE_NEWNET
_NO_IPV6 = {"ipv6/conf/default/disable_ipv6": 1}
_HOST = {"ipv4/ping_group_range": "0 0", "ipv6/conf/default/accept_dad": 0, "ipv4/conf/all/rp_filter": 0}
# Redirects and answers from the wrong leg would make a packet's way depend on timing.
_ROUTER = {
    "ipv4/ip_forward": 1,
    "ipv6/conf/all/forwarding": 1,
    "ipv4/conf/all/arp_ignore": 1,
    "ipv4/conf/all/arp_announce": 2,
    "ipv4/icmp_ratelimit": 0,
    "ipv6/icmp/ratelimit": 0,
}
_FILTER = f"""table inet router {{
    chain passing {{
        type filter hook forward priority 0
        meta l4proto {{ tcp, udp }} th dport {FILTERED_PORT} drop
    }}
    chain own {{ type filter hook output priority 0; icmp type redirect drop; icmpv6 type nd-redirect drop; }}
}}
"""


def run(*command, input=""):
    done = subprocess.run(command, input=input, capture_output=True, text=True)
    assert done.returncode == 0, f"{' '.join(command)}: {done.stderr}"
    return done.stdout


def ip(*lines):
    run("ip", "-batch", "-", input="".join(f"{line}\n" for line in lines))


def _configure(settings):
    for key, value in settings.items():
        Path("/proc/sys/net", key).write_text(str(value))


def _join(namespace):
    if _LIBC.setns(namespace.fileno(), _NETWORK):
        raise OSError(ctypes.get_errno(), "setns")


@contextmanager
def inside(name):
    """Sockets and processes that are made meanwhile belong to the network namespace of this name."""
    with open("/proc/thread-self/ns/net") as home, open(f"/run/netns/{name}") as there:
        _join(there)
        try:
            yield
        finally:
            _join(home)


class Machines:
    """The switches' ports are made in the present namespace. `prefix` begins the other namespaces' names."""

    def __init__(self, case, prefix=""):
        self.case, self._prefix = case, prefix
        self.ports = {switch: [] for switch in case.switches}  # the interfaces that lead to hosts
        self.cables = {(a, b): (f"{a}-{b}", f"{b}-{a}") for a, b in case.links}
        hosts = [*case.hosts.values(), *filter(None, [case.router])]
        names = [host.name for host in hosts] + ["edge"] * bool(case.edge_bridge)
        _configure(_NO_IPV6)
        ip(*(f"netns add {prefix}{name}" for name in names))
        for name in names:
            with self.inside(name):
                _configure(_HOST | (_NO_IPV6 if name == "edge" or "ipv6" not in case.features else {}))
                _configure(_ROUTER if name == "r1" else {})
        ip(*self._links(), *self._edge_bridge(), *(line for host in hosts for line in self._legs(host)))
        for host in hosts:
            with self.inside(host.name):
                ip(*_addressing(host))
        if case.router:
            with self.inside("r1"):
                run("nft", "-f", "-", input=_FILTER)
        if case.edge_bridge:
            with self.inside("edge"):
                ports = ["uplink", *(host.name for host in hosts if host.legs[0].peer == "edge")]
                ip(
                    f"link add br0 up {LEARNING_SWITCH}",
                    *(f"link set {port} up master br0" for port in ports),
                )

    def inside(self, host):
        return inside(self._prefix + host)

    def _veth(self, near, far, mtu):
        """Each end is an interface's name, and then its host unless it is beside the switches."""
        ends = [
            f"name {name} mtu {mtu} " + (f"netns {self._prefix}{host[0]}" if host else "")
            for name, *host in (near, far)
        ]
        yield f"link add {ends[0]} type veth peer {ends[1]}"
        yield from (f"link set {name} up" for name, *host in (near, far) if not host)

    def _links(self):
        for link, ends in self.cables.items():
            if link != self.case.bridged:
                yield from self._veth([ends[0]], [ends[1]], self.case.mtu)
                continue
            yield f"link add middle up {LEARNING_SWITCH}"
            for end in ends:
                yield from self._veth([end], [f"middle-{end}"], self.case.mtu)
                yield f"link set middle-{end} master middle"

    def _edge_bridge(self):
        if switch := self.case.edge_bridge:
            self.ports[switch].append(f"{switch}-edge")
            yield from self._veth([f"{switch}-edge"], ["uplink", "edge"], self.case.mtu)

    def _legs(self, host):
        for number, leg in enumerate(host.legs):
            own = [f"eth{number}", host.name]
            if leg.peer in self.ports:
                self.ports[leg.peer].append(port := f"{leg.peer}-{host.name}-{number}")
                yield from self._veth([port], own, leg.mtu)
            elif leg.peer == "edge":
                yield from self._veth([host.name, "edge"], own, leg.mtu)
            elif leg.peer == "far":
                yield from self._veth(["eth0", "far"], own, leg.mtu)

    def cut(self):
        ip(f"link set {self.cables[self.case.cut][0]} down")


def _addressing(host):
    interfaces = {"lo": host.loopback} | {f"eth{n}": leg.addresses for n, leg in enumerate(host.legs)}
    if host.tagged:
        mac = add_vlan_interface("tagged", "eth0", VLAN)
        yield f"link set tagged address {mac} mtu {host.legs[0].mtu}"
        interfaces["tagged"] = host.tagged
    for name, addresses in interfaces.items():
        yield f"link set {name} up"
        yield from (
            f"address add {address} dev {name}" + " nodad" * (":" in address) for address in addresses
        )
    # The agent reads the routes of a real VLAN interface, but not a tap's. These unused twins stand for them.
    yield from (f"route add {ip_interface(address).network} dev eth0 metric 9999" for address in host.tagged)
    yield from (f"route add {address} dev eth0" for address in host.on_link)
    for gateway in host.gateways:
        yield f"route add {'::' if ':' in gateway else '0.0.0.0'}/0 via {gateway}"
