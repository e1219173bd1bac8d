"""The outside address of each chain's last NAT: one that the far end can answer, and that nobody else has."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from controller.model.allocation import Allocation
from controller.model.wiring import Attachment, Wiring
from controller.rules.chain import outer_nat
from controller.rules.ends import hosts_in
from placement.model.addressing import PathLabel
from placement.model.ends import ends_of
from placement.model.prefixes import covers, network
from placement.model.scenario import Chain, Function, Scenario

_LINK_LOCAL = "fe80::/10"


def with_nat_addresses(
    scenario: Scenario, hosts: Sequence[Attachment], current: Allocation
) -> tuple[dict[str, Chain], dict[str, str]]:
    """The chains that have a NAT, with its addresses, and why some can have none.

    A NAT keeps its address, and so its connections, until a host takes that address.
    """
    wiring, earlier = Wiring(hosts=tuple(hosts), nat_origins=current.nat_origins), current.scenario.chains
    held = {address for host in hosts for address in (*host.addresses, *(hop for _, hop in host.routes))}
    owners = {address: name for name, chain in earlier.items() for address in chain.nat_addresses}
    owners = {address: name for address, name in owners.items() if name in scenario.chains}
    chains, problems = {}, {}
    for name, chain in scenario.chains.items():
        functions = filter(None, map(scenario.functions.get, reversed(chain.through)))
        if not (nat := next((function for function in functions if function.kind == "nat"), None)):
            continue
        running = outer_nat(current.scenario, current.plan, name, wiring) if name in earlier else None
        default, chosen = PathLabel(running.number if running else 0), []
        kept = [address for address, owner in owners.items() if owner == name]
        pools = _pools(nat, _subnets(chain, scenario, wiring), kept)
        for usual in (default.nat_ipv4, default.nat_ipv6):
            pool = pools.get(network(usual).version)
            if pool is None or (pool != nat.address and covers(pool, usual) and usual not in held):
                continue
            candidates = _candidates(pool, kept, is_subnet=pool != nat.address)
            free = (one for one in candidates if one not in held and owners.get(one, name) == name)
            if address := next(free, None):
                chosen.append(address)
                owners[address] = name
            else:
                problems[name] = (
                    f"{nat.name} has no outside address, as hosts or other chains hold all of {pool}; "
                    "set the function's `address` to a free address, or to a prefix with one for each chain"
                )
        chains[name] = replace(chain, nat_addresses=tuple(chosen))
    return chains, problems


def _subnets(chain: Chain, scenario: Scenario, wiring: Wiring) -> list[str] | None:
    """The subnets of the host that gets the chain's packets. None while that host is not known."""
    source, target = (end.prefixes for end in ends_of(chain, scenario))
    if not (ends := hosts_in(replace(chain, source_prefixes=source, target_prefixes=target), wiring)):
        return None
    host = ends[1][0]
    direct = [prefix for prefix, gateway in host.routes if not gateway and not covers(_LINK_LOCAL, prefix)]
    own = [prefix for prefix in direct if network(prefix).num_addresses > 1 and host.addresses_in([prefix])]
    return own or None


def _pools(nat: Function, subnets: list[str] | None, kept: Iterable[str]) -> Mapping[int, str]:
    """For each IP version, the prefix from which the NAT takes its address."""
    pools = [*filter(None, [nat.address]), *(kept if subnets is None else subnets)]
    return {network(pool).version: pool for pool in reversed(pools)}


def _candidates(pool: str, kept: Iterable[str], is_subnet: bool) -> Iterator[str]:
    """From the top down, as hosts are mostly numbered upwards. A subnet's two ends are reserved."""
    yield from (address for address in kept if covers(pool, address))
    prefix = network(pool)
    margin = int(is_subnet or prefix.num_addresses > 2)
    yield from (str(prefix[number]) for number in range(prefix.num_addresses - 1 - margin, margin - 1, -1))
