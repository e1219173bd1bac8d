"""Seeded chains, drawn from a mix of services."""

from __future__ import annotations

import random
from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, count
from typing import Any

from placement.model.scenario import Chain

__all__ = ["MOST_STAGES", "OPTIONAL", "Arrival", "Mix", "Profile", "Service", "arrivals", "chain_entry"]

_PORTS = range(10_001, 65_536)
MOST_STAGES = 100
OPTIONAL = ("availability", "max_delay", "ordered", "arrival_rate", "reduced_capacity")


@dataclass(frozen=True)
class Service:
    """One kind of chain, and how often it is asked for."""

    template: Chain  # named after the service; its ends and its bandwidth are drawn
    bandwidth: tuple[float, float]  # the least and the most, in Mbit/s
    share: float = 1.0


@dataclass(frozen=True)
class Mix:
    """The services that chains ask for, and the nodes that they may join."""

    services: Sequence[Service]
    ends: Sequence[str]
    demands: Mapping[tuple[str, str], float] = field(default_factory=dict)  # if given, used instead of `ends`

    @classmethod
    def between(
        cls, services: Sequence[Service], ends: Sequence[str], demands: Mapping[tuple[str, str], float]
    ) -> Mix:
        """A mix with those of a traffic matrix's demands that join two of the `ends`."""
        nodes = set(ends)
        usable = {(a, b): size for (a, b), size in demands.items() if size > 0 and a != b and {a, b} <= nodes}
        return cls(services, ends, usable)

    def chains(self, seed: int) -> Iterator[Chain]:
        """An endless series of chains, each named after its service and its position, as in `web-7`."""
        draw = random.Random(f"chains {seed}")
        shares = list(accumulate(service.share for service in self.services))
        pairs, weights = list(self.demands), list(accumulate(self.demands.values()))
        for number in count(1):
            [service] = draw.choices(self.services, cum_weights=shares)
            source, target = (
                draw.choices(pairs, cum_weights=weights)[0] if pairs else draw.sample(self.ends, 2)
            )
            yield replace(
                service.template,
                name=f"{service.template.name}-{number}",
                source=source,
                target=target,
                bandwidth=float(f"{draw.uniform(*service.bandwidth):.6g}"),
            )


@dataclass(frozen=True)
class Arrival:
    """A request for a chain, with the hour at which it comes and the hours that it would stay."""

    chain: Chain
    start: float
    lifetime: float

    @property
    def end(self) -> float:
        return self.start + self.lifetime


@dataclass(frozen=True)
class Profile:
    """A rate of arrivals that varies with time. Each of the relative `rates` holds for an equal step."""

    rates: Sequence[float]
    period: float  # hours, after which the rates repeat

    def hour(self, steady: float) -> float:
        """The hour by which as many arrivals are due as a steady rate brings in `steady` hours."""
        periods, share = divmod(steady / self.period, 1)
        due = [0.0, *accumulate(self.rates)]
        step = bisect_right(due, share * due[-1]) - 1
        steps = step + (share * due[-1] - due[step]) / self.rates[step]
        return (periods + steps / len(self.rates)) * self.period


def arrivals(
    mix: Mix, load: float, lifetime: float, seed: int, profile: Profile | None = None
) -> Iterator[Arrival]:
    """Poisson arrivals with exponential lifetimes. If none were refused, `load` chains would run on average.

    One seed gives the same chains and lifetimes at every load, so that loads are compared on equal terms.
    """
    draw, now = random.Random(f"times {seed}"), 0.0
    for chain in mix.chains(seed):
        now += draw.expovariate(load / lifetime)
        yield Arrival(chain, profile.hour(now) if profile else now, draw.expovariate(1 / lifetime))


def chain_entry(chain: Chain, position: int) -> dict[str, Any]:
    """A generated chain as a scenario file has it. Its own port keeps its traffic apart."""
    return {
        "from": chain.source,
        "to": chain.target,
        "through": list(chain.through),
        "bandwidth": chain.bandwidth,
        **{key: getattr(chain, key) for key in OPTIONAL if getattr(chain, key) != getattr(Chain, key)},
        "match": {"protocol": "udp", "dst_port": _PORTS[position % len(_PORTS)]},
    }
