"""The outside address of each chain's last NAT: one that the far end can answer, and that nobody else has."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from controller.model.allocation import Allocation
from controller.model.wiring import Attachment, Wiring
from controller.rules.chain import outer_nat
from controller.rules.ends import hosts_in
from placement.model.ends import ends_of
from placement.model.gateways import next_hop, routes_of, subnets_of
from placement.model.prefixes import covers, network
from placement.model.scenario import Chain, Function, Scenario

_DEFAULTS = ("10.128.0.0/9", "fd00::/64")  # these hold the addresses that follow from path labels


class _NoAddressError(Exception):
    """The text has the cause and the cure."""


def with_nat_addresses(
    scenario: Scenario, hosts: Sequence[Attachment], current: Allocation
) -> tuple[dict[str, Chain], dict[str, str]]:
    """The chains that have a NAT, with its addresses, and why some can have none."""
    chooser, chains, problems = _Chooser(scenario, hosts, current), {}, {}
    for name, chain in scenario.chains.items():
        functions = filter(None, map(scenario.functions.get, reversed(chain.through)))
        if nat := next((function for function in functions if function.kind == "nat"), None):
            try:
                chains[name] = replace(chain, nat_addresses=tuple(chooser.addresses(chain, nat)))
            except _NoAddressError as error:
                problems[name] = f"{nat.name} has no outside address: {error}"
    return chains, problems


class _Chooser:
    """A NAT keeps its address, and so its connections, until a host takes that address."""

    def __init__(self, scenario: Scenario, hosts: Sequence[Attachment], current: Allocation) -> None:
        self._scenario, self._current = scenario, current
        self._wiring = Wiring(hosts=tuple(hosts), nat_origins=current.nat_origins)
        self._held = {address for host in hosts for address in host.addresses}
        self._held.update(chain.offered for chain in scenario.chains.values() if chain.offered)
        self._routers = {gateway for host in hosts for _, gateway in host.routes}
        self._owners = {
            address: name
            for name, chain in current.scenario.chains.items()
            for address in chain.nat_addresses
            if name in scenario.chains
        }

    def addresses(self, chain: Chain, nat: Function) -> Iterator[str]:
        """One for each IP version whose default does not serve."""
        source, target = (end.prefixes for end in ends_of(chain, self._scenario))
        ends = hosts_in(replace(chain, source_prefixes=source, target_prefixes=target), self._wiring)
        seen = ends[1][0] if ends and ends[1][0].routes else None
        receiver = seen or (self._like_a_neighbour(ends[1][0]) if ends else None)
        if ends and receiver and chain.target_routes:
            # A router's leg may serve the far subnet too. Hosts there would answer past the router.
            near_first = sorted(receiver.routes, key=lambda route: not ends[0][0].addresses_in(route[:1]))
            receiver = replace(receiver, routes=tuple(near_first))
        for version in (4, 6):
            own = (address for address, owner in self._owners.items() if owner == chain.name)
            kept = [address for address in own if network(address).version == version]
            if nat.address and network(nat.address).version == version:
                if seen and not any(covers(prefix, nat.address) for prefix, _ in seen.routes):
                    raise _NoAddressError(
                        f"{seen.label} has no route to {nat.address}; "
                        "choose an `address` in its subnet, or leave that out"
                    )
                yield self._take(chain, nat.address, kept)
            elif not receiver:
                yield from kept
            elif (subnet := _subnet(receiver, version)) and not self._default_serves(chain, receiver, subnet):
                yield self._take(chain, subnet, kept)

    def _like_a_neighbour(self, host: Attachment) -> Attachment | None:
        """A host that no agent sees is taken to have the routes of another in its subnet."""
        guesses = (replace(host, routes=other.routes) for other in self._wiring.hosts if other.routes)
        return next((guess for guess in guesses if _subnet(guess, 4) or _subnet(guess, 6)), None)

    def _default_serves(self, chain: Chain, receiver: Attachment, subnet: str) -> bool:
        """It does in a subnet that holds it. A running NAT also keeps it if a router leads there."""
        current, version = self._current, network(subnet).version
        is_direct = covers(subnet, _DEFAULTS[version == 6])
        is_planned = chain.name in current.scenario.chains
        if not (nat := is_planned and outer_nat(current.scenario, current.plan, chain.name, self._wiring)):
            return is_direct
        address = nat.nat_ipv4 if version == 4 else nat.nat_ipv6
        is_routed = not routes_of(chain) and next_hop(receiver.routes, address) in self._held
        return address not in self._held and address not in nat.addresses and (is_direct or is_routed)

    def _take(self, chain: Chain, pool: str, kept: Sequence[str]) -> str:
        for address in _candidates(pool, kept):
            is_free = address not in self._held and address not in self._routers
            if is_free and self._owners.setdefault(address, chain.name) == chain.name:
                return address
        raise _NoAddressError(
            f"hosts or other chains hold all of {pool}; set the function's `address` to a free address, "
            "or to a prefix with one for each chain"
        )


def _subnet(host: Attachment, version: int) -> str | None:
    own = (
        part for part in subnets_of(host) if network(part).version == version and host.addresses_in([part])
    )
    return next((part for part in own if network(part).num_addresses > 1), None)


def _candidates(pool: str, kept: Sequence[str]) -> Iterator[str]:
    """From the top down, as hosts are mostly numbered upwards. A subnet's two ends are reserved."""
    yield from (address for address in kept if covers(pool, address))
    prefix = network(pool)
    margin = int(prefix.num_addresses > 2)
    yield from (str(prefix[number]) for number in range(prefix.num_addresses - 1 - margin, margin - 1, -1))
