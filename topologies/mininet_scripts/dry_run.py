"""Mininet's own classes, without their shells and interfaces.

Mininet still hands out the port numbers and addresses, so they are those of the real network.
"""

from __future__ import annotations

import re
import subprocess
from collections.abc import Callable
from functools import wraps
from typing import Any

from mininet import clean, cli, link, moduledeps, net, node, nodelib, term, util

from topologies.mininet_scripts.forks import network_class

__all__ = ["DryRun"]

_FORWARDING = re.compile(r"(ip_forward|\.forwarding)\W*=\W*1|echo\W+1\W*>\s*\S*ip_forward")
_BRIDGING = re.compile(r"brctl\s+addif|ip\s+link\s+set\b.*\bmaster\b|ovs-vsctl\b.*\badd-port")
_MININETS_COMMANDS = re.compile(r"ifconfig|ip (route|link)|ethtool|arp|sysctl -n")
_IPV4 = r"(?P<ip>\d+\.\d+\.\d+\.\d+)"
_ADDRESSING = (
    re.compile(rf"ifconfig\s+(?P<name>\S+)\s+(?:inet\s+)?{_IPV4}"),
    re.compile(rf"ip\s+a\w*\s+add\s+{_IPV4}.*?\bdev\s+(?P<name>[^\s;]+)"),
)
# These options only say how Mininet itself should make a node or link.
_INTERNAL_OPTIONS = {
    "isSwitch",
    "batch",
    "inNamespace",
    "listenPort",
    "cls",
    "node1",
    "node2",
    "key",
    "moveIntfFn",
    "ip",
}


def _returning(value: object) -> Callable[..., Any]:
    return lambda *_, **__: value


