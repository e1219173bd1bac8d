"""A chain's two ends as the switches see them: which hosts, and which rules pick out their traffic."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from controller.model.flows import Action, Rule, fields
from controller.model.wiring import Attachment, Port, Wiring, are_seen
from controller.rules import classify
from controller.rules.pipeline import CHAIN_MAC, CLASSIFY, NORMAL, UNICAST
from controller.rules.places import PlaceClaim, Places
from placement.model.addressing import PathLabel
from placement.model.classifiers import rank, replies
from placement.model.ends import claimed, is_range, written
from placement.model.gateways import far_side, is_gateway, next_hops, reached_at, routes_of
from placement.model.prefixes import ANYWHERE, common, ordered, without
from placement.model.scenario import Chain, IpRoute, Match, Scenario

Hosts = tuple[Attachment, ...]  # of one end; the first is on the node that the plan has for that end


def hosts_in(chain: Chain, wiring: Wiring) -> tuple[Hosts, Hosts] | None:
    """The hosts of a chain whose ends are addresses. None unless both of its nodes have one."""
    sources, targets = (
        [host for host in wiring.hosts if reached_at(chain, side, host.addresses)] for side in (0, 1)
    )
    # A host inside the other end's prefix belongs to the end that names it.
    at_source, at_target = (len({host.owner for host in end}) for end in (sources, targets))
    if at_target == 1 < at_source:
        sources = [host for host in sources if host not in targets]
    elif at_source == 1 < at_target:
        targets = [host for host in targets if host not in sources]
    sources.sort(key=lambda host: (host.node != chain.source, not is_gateway(chain, host.addresses)))
    targets.sort(key=lambda host: (host.node != chain.target, not is_gateway(chain, host.addresses)))
    found = sources and targets and (sources[0].node, targets[0].node) == (chain.source, chain.target)
    return (tuple(sources), tuple(targets)) if found else None


def transit_ports(chain: Chain, wiring: Wiring, forward: bool) -> set[Port]:
    """Where the chain's packets enter the switches on the far side of its routers, to go plain.

    Packets towards the far end have crossed the chain by then. Those from it have yet to reach the router.
    """
    if (far := far_side(chain)) is None:
        return set()
    own = [host for host in wiring.hosts if is_gateway(chain, host.addresses)]
    near = [host for host in wiring.hosts if reached_at(chain, 1 - far, host.addresses)]
    hosts, barred = [*wiring.gateways, *wiring.legs(own)], near
    if forward != far:
        beyond = [part for part, _ in routes_of(chain)]
        hosts, barred = hosts + [host for host in wiring.hosts if host.addresses_in(beyond)], near + own
    # Only an agent knows which ports are one router's.
    ports = {(host.node, host.port) for host in hosts} if are_seen(wiring.hosts) else set(wiring.open_ports)
    return ports - {(host.node, host.port) for host in barred}


@dataclass(frozen=True)
class Ingress:
    """Where one direction of a chain takes traffic in.

    A chain between two nodes claims by its host's port and the other host's MAC address. Any other chain
    claims by IP address, from every edge port of each switch that has one of its hosts. It also claims by
    place, for the addresses that its hosts have taken since. A chain with an end beyond a router takes only
    frames for its receivers' MAC addresses, as the same packets pass again on the router's other side.
    """

    scenario: Scenario
    chain: Chain
    contenders: Sequence[Chain]
    forward: bool
    senders: Hosts
    receivers: Hosts

    @property
    def by_address(self) -> bool:
        return bool(self.chain.source_prefixes)

    @cached_property
    def nodes(self) -> list[str]:
        """Where no agent tells a router's legs apart, its packets may come from any switch."""
        is_anywhere = far_side(self.chain) == (not self.forward) and not are_seen(
            (*self.senders, *self.receivers)
        )
        others = self.scenario.network.nodes if is_anywhere else ()
        return list(dict.fromkeys((*(host.node for host in self.senders), *others)))

    @property
    def port(self) -> int | None:
        """The one port that the traffic comes from, if there is only one."""
        return None if self.by_address else self.senders[0].port

    @property
    def source_mac(self) -> str:
        """What the receiver sees. The sender's own is overwritten on the way, so it must be known ahead."""
        return self.senders[0].mac if len(self.senders) == 1 else CHAIN_MAC

    @cached_property
    def _claims(self) -> list[Match]:
        matches = claimed(self.chain, self.scenario) if self.by_address else [self.chain.match]
        return matches if self.forward else [replies(match) for match in matches]

    @cached_property
    def _by_place(self) -> list[PlaceClaim]:
        places = Places(self.scenario, (*self.senders, *self.receivers))
        return list(places.claims(self.chain, self.forward)) if self.by_address else []

    @property
    def ends_at_one_host(self) -> bool:
        """Whether all receivers are interfaces of the host that the end names."""
        name = self.chain.target_hosts if self.forward else self.chain.source_hosts
        return name is not None and all(host.name == name for host in self.receivers)

    def addresses_of(self, receiver: Attachment) -> list[str] | None:
        """The addresses by which a receiver is told from others. None if all traffic is for this one."""
        prefixes = self.chain.target_prefixes if self.forward else self.chain.source_prefixes
        addresses = reached_at(self.chain, self.forward, receiver.addresses)
        if len(self.receivers) == 1 and set(prefixes) <= set(ordered(addresses)):
            return None
        return addresses + [part for part, gateway in self._forwarded if gateway in receiver.addresses]

    @cached_property
    def _forwarded(self) -> list[IpRoute]:
        """What the senders route through receivers. An end that is a place holds all that it forwards."""
        chain, tables = self.chain, frozenset(host.routes for host in self.senders)
        prefixes = chain.target_prefixes if self.forward else chain.source_prefixes
        if far_side(chain) == self.forward or not any(gateway for table in tables for _, gateway in table):
            return []
        routes = next_hops(tables, prefixes if is_range(written(chain)[self.forward], prefixes) else ANYWHERE)
        held = [address for host in self.receivers for address in host.addresses]
        return [(rest, gateway) for part, gateway in routes for rest in without([part], held)]

    @cached_property
    def _only_to_receivers(self) -> bool:
        """Whether a claimed packet may be in a frame for a router, which the chain must not skip."""
        if self.by_address and not are_seen((*self.senders, *self.receivers)):
            return True
        prefixes = self.chain.target_prefixes if self.forward else self.chain.source_prefixes
        routes = next_hops(frozenset(host.routes for host in self.senders), prefixes)
        held = {address for host in self.receivers for address in host.addresses}
        return bool(routes_of(self.chain)) or any(hop and hop not in held for _, hop in routes)

    def entries(
        self, node: str, actions: tuple[Action, ...], receiver: Attachment | None = None
    ) -> list[Rule]:
        """The classifier entries for one switch: for all that the chain claims, or for one receiver."""
        mac = None if self.by_address else self.receivers[0].mac
        claims = [PlaceClaim(node, self.port, mac, match) for match in self._claims]
        claims += [claim for claim in self._by_place if claim.node in (None, node)]
        if self._only_to_receivers or (receiver and self.addresses_of(receiver) is not None):
            hosts = [receiver] if receiver else list(self.receivers)
            if self.forward and self.chain.offered:
                hosts.append(Attachment(node, 0, CHAIN_MAC, addresses=(self.chain.offered,)))
            claims = [claim for host in hosts for claim in self._only_for(host, claims)]
        return [
            rule
            for _, in_port, eth_dst, match in claims
            for rule in classify.classifier_entries(
                self.chain, self.contenders, match, actions, in_port=in_port, eth_dst=eth_dst
            )
        ]

    def _only_for(self, receiver: Attachment, claims: list[PlaceClaim]) -> Iterator[PlaceClaim]:
        addresses = self.addresses_of(receiver)
        for claim in claims:
            if claim.eth_dst == receiver.mac:
                yield claim
            elif claim.eth_dst in (None, UNICAST):
                mac = receiver.mac if self._only_to_receivers else claim.eth_dst
                destination = claim.match.dst or ANYWHERE[claim.match.ip_version == 6]
                for address in ordered([destination] if addresses is None else addresses):
                    if part := common(destination, address):
                        yield claim._replace(eth_dst=mac, match=replace(claim.match, dst=part))

    def nat_entries(self, nat: PathLabel, actions: tuple[Action, ...]) -> list[Rule]:
        """The entries for replies, which are addressed to the chain's NAT."""
        priority = 1 + rank(self.chain, self.contenders)
        if not self.by_address:
            priority = max(priority + 1, NORMAL)  # above the guards of a chain that outranks another
        to_nat = fields(in_port=self.port, eth_dst=nat.mac(True))
        by_mac = Rule(CLASSIFY, priority, to_nat, actions)
        if routes_of(self.chain) or not self.by_address:
            # No guard knows the NAT's address, so the second rule stops replies if the first is deleted.
            return [by_mac, Rule(CLASSIFY, priority - 1, to_nat)]
        addresses = (fields(**classify.addressed_to(address)) for address in (nat.nat_ipv4, nat.nat_ipv6))
        rules = [Rule(CLASSIFY, priority, match, actions) for match in addresses]
        return [*rules, by_mac] if self._only_to_receivers else rules
