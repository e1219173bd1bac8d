"""A chain's two ends as the switches see them: which hosts, and which rules pick out their traffic."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from controller.model.flows import Action, Rule, fields
from controller.model.wiring import Attachment, Wiring
from controller.rules import classify
from controller.rules.pipeline import CHAIN_MAC, CLASSIFY, NORMAL
from placement.model.addressing import PathLabel
from placement.model.classifiers import precedence, replies
from placement.model.ends import claimed
from placement.model.prefixes import covers, ordered
from placement.model.scenario import Chain, Match, Scenario

Hosts = tuple[Attachment, ...]  # of one end; the first is on the node that the plan has for that end


def hosts_in(chain: Chain, wiring: Wiring) -> tuple[Hosts, Hosts] | None:
    """The hosts of a chain whose ends are addresses. None unless both of its nodes have one."""
    sources, targets = (
        [host for host in wiring.hosts if host.addresses_in(prefixes)]
        for prefixes in (chain.source_prefixes, chain.target_prefixes)
    )
    # A host inside the other end's prefix belongs to the end that names it.
    if len(targets) == 1 < len(sources):
        sources = [host for host in sources if host not in targets]
    elif len(sources) == 1 < len(targets):
        targets = [host for host in targets if host not in sources]
    sources.sort(key=lambda host: host.node != chain.source)
    targets.sort(key=lambda host: host.node != chain.target)
    found = sources and targets and (sources[0].node, targets[0].node) == (chain.source, chain.target)
    return (tuple(sources), tuple(targets)) if found else None


@dataclass(frozen=True)
class Ingress:
    """Where one direction of a chain takes traffic in.

    A chain between two nodes claims by its host's port and the other host's MAC address. Any other chain
    claims by IP address, from every edge port of each switch that has one of its hosts.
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
        return list(dict.fromkeys(host.node for host in self.senders))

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

    def addresses_of(self, receiver: Attachment) -> list[str] | None:
        """The addresses by which a receiver is told from others. None if all traffic is for this one."""
        prefixes = self.chain.target_prefixes if self.forward else self.chain.source_prefixes
        addresses = receiver.addresses_in(prefixes)
        alone = len(self.receivers) == 1 and set(prefixes) <= set(ordered(addresses))
        return None if alone else addresses

    def entries(self, actions: tuple[Action, ...], addresses: Sequence[str] | None = None) -> list[Rule]:
        """The classifier entries for one switch: for all that the chain claims, or for these destinations."""
        matches = self._claims
        if addresses is not None:
            matches = [
                replace(match, dst=address)
                for match in matches
                for address in ordered(addresses)
                if (":" in address) == (match.ip_version == 6) and covers(match.dst or address, address)
            ]
        sender = {} if self.by_address else {"in_port": self.port, "eth_dst": self.receivers[0].mac}
        return [
            rule
            for match in matches
            for rule in classify.classifier_entries(self.chain, self.contenders, match, actions, **sender)
        ]

    def nat_entries(self, nat: PathLabel, actions: tuple[Action, ...]) -> list[Rule]:
        """The entries for replies, which are addressed to the chain's NAT."""
        if not self.by_address:
            return [Rule(CLASSIFY, NORMAL, fields(in_port=self.port, eth_dst=nat.mac(True)), actions)]
        return [
            Rule(CLASSIFY, 1 + precedence(self.chain), fields(**classify.addressed_to(address)), actions)
            for address in (nat.nat_ipv4, nat.nat_ipv6)
        ]
