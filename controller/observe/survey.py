"""Asking the network what it is made of, and answering its hosts."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import lru_cache

from controller.health import Health
from controller.observe import frames
from controller.observe.hosts import Hosts
from controller.observe.links import Links, Port, as_found, differences
from controller.openflow import codec
from controller.openflow.switch import Switch
from controller.rules.wiring import Wiring
from placement.model.addressing import Host, dpids, ends, hosts
from placement.model.scenario import Scenario
from topologies.network import Network

_SEARCHES_A_ROUND = 8  # for addresses that no known host has
_packet_out = lru_cache(maxsize=16384)(codec.packet_out)
_who_has = lru_cache(maxsize=4096)(frames.who_has)


class Survey:
    def __init__(self, scenario: Scenario, health: Health, on_change: Callable[[], None]) -> None:
        self._health, self._on_change = health, on_change
        self.switches: dict[str, Switch] = {}
        self.seen: dict[str, int] = {}  # every switch that has connected, and its datapath id
        self.links = Links()
        self.hosts = Hosts(self._is_edge)
        self.instance_ports: set[Port] = set()
        self.nat_macs: dict[str, str] = {}
        self.changed = self.last_connection = time.monotonic()
        self.check_bfd = True  # needless where the lab says whether it is on
        self._searched: set[str] = set()
        self.expect(scenario)

    def expect(self, scenario: Scenario) -> None:
        self._declared = scenario.network
        self._names = {number: name for name, number in dpids(scenario).items()}
        self._expected = hosts(scenario)
        self._appliance_ports = {
            (each.node, port) for each in scenario.appliances.values() for port in each.ports
        }
        self.ends = self.ends_of(scenario)

    @staticmethod
    def ends_of(scenario: Scenario) -> dict[Host, None]:
        expected = hosts(scenario)
        return dict.fromkeys(host for chain in scenario.chains.values() for host in ends(expected, chain))

    def recall(self, network: Network, seen: dict[str, int], wiring: Wiring) -> None:
        """Start from what an earlier controller found, which includes links that are down now."""
        self.seen.update(seen)
        for name, link in network.links.items():
            self.links.join((link.a, wiring.port(link, link.a)), (link.b, wiring.links[name][1]))
        for host in wiring.hosts:
            self.hosts.add(host)

    def name_of(self, dpid: int) -> str:
        name = self._names.get(dpid)
        if name is None:
            name = f"s{dpid}" if f"s{dpid}" not in self._declared.nodes else f"dpid-{dpid:016x}"
        return name

    def arrived(self, switch: Switch) -> None:
        """Probe every port of a switch that is ready to hand probes over: it may have been recabled."""
        self.seen[switch.node] = switch.datapath.id
        self._news()
        for port in self._health.ports[switch.node]:
            self.probe((switch.node, port))

    def _news(self) -> None:
        self.changed = time.monotonic()
        self._on_change()

    def _is_edge(self, port: Port) -> bool:
        inner = port in self.links.peer or port in self.instance_ports or port in self._appliance_ports
        return not inner and self._health.is_live(port)

    def _emit(self, port: Port, *sent: bytes) -> None:
        if (switch := self.switches.get(port[0])) and switch.mirrored:
            for frame in sent:
                switch.send(_packet_out(port[1], frame))
            switch.flush()

    def probe(self, port: Port) -> None:
        if port[0] not in self.seen or port in self.instance_ports or port in self._appliance_ports:
            return
        sent = self.links.probes(port, self.seen[port[0]])[0 if self.check_bfd else 1 :]
        if port not in self.links.peer:
            sent += tuple(_who_has(host.ipv4) for host in self._expected.get(port[0], ()))
        self._emit(port, *sent)

    def sweep(self, node: str) -> None:
        """One switch's share of a round: ports that lead to nothing known, and links that have no BFD."""
        self._searched.clear()
        unplaced = any(host.node == node for host in self.hosts.missing(self._expected.get(node, ())))
        for number in self._health.ports.get(node, ()):
            port = (node, number)
            if peer := self.links.peer.get(port):
                if not self._health.has_bfd and peer[0] in self.switches:
                    self.links.expect(port)
                    self.probe(port)
            elif port not in self.hosts.at or unplaced:
                self.probe(port)

    def packet_in(self, port: Port, data: bytes) -> None:
        before = self.links.peer.get(port)
        if self.links.heard(port, data):
            if (peer := self.links.peer.get(port)) and peer != before:
                self.hosts.forget(port)
                self.hosts.forget(peer)
                self._news()
        elif self._is_edge(port) and (greeting := frames.read_greeting(data)):
            known = self.hosts.at.get(port)
            self.hosts.learn(port, greeting.mac, greeting.address, self._expected.get(port[0], ()))
            if self.hosts.at.get(port) != known:
                self._news()
            if greeting.asks_for:
                self._answer(port, greeting, greeting.asks_for)

    def _answer(self, port: Port, greeting: frames.Greeting, address: str) -> None:
        mac = self.nat_macs.get(address) or self.hosts.mac_of(address)
        if mac and mac != greeting.mac:
            self._emit(port, greeting.answer(mac))
        elif not mac and address not in self._searched and len(self._searched) < _SEARCHES_A_ROUND:
            # Straight to the edge ports, so that it crosses no link. The asker will ask again.
            self._searched.add(address)
            for node, numbers in self._health.ports.items():
                for edge in filter(self._is_edge, ((node, number) for number in numbers)):
                    if edge != port:
                        self._emit(edge, _who_has(address))

    def network(self, declared: Network) -> tuple[Network, dict[str, tuple[int, int]]]:
        return as_found(
            declared,
            self.seen,
            {a: b for a, b in self.links.peer.items() if a[0] in self.seen and b[0] in self.seen},
        )

    def is_complete(self) -> bool:
        """Whether every switch of the scenario is here, with all of its links and the chains' hosts."""
        return (
            all(name in self.switches and self.switches[name].mirrored for name in self._declared.nodes)
            and self._declared.links.keys() <= self.network(self._declared)[0].links.keys()
            and not self.hosts.missing(self.ends)
        )

    def differences(self, found: Network) -> list[str]:
        lost = [f"{host.ipv4} at {host.node}" for host in self.hosts.missing(self.ends)]
        return differences(self._declared, found, self.seen) + (
            [f"hosts at chains' ends that were not found: {'; '.join(lost)}"] if lost else []
        )
