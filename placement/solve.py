"""From a scenario to a checked plan with its figures."""

from __future__ import annotations

import time
from dataclasses import replace

from placement.analysis.assess import assess
from placement.analysis.checker import check
from placement.analysis.route_pairs import with_route_pairs
from placement.model.plan import Plan
from placement.model.scenario import Scenario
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
    started = time.perf_counter()
    plan = method(scenario)
    seconds = time.perf_counter() - started
    if not isinstance(plan, Plan):
        raise InputError(f"strategy {name} returned {type(plan).__name__}, not a Plan")
    plan = with_route_pairs(scenario, plan)
    if problems := check(scenario, plan):
        raise InputError(f"strategy {name} returned a plan that is not valid: {'; '.join(problems[:5])}")
    notes = (*plan.notes, *_left_out(scenario))
    return assess(scenario, replace(plan, strategy=name, seconds=round(seconds, 4), notes=notes))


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
    return [f"availability is taken as 1 for {', '.join(perfect)}"] if perfect else []
