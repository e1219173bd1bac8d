"""How many copies of a function a chain needs, and whether an instance can serve the chains that use it."""

from __future__ import annotations

from collections.abc import Iterable

from placement.model.plan import Plan
from placement.model.scenario import Chain, Function, Scenario

__all__ = ["MOST_COPIES", "copies_of", "has_copies", "has_its_copies", "overloads", "too_busy"]

MOST_COPIES = 16  # Each copy can stand in for every other, so the rules grow with the square of this.


def copies_of(function: Function, chain: Chain) -> int:
    """The function's `copies`, or else the fewest that keep up with the chain's arrivals."""
    if function.copies or not (function.service_rate and chain.arrival_rate):
        return function.copies or 1
    return int(min(chain.arrival_rate // function.service_rate + 1, MOST_COPIES))


def has_copies(scenario: Scenario, chain: Chain) -> bool:
    return any(copies_of(scenario.functions[name], chain) > 1 for name in chain.through)


def has_its_copies(scenario: Scenario, plan: Plan, chain: Chain) -> bool:
    """Whether a plan that admits the chain has as many copies of each function as it needs now."""
    placed = plan.chains[chain.name]
    return all(
        len(set(stage)) == copies_of(scenario.functions[plan.instances[stage[0]].function], chain)
        for stage in zip(*(placed.routes[number].instances for number in placed.lanes or (0,)), strict=True)
    )


def overloads(function: Function, chains: Iterable[Chain]) -> bool:
    """Whether one instance's queue would grow without end.

    A shared standby serves only `max_chains` of its chains at once, so the busiest of them count.
    """
    if function.service_rate is None:
        return False
    rates = sorted(chain.arrival_rate / copies_of(function, chain) for chain in chains if chain.arrival_rate)
    return bool(rates) and sum(rates[-function.max_chains :]) >= function.service_rate


def too_busy(scenario: Scenario, chain: Chain) -> str | None:
    """Why the chain would overload even instances of its own, or cannot have the copies that it needs."""
    for name in chain.through:
        function, strategy = scenario.functions[name], scenario.placement.strategy
        copies = copies_of(function, chain)
        busy = f"its arrival_rate of {chain.arrival_rate or 0:g} is not below {name}'s service_rate"
        busy += f" of {function.service_rate or 0:g}"
        if overloads(function, [chain]):
            return f"{busy}{f' times {copies} copies' * (copies > 1)}, so the queue would grow without end"
        if copies > 1 and (strategy != "auto" or chain.hitless):
            needs = f"{'' if function.copies else f'{busy}, so '}it needs {copies} copies of {name}"
            cannot = (
                "a hitless chain cannot have" if chain.hitless else f"auto places but {strategy} does not"
            )
            return f"{needs}, which {cannot}"
    return None
