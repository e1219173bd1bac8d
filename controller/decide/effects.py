"""What a user's change does that its plan does not show: whom a chain covers, and what protects it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from controller.decide.routes import single_points
from controller.model.desired import Desired
from controller.model.network_state import NetworkState
from controller.model.status import Effect, warnings_about
from placement.model.ends import ends_of, locate
from placement.model.routing import Routing
from placement.model.scenario import Chain, Scenario

_NAMED = 8  # items in one sentence; the rest are counted


def _listed(items: Sequence[str]) -> str:
    return ", ".join(items[:_NAMED]) + (f" and {len(items) - _NAMED} more" if len(items) > _NAMED else "")


def _hosts_by_end(chain: Chain | None, scenario: Scenario, observed: NetworkState) -> dict[str, list[str]]:
    """For each end as it is written, the known hosts whose traffic the chain claims there."""
    if not chain:
        return {}
    scenario = replace(scenario, network=observed.network)
    ends = ends_of(locate(chain, scenario, [host.station for host in observed.hosts]), scenario)
    versions = (chain.match.ip_version,) if chain.match.ip_version else (4, 6)
    found: dict[str, list[str]] = {end.text: [] for end in ends}
    for end, matched in zip(ends, (chain.match.src, chain.match.dst), strict=True):
        claimed = [prefix for version in versions for prefix in end.within(matched, version) if end.prefixes]
        found[end.text] += [
            f"{host.name} ({addresses[0]})" if host.name else addresses[0]
            for host in observed.hosts
            if (addresses := host.addresses_in(claimed))
        ]
    return found


def on_coverage(before: Desired, after: Desired, observed: NetworkState) -> Iterator[Effect]:
    old, new = before.scenario, after.scenario
    for name in {**old.chains, **new.chains}:
        if (chain := new.chains.get(name)) == old.chains.get(name):
            continue
        had, has = (_hosts_by_end(side.chains.get(name), side, observed) for side in (old, new))
        was, now = ({host for hosts in ends.values() for host in hosts} for ends in (had, has))
        if lost := sorted(was - now):
            yield Effect("stops-covering", name, tuple(lost), f"{name} stops covering {_listed(lost)}")
        if gained := sorted(now - was):
            yield Effect("starts-covering", name, tuple(gained), f"{name} starts covering {_listed(gained)}")
        if empty := [end for end, hosts in has.items() if not hosts]:
            text = f"{name} covers no known host at {' or '.join(empty)}"
            yield Effect("no-host", name, tuple(empty), text)
        for text in warnings_about(new, chain.through if chain else ()):
            yield Effect("no-rules", name, (), text)


def on_protection(
    old: Routing, was_unavailable: frozenset[str], new: Routing, unavailable: frozenset[str]
) -> Iterator[Effect]:
    """The chains that more single failures would stop than before."""
    for name in (name for name in new.options if name in old.options):
        was, now = single_points(old, name, was_unavailable), single_points(new, name, unavailable)
        # A longer route for a chain that had no backup is no loss of protection.
        had_backup = sum(needs.met(was_unavailable) for _, needs in old.options[name]) > 1
        if had_backup and was is not None and now is not None and len(now) > len(was):
            exposed = sorted(now - was)
            text = f"{name} loses its protection against the failure of {_listed(exposed)}"
            yield Effect("protection-lost", name, tuple(exposed), text)
