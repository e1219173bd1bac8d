"""From a scenario to a checked plan with its figures."""

from __future__ import annotations

import time
from dataclasses import replace

from placement.analysis.assess import assess
from placement.analysis.checker import check
from placement.analysis.overload import without_overload
from placement.analysis.route_pairs import with_route_pairs
from placement.model.plan import ChainPlan, Plan
from placement.model.scenario import Scenario
from placement.model.throughput import too_busy
from placement.registry import strategy
from topologies.errors import InputError

__all__ = ["solve"]


def solve(scenario: Scenario) -> Plan:
    """Plan a scenario with the strategy that it names, and check the plan.

    Args:
        scenario: The network, functions and chains. Its `placement` has the strategy, the objective and the
            time limit.

    Returns:
        The plan, with its cost and each chain's delay and availability. A chain that could not be placed has
        no routes, and a `reason`.

    Raises:
        InputError: The strategy or one of its options is unknown, its plan fails the checker, or the solver
            fails.

    Example:
        >>> import backstop
        >>> scenario = backstop.load_scenario("mininet_scenarios/scenarios/diamond.yaml")
        >>> plan = backstop.solve(scenario)
        >>> all(chain.admitted for chain in plan.chains.values())
        True
    """
    name = scenario.placement.strategy
    method = strategy(name)
    refused = {
        chain.name: ChainPlan(reason=reason)
        for chain in scenario.chains.values()
        if (reason := too_busy(scenario, chain))
    }
    offered = {key: chain for key, chain in scenario.chains.items() if key not in refused}
    started = time.perf_counter()
    plan = method(replace(scenario, chains=offered))
    seconds = time.perf_counter() - started
    if not isinstance(plan, Plan):
        raise InputError(f"strategy {name} returned {type(plan).__name__}, not a Plan")
    if refused:
        plan = replace(plan, chains={**plan.chains, **refused}).unproved()
    plan = with_route_pairs(scenario, without_overload(scenario, plan))
    if problems := check(scenario, plan):
        raise InputError(f"strategy {name} returned a plan that is not valid: {'; '.join(problems[:5])}")
    notes = (*plan.notes, *_left_out(scenario))
    chains = {key: replace(chain, strategy=name) for key, chain in plan.chains.items()}
    return assess(
        scenario, replace(plan, strategy=name, chains=chains, seconds=round(seconds, 4), notes=notes)
    )


def _left_out(scenario: Scenario) -> list[str]:
    """A note on the elements that never fail, since they make availability look better than it is."""
    network = scenario.network
    given = {
        "servers": [network.nodes[name].availability for name in network.servers],
        "switches": [node.switch_availability for node in network.nodes.values()],
        "links": [link.availability for link in network.links.values()],
        "functions": [function.availability for function in scenario.functions.values()],
    }
    perfect = [f"{values.count(1)} of {len(values)} {what}" for what, values in given.items() if 1 in values]
    return (
        [f"no failure rate is given for {', '.join(perfect)}, so they count as never failing"]
        if perfect
        else []
    )