class DryRun:
    """Patches Mininet, and records what a script builds with it.

    `on_start` is called when the script starts its network. `on_end` is called when it opens Mininet's
    prompt, measures, or takes the network apart: by then there is nothing more to learn.
    """

    def __init__(self, on_start: Callable[[], None], on_end: Callable[[], None]) -> None:
        self.networks: list[Any] = []
        self.started = False
        self._on_start, self._on_end = on_start, on_end
        self._links: list[tuple[Any, dict[str, Any]]] = []  # ends are kept, since a script may move them
        self._forwarding: set[Any] = set()
        self._bridging: set[Any] = set()
        self._with_commands: set[Any] = set()
        self._addresses: dict[tuple[Any, str], str] = {}  # what commands set, by node and interface name
        self._silence_helpers()
        self._patch_nodes()
        self._patch_links()
        self._patch_network()

    def _silence_helpers(self) -> None:
        answers = {
            **dict.fromkeys(("quietRun", "sh", "run", "checkRun"), ""),
            **dict.fromkeys(("errRun", "errFail"), ("", "", 0)),
            **dict.fromkeys(("makeTerm", "makeTerms", "runX11", "pmonitor"), ()),
            **dict.fromkeys(("pathCheck", "moduleDeps", "fixLimits", "ensureRoot", "mountCgroups"), None),
            **dict.fromkeys(("makeIntfPair", "cleanup", "cleanUpScreens"), None),
            **dict.fromkeys(("numCores", "waitListening"), 1),
            "findController": node.Controller,
        }
        # Mininet's modules import these from one another by name, so each has a copy.
        for module in (clean, cli, link, moduledeps, net, node, nodelib, term, util):
            for name in answers.keys() & vars(module).keys():
                setattr(module, name, _returning(answers[name]))
        clean.Cleanup.cleanup = _returning(None)

    def _patch_nodes(self) -> None:
        def command(target: Any, *words: Any, **_: object) -> str:
            self._note_command(target, words[0] if words and isinstance(words[0], list) else words)
            return ""

        def process(target: Any, *words: Any, **options: Any) -> Any:
            command(target, *words)
            return subprocess.Popen(words, **options)  # the guard has replaced Popen

        node.Node.cmd = node.Node.sendCmd = node.Switch.sendCmd = command
        node.Node.popen = node.CPULimitedHost.popen = process
        node.Node.waitOutput = node.Node.monitor = _returning("")
        node.Switch.defaultDpid = lambda _, dpid=None: dpid
        node.OVSSwitch.OVSVersion = "3.0"
        # NAT's own method would edit /etc/network/interfaces.
        nodelib.NAT.config = lambda nat, **params: node.Node.config(nat, **params)
        defined = (*vars(node).values(), *vars(nodelib).values())
        kinds: list[Any] = [
            kind for kind in defined if isinstance(kind, type) and issubclass(kind, node.Node)
        ]
        for kind in kinds:
            idle = (
                "setup startShell sendInt terminate stop checkListening setCPUFrac setCPUs checkRtGroupSched"
            )
            for name in vars(kind).keys() & idle.split():
                setattr(kind, name, staticmethod(_returning(None)))
            if node.Switch in kind.__mro__:
                kind.start = self._start
                kind.connected = _returning(True)
            elif node.Controller in kind.__mro__:
                kind.start = _returning(None)

    def _patch_links(self) -> None:
        def configure(interface: Any, **params: Any) -> Any:
            if not self.started:  # a later change is the script's experiment, not its network
                interface.params = {**interface.params, **params}
            return link.Intf.config(interface, **params)

        def connect(made: Any, *args: Any, **options: Any) -> None:
            make_link(made, *args, **options)
            one, other = made.intf1, made.intf2
            ports = [one.node.ports[one], other.node.ports[other]]
            self._links.append((made, {"src": one.node.name, "dest": other.node.name, "ports": ports}))

        make_link, link.Link.__init__ = link.Link.__init__, connect
        link.Intf.isUp = _returning(True)
        link.TCIntf.config = configure
        _before(link.Link, "delete", self._end_if_started)

    def _patch_network(self) -> None:
        def start(network: Any) -> None:
            if not network.built:
                network.build()
            self._start()

        _before(net.Mininet, "__init__", self.networks.append)
        _before(net.Mininet, "delNode", self._end_if_started)
        net.Mininet.start = start
        net.Mininet.staticArp = net.Mininet.configureControlNetwork = _returning(None)
        net.Mininet.ping = _returning(0)  # scripts often ping first, and set up their routers afterwards
        net.Mininet.stop = net.Mininet.iperf = net.Mininet.pingFull = self._end
        net.Mininet.runCpuLimitTest = net.Mininet.monitor = cli.CLI.__init__ = self._end

    def _start(self, *_: object, **__: object) -> None:
        if not self.started:
            self.started = True
            self._on_start()

    def _end(self, *_: object, **__: object) -> None:
        self._on_end()

    def _end_if_started(self, _: object) -> None:
        if self.started:
            self._on_end()

    def _note_command(self, target: Any, words: Any) -> None:
        text = " ".join(map(str, words))
        if _FORWARDING.search(text):
            self._forwarding.add(target)
        if _BRIDGING.search(text):
            self._bridging.add(target)
        for pattern in _ADDRESSING:
            for found in pattern.finditer(text):
                self._addresses[target, found["name"]] = found["ip"]
        if not _MININETS_COMMANDS.match(text):
            self._with_commands.add(target)

    @property
    def skipped_commands(self) -> bool:
        return bool(self._with_commands)

    def build(self, topo: Any) -> Any:
        """The network that `mn` would make of a `Topo`."""
        try:
            return network_class(topo)(topo, controller=None)
        except (Exception, SystemExit):
            # The script's own kinds of node may need programs or options that only a real run has.
            links = (options for _, _, options in topo.links(withInfo=True))
            for options in (*map(topo.nodeInfo, topo.nodes()), *links):
                options.pop("cls", None)
            return network_class(topo)(topo, controller=None)

    def describe(self, network: Any) -> dict[str, Any]:
        """The network in MiniEdit's form."""
        if network.topo and not network.built and not network.switches:
            network.buildFromTopo(network.topo)
        members = {*network.switches, *network.hosts}
        links = [
            {**ends, "opts": _stated(made.intf1.params), "reverse": _stated(made.intf2.params)}
            for made, ends in self._links
            if made.intf1 and made.intf1.node in members and made.intf2.node in members
        ]
        # The controller numbers parallel links in the order of their ports, so we do the same.
        links.sort(
            key=lambda entry: (
                sorted(ends := (entry["src"], entry["dest"])),
                entry["ports"][ends[0] > ends[1]],
            )
        )
        return {
            "application": {"ipBase": network.ipBase},
            "switches": [_describe_switch(switch) for switch in network.switches],
            "hosts": [self._describe_host(host, network.built) for host in network.hosts],
            "links": links,
        }

    def _describe_host(self, host: Any, configured: bool) -> dict[str, Any]:
        options = _stated(host.params)
        address = host.params.get("ip")
        if host.intfs and configured:
            first = host.defaultIntf()
            address = self._addresses.get((host, first.name), first.ip)
        options["ip"] = None if str(address).startswith("0.0.0.0") else address
        # A class such as LinuxRouter turns forwarding on only when the network is built.
        by_class = "router" in type(host).__name__.lower() or (
            isinstance(host, nodelib.NAT) and len(host.intfs) > 1
        )
        options["forwards"] = host in self._forwarding or by_class
        options["bridges"] = host in self._bridging
        return {"opts": {**options, "hostname": host.name}}


def _before(kind: type, method: str, observe: Callable[[Any], None]) -> None:
    original = getattr(kind, method)

    @wraps(original)
    def observed(self: Any, *args: Any, **options: Any) -> Any:
        observe(self)
        return original(self, *args, **options)

    setattr(kind, method, observed)


def _stated(params: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in params.items() if key not in _INTERNAL_OPTIONS and value is not None}


def _describe_switch(switch: Any) -> dict[str, Any]:
    options = _stated({**switch.params, "dpid": getattr(switch, "dpid", None)})
    return {"opts": {**options, "hostname": switch.name}}
