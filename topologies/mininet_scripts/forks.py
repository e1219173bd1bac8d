"""Containernet, ComNetsEmu, Mininet-WiFi and IPMininet, in terms of Mininet's own classes.

Containers and stations become hosts, and access points become switches. The forks' other methods do nothing,
and are listed as not used. The methods here have the names that the forks give them.
"""

from __future__ import annotations

import inspect
import math
import re
import sys
from functools import partialmethod
from typing import Any

from mininet import cli, link, net, node, topo, topolib

from topologies.draft import listed
from topologies.mininet_scripts.stand_ins import Ignored, IgnoresUnknown, StandInImporter, ignored_calls

__all__ = ["assumptions", "install", "network_class", "unused"]

assumptions: list[str] = []
_ignored_links: list[str] = []
_ignored_options: set[str] = set()


class _Host(IgnoresUnknown, node.Host):
    """A container, or any other host of a fork."""


class _Radio(IgnoresUnknown):
    """A node whose wireless interfaces, such as `sta1-wlan0`, a script may configure by name."""

    def intf(self: Any, intf: Any = None) -> Any:
        if isinstance(intf, str) and intf not in self.nameToIntf:
            return Ignored(intf)
        return node.Node.intf(self, intf) or Ignored()


class _Station(_Radio, node.Host):
    """A wireless host."""

    def setIP(self, ip: str, prefixLen: int = 8, intf: Any = None, **options: Any) -> None:
        if intf in (None, f"{self.name}-wlan0"):
            self.params["ip"], intf = ip, None  # the station may get its link only later
        if intf or self.intfs:
            super().setIP(ip, prefixLen, intf, **options)


class _AccessPoint(_Radio, node.OVSSwitch):
    """A switch with a radio."""

    def defaultDpid(self, dpid: str | None = None) -> str | None:
        """Mininet-WiFi puts a 1 in the first digit, so that `ap1` and `s1` differ."""
        number = re.search(r"\d+", self.name)
        return dpid or (f"1{int(number[0]):015x}" if number else None)


class _Net(IgnoresUnknown, net.Mininet):
    """The network of Containernet, ComNetsEmu and Mininet-WiFi."""

    def __init__(self, *args: Any, **options: Any) -> None:
        self._associates = options.pop("autoAssociation", True)
        self._in_mesh: set[str] = set()
        known = inspect.signature(net.Mininet.__init__).parameters
        _ignored_options.update(options.keys() - known)
        options = {name: value for name, value in _modelled(options).items() if name in known}
        super().__init__(*args, **{"host": _Host, **options})

    @property
    def stations(self) -> list[Any]:
        return [host for host in self.hosts if isinstance(host, _Station)]

    @property
    def aps(self) -> list[Any]:
        return [switch for switch in self.switches if isinstance(switch, _AccessPoint)]

    cars = stations

    def addHost(self, name: str, cls: Any = None, **options: Any) -> Any:
        return super().addHost(name, **_modelled({"cls": cls, **options}))

    def addSwitch(self, name: str, cls: Any = None, **options: Any) -> Any:
        return super().addSwitch(name, **_modelled({"cls": cls, **options}))

    def addStation(self, name: str, cls: Any = None, **options: Any) -> Any:
        if options.get("ip"):  # it may list an address for each radio
            options["ip"] = options["ip"].partition(",")[0]
        return self.addHost(name, _Station, **options)

    def addAccessPoint(self, name: str, cls: Any = None, **options: Any) -> Any:
        return self.addSwitch(name, _AccessPoint, **options)

    def addLink(self, node1: Any, node2: Any = None, *args: Any, **options: Any) -> Any:
        if node2 is None:
            self._in_mesh.add(str(node1))
            _ignored_links.append(f"{node1} ({options.get('cls')})")
        elif isinstance(node1, Ignored) or isinstance(node2, Ignored):
            _ignored_links.append(f"{node1} to {node2}")
        else:
            return super().addLink(node1, node2, *args, **_modelled(options))
        return Ignored()

    addDocker = addDockerHost = addHost
    addCar = addStation
    addLinkNamedIfce = addLink

    def removeLink(self, link: Any = None, node1: Any = None, node2: Any = None) -> None:
        self.delLink(link or self.linksBetween(*self.get(str(node1), str(node2)))[0])

    def removeDocker(self, name: Any) -> None:
        self.delHost(self[str(name)])

    def configHosts(self) -> None:
        """A station usually has no link in the script, because it finds an access point by itself."""
        unlinked = [sta for sta in self.stations if not sta.intfs and sta.name not in self._in_mesh]
        if unlinked and self.aps and self._associates:
            for station in unlinked:
                self.addLink(station, min(self.aps, key=lambda ap: _distance(station, ap)))
            assumptions.append(
                f"stations without a link ({listed([station.name for station in unlinked])}): "
                "on the nearest access point, or on the first if positions are missing"
            )
        super().configHosts()


