"""Whether an instance can serve the arrivals of the chains that use it."""

from __future__ import annotations

from collections.abc import Iterable

from placement.model.scenario import Chain, Function, Scenario

__all__ = ["overloads", "too_busy"]


def overloads(function: Function, chains: Iterable[Chain]) -> bool:
    """Whether one instance's queue would grow without end.

    A shared standby serves only `max_chains` of its chains at once, so the busiest of them count.
    """
    if function.service_rate is None:
        return False
    rates = sorted((chain.arrival_rate for chain in chains if chain.arrival_rate), reverse=True)
    return bool(rates) and sum(rates[: function.max_chains]) >= function.service_rate


def too_busy(scenario: Scenario, chain: Chain) -> str | None:
    """Why the chain would overload even an instance of its own."""
    for name in chain.through:
        if overloads(function := scenario.functions[name], [chain]):
            return (
                f"its arrival_rate of {chain.arrival_rate:g} is not below {name}'s service_rate "
                f"of {function.service_rate:g}, so the queue would grow without end"
            )
    return None
