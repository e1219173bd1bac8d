"""The network and its hosts as values, worked out again only when discovery has found something."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

from controller.model.agent import KnownHost
from controller.model.desired import Desired
from controller.model.network_state import Running
from controller.model.wiring import Attachment, Port, Wiring, are_seen
from controller.observe.claims import Claims
from controller.observe.discovery import Discovery
from controller.observe.hosts import Claim
from controller.observe.instances import Instances
from controller.observe.names import Names
from controller.observe.switches import Switches
from controller.observe.topology import Cabling, as_found, differences
from controller.openflow.switch import Switch
from controller.rules.places import Places
from controller.support.cache import Cache
from placement.model import addressing
from placement.model.prefixes import is_prefix
from placement.model.scenario import Appliance, IpRoute
from topologies.network import Network
from topologies.pieces import pieces

_GONE = 10.0  # seconds after which what has left a discovered network is forgotten


class NetworkInventory:
    """In a discovered network a switch has a server from the time that an agent first serves it."""

    def __init__(
        self,
        desired: Desired,
        switches: Switches,
        discovery: Discovery,
        instances: Instances,
        clock: Callable[[], float],
    ) -> None:
        self._switches, self._discovery, self._instances, self._clock = switches, discovery, instances, clock
        self.network = Network({}, {})
        self.links: Cabling = {}
        self.hosts: tuple[Attachment, ...] = ()
        self.edges: tuple[Port, ...] = ()
        self.peers: tuple[Attachment, ...] = ()
        self.tunnels_have_bfd = True
        self._machines: dict[int, str] = {}  # by datapath id
        self.changed_at = self.last_connection = clock()
        self._served: set[int] = set()
        self._names = Names(discovery.interfaces, switches.port)
        self._absent: dict[object, float] = {}  # since when
        self._told_hosts: set[KnownHost] = set()
        self._routes: dict[Port, tuple[IpRoute, ...]] = {}  # they outlast the agent that told them
        self._cabled = Cache[tuple[Network, Cabling]]()
        self._surveyed = Cache[object]()
        self.expect(desired)

    def expect(self, desired: Desired) -> None:
        self._desired, scenario = desired, desired.scenario
        self._discovery.expect(scenario)
        expected = addressing.hosts(scenario)
        between_nodes = (
            chain
            for chain in scenario.chains.values()
            if not chain.source_hosts and not chain.target_hosts
            if chain.source in expected and chain.target in expected
        )
        self._ends = list(
            dict.fromkeys(host for chain in between_nodes for host in addressing.ends(expected, chain))
        )

    def recall(
        self, network: Network, dpids: Mapping[str, int], wiring: Wiring, interfaces: Mapping[Port, str]
    ) -> None:
        """Start from what an earlier controller found, which includes links that are down now."""
        discovery = self._discovery
        self.network, self.links = network, wiring.links
        self._switches.dpids.update(dpids)
        self._served = {dpids[node] for node in network.servers if node in dpids}
        self._machines = {
            dpids[node]: name for name, own in network.machines.items() for node in own if node in dpids
        }
        discovery.interfaces.update(interfaces)
        discovery.strays.update(wiring.strays)
        for name, link in network.links.items():
            discovery.links.join((link.a, wiring.links[name][0]), (link.b, wiring.links[name][1]))
        for first, *others in wiring.bridges:
            for port in others:
                discovery.links.bridges.crossed(first, port)
        for port in wiring.open_ports:
            discovery.open(port)
        self._names.follow(discovery.edges)
        self._names.learn(wiring.hosts)
        self._routes = {(host.node, host.port): host.routes for host in wiring.hosts}
        for host in wiring.hosts:
            for address in host.addresses:
                discovery.learn(Claim(address, (host.node, host.port), host.mac))

    def arrived(self, switch: Switch) -> None:
        dpids, dpid = self._switches.dpids, switch.connection.dpid
        for node in [node for node in dpids if (dpids[node] == dpid) != (node == switch.node)]:
            self._forget(node)  # another network has taken its name or its datapath id
        dpids[switch.node] = dpid
        self.changed_at = self.last_connection = self._clock()

    def _forget(self, node: str) -> None:
        self._served.discard(self._switches.dpids.pop(node))
        for port in [
            port for port in (*self._discovery.links.peer, *self._discovery.edges) if port[0] == node
        ]:
            self._discovery.forget(port)

    def is_stale(self) -> bool:
        return not self._surveyed.holds(self._inputs())

    def _inputs(self) -> object:
        return self._desired, self._discovery.version, self._instances.inventory, dict(self._switches.dpids)

    def refresh(self) -> None:
        found = self._surveyed.get(self._inputs(), self._survey)
        self._surveyed.put(self._inputs(), found)  # a survey tells discovery of the agent's hosts

    def _survey(self) -> object:
        discovery, scenario, agent = self._discovery, self._desired.declared, self._instances.inventory
        self._served.update(agent.served)
        dpids = self._switches.dpids
        served = {node for node, dpid in dpids.items() if dpid in self._served} if scenario.discovery else ()
        if agent.identity:
            self._machines = dict(agent.machines)
        machines = {node: self._machines[dpid] for node, dpid in dpids.items() if dpid in self._machines}
        earlier = ((link, self.links[name]) for name, link in self.network.links.items())
        network, links = self._cabled.get(
            (scenario, dict(dpids), discovery.links.version, served, machines),
            lambda: as_found(scenario, dpids, discovery.links.peer, served, earlier, machines),
        )
        if (network, links) != (self.network, self.links):
            self.network, self.links, self.changed_at = network, links, self._clock()
        self._survey_machines(machines)
        boxes: list[Running | Appliance] = [*agent.instances.values(), *scenario.appliances.values()]
        discovery.classify(self.network, {(box.node, port) for box in boxes for port in box.ports})
        self._names.follow(discovery.edges)
        self._learn_from_agent()
        hosts = self._names.given_to(
            replace(host, routes=self._routes.get((host.node, host.port), ()))
            for host in discovery.hosts.attachments()
            if (host.node, host.port) in discovery.edges
        )
        if not are_seen(hosts):
            asked = discovery.next_hops.routes(hosts)
            hosts = tuple(replace(host, routes=asked.get(host.mac, host.routes)) for host in hosts)
        if hosts != self.hosts:
            self.hosts = hosts
            self.changed_at = self.changed_at if scenario.discovery else self._clock()
        self.edges = tuple(sorted(discovery.edges))
        found = replace(self._desired.scenario, network=self.network)
        discovery.claims = Claims(Places(found, self.hosts, self.edges), found.chains.values(), self.edges)
        return self.network, self.links, self.hosts, self.edges

    def _survey_machines(self, machines: Mapping[str, str]) -> None:
        agent, dpids = self._instances.inventory, self._switches.dpids
        self.peers = tuple(
            Attachment(node, addressing.PEER_PORT, agent.peers[dpids[node]])
            for node in self.network.nodes
            if dpids.get(node) in agent.peers
        )
        # The agents learn of a link between machines from us. It looks dead while they turn BFD on.
        self.tunnels_have_bfd = not agent.machines or all(
            (dpids[node], port) in agent.tunnels
            for name, link in self.network.links.items()
            if len({machines.get(link.a), machines.get(link.b)} - {None}) == 2
            for node, port in zip((link.a, link.b), self.links[name], strict=True)
        )

    def _learn_from_agent(self) -> None:
        """The agent knows hosts' names, and hosts that have not spoken.

        It also knows which interface has an address. Linux answers for all of a host's addresses on each.
        """
        nodes = {dpid: node for node, dpid in self._switches.dpids.items()}
        known = self._instances.inventory.hosts if self._instances.answers else ()
        told = {host for host in known if (nodes.get(host.dpid), host.port) in self._discovery.edges}
        for host in known:
            if host in told and host not in self._told_hosts:
                for address in host.addresses:
                    self._discovery.learn(
                        Claim(address, (nodes[host.dpid], host.port), host.mac), certain=True
                    )
        # A host that has changed its MAC address and its IP address together leaves the old pair behind.
        macs = {(host.dpid, host.port, host.mac) for host in told}
        ports = {place[:2] for place in macs}
        for host in self._told_hosts:
            if (host.dpid, host.port) in ports and (host.dpid, host.port, host.mac) not in macs:
                self._discovery.hosts.forget((nodes[host.dpid], host.port), host.mac)
        self._told_hosts = told
        self._routes = {
            port: routes for port, routes in self._routes.items() if port in self._discovery.edges
        }
        self._routes |= {(nodes[host.dpid], host.port): host.routes for host in told}
        self._names.learn(
            [Attachment(nodes[at.dpid], at.port, at.mac, name=at.name) for at in known if at in told]
        )

    def mtus(self) -> dict[str, int]:
        """Of each link that has a narrow port."""
        narrow, dpids = self._instances.inventory.mtus, self._switches.dpids
        return {
            name: min(found)
            for name, link in (self.network.links.items() if narrow else ())
            for ports in [zip((dpids.get(link.a, 0), dpids.get(link.b, 0)), self.links[name], strict=True)]
            if (found := [narrow[port] for port in ports if port in narrow])
        }

    def missing_ends(self) -> list[addressing.Host]:
        found = {(host.node, address) for host in self.hosts for address in host.addresses}
        return [host for host in self._ends if (host.node, host.ipv4) not in found]

    def sought(self) -> Iterator[str]:
        """The addresses and prefixes at chains' ends, where a host may be that has not spoken."""
        for chain in self._desired.scenario.chains.values():
            for written in (chain.source_hosts, chain.target_hosts, chain.via):
                if written and is_prefix(written):
                    yield written
            if not (chain.source_hosts or chain.target_hosts):
                yield from filter(None, (chain.match.src, chain.match.dst))
        for function in self._desired.scenario.functions.values():
            yield from filter(is_prefix, function.backends)

    def is_complete(self) -> bool:
        """Whether every switch that we know of answers, and all that the scenario names has been found."""
        declared = self._desired.declared.network
        return (
            bool(self.network.nodes)
            and all(map(self._switches.answering, self.network.nodes))
            and declared.links.keys() <= self.network.links.keys()
            and not self._discovery.is_probing
            and not self.missing_ends()
        )

    def differences(self) -> list[str]:
        if self._desired.declared.discovery:
            return []
        lost = [f"{host.ipv4} at {host.node}" for host in self.missing_ends()]
        found = differences(self._desired.declared.network, self.network, self._switches.dpids)
        return found + ([f"hosts at chains' ends that were not found: {'; '.join(lost)}"] if lost else [])

    def prune(self) -> None:
        """Forget removed links that are not declared, and discovered parts with no switch connected."""
        if not self._switches:
            return
        switches, now, scenario = self._switches, self._clock(), self._desired.declared
        ports = [
            port
            for port, peer in self._discovery.links.peer.items()
            if all(switches.answering(end[0]) and not switches.port(end) for end in (port, peer))
        ]
        if ports and not scenario.discovery:
            declared = {
                end
                for name, link in scenario.network.links.items()
                if name in self.links
                for end in zip((link.a, link.b), self.links[name], strict=True)
            }
            ports = [port for port in ports if port not in declared]
        away = self.network.nodes.keys() - switches.keys() if scenario.discovery else set()
        islands = [nodes for nodes in pieces(self.network) if away.issuperset(nodes)] if away else []
        absent: list[Port | str] = [*ports, *(node for nodes in islands for node in nodes)]
        self._absent = {part: self._absent.get(part, now) for part in absent}
        for part in absent:
            if now > self._absent[part] + _GONE:
                if not isinstance(part, str):
                    self._discovery.forget(part)
                elif part in switches.dpids:
                    self._forget(part)