class _IPNet(_Net):
    """IPMininet's network, in which addresses belong to interfaces."""

    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **{"ipBase": "192.168.0.0/16", **options})

    @property
    def routers(self) -> list[Any]:
        return [host for host in self.hosts if host.params.get("isRouter")]

    def addHost(self, name: str, cls: Any = None, **options: Any) -> Any:
        note = "hosts whose link states no IPv4 address: numbered in order, not by subnet as in IPMininet"
        if note not in assumptions:
            assumptions.append(note)
        return super().addHost(name, cls, **options)

    addRouter = partialmethod(addHost, isRouter=True)

    def addLink(self, node1: Any, node2: Any = None, *args: Any, **options: Any) -> Any:
        for end, key in ((node1, "params1"), (node2, "params2")):
            options[key] = dict(options.get(key) or {})
            # An interface may have several addresses of both versions, which Mininet would refuse.
            address = re.search(r"\d+\.\d+\.\d+\.\d+(/\d+)?", str(options[key].pop("ip", "")))
            if address and not self[str(end)].intfs:
                self[str(end)].params["ip"] = address[0]
        return super().addLink(node1, node2, *args, **options)


class _NodeName(IgnoresUnknown, str):
    """IPMininet's scripts call methods such as `addDaemon` on the name of a node."""


class _LinkEnd(IgnoresUnknown):
    """One interface of a link in IPMininet's `IPTopo`."""

    def __init__(self, options: dict[str, Any]) -> None:
        self.addParams = options.update


class _Topo(IgnoresUnknown, topo.Topo):
    """The `Topo` of Mininet-WiFi."""

    def addStation(self, name: str, **options: Any) -> Any:
        return self.addHost(name, **options | {"cls": _Station})

    def addAccessPoint(self, name: str, **options: Any) -> Any:
        return self.addSwitch(name, **options | {"cls": _AccessPoint})


class _IPTopo(_Topo):
    """The `Topo` of IPMininet."""

    def addNode(self, name: str, **options: Any) -> _NodeName:
        return _NodeName(super().addNode(str(name), **options))

    def addRouter(self, name: str, **options: Any) -> _NodeName:
        return self.addNode(name, isRouter=True, **options)

    def addRouters(self, *routers: Any, **common: Any) -> list[_NodeName]:
        pairs: list[Any] = [(router, {}) if isinstance(router, str) else router for router in routers]
        return [self.addRouter(name, **common | own) for name, own in pairs]

    def routers(self) -> list[_NodeName]:
        return [_NodeName(name) for name in self.nodes() if self.nodeInfo(name).get("isRouter")]

    def hosts(self, sort: bool = True) -> list[_NodeName]:
        return [_NodeName(name) for name in super().hosts(sort)]

    def addLink(self, node1: str, node2: str, *args: Any, **options: Any) -> dict[object, _LinkEnd]:
        """A script picks one end of the result by its node or by its place, and sets options on that end."""
        options = dict(options or self.lopts)
        options |= {key: dict(options.get(key) or {}) for key in ("params1", "params2")}
        super().addLink(node1, node2, *args, **options)
        first, second = _LinkEnd(options["params1"]), _LinkEnd(options["params2"])
        return {0: first, 1: second, node1: first, node2: second}

    def addLinks(self, *links: Any, **common: Any) -> list[Any]:
        return [self.addLink(a, b, **common | dict(*own)) for a, b, *own in links]

    addHub = topo.Topo.addSwitch


def _modelled(options: dict[str, Any]) -> dict[str, Any]:
    """Leave out the classes of nodes and links that we do not model, so that Mininet's defaults apply."""
    ignored = {
        key
        for key in options.keys() & {"cls", "host", "switch", "link", "intf"}
        if isinstance(options[key], Ignored) or Ignored in getattr(options[key], "__mro__", ())
    }
    ignored_calls.update(getattr(options[key], "__name__", str(options[key])) for key in ignored)
    return {key: value for key, value in options.items() if key not in ignored}


def _distance(*nodes: Any) -> float:
    """A position is text such as "10,20,0", or a sequence of numbers."""
    one, other = (re.findall(r"-?[\d.]+", str(each.params.get("position")))[:2] for each in nodes)
    return math.dist(map(float, one), map(float, other)) if len(one) == len(other) == 2 else math.inf


def install() -> None:
    """Make the forks' names importable."""
    # Containernet replaces Mininet's own package, so its names are in Mininet's modules.
    net.Containernet = net.Dockernet = _Net
    node.Docker = _Host
    topolib.TreeContainerNet = topolib.TreeNet
    names = {
        **dict.fromkeys(("Containernet", "Mininet_wifi", "MininetWithControlWNet"), _Net),
        **dict.fromkeys(("Docker", "DockerHost"), _Host),
        **dict.fromkeys(("CLI", "CLI_wifi", "IPCLI"), cli.CLI),
        **dict.fromkeys(("Topo", "Topo_WiFi"), _Topo),
        "IPNet": _IPNet,
        "IPTopo": _IPTopo,
        "TCLink": link.TCLink,
    }
    sys.meta_path.insert(0, StandInImporter(names))


def network_class(topology: Any) -> Any:
    """The kind of network that can build a `Topo`."""
    return _IPNet if isinstance(topology, _IPTopo) else _Net if isinstance(topology, _Topo) else net.Mininet


def unused() -> list[str]:
    """What the script asked of a fork, and the network leaves out."""
    kinds = {"calls": ignored_calls - {""}, "links": _ignored_links, "network options": _ignored_options}
    return [f"{kind} not used: {listed(sorted(set(names)), 40)}" for kind, names in kinds.items() if names]
