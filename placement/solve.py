"""From a scenario to a checked plan with its figures."""

from __future__ import annotations

import time
from dataclasses import replace

from placement.analysis.assess import assess
from placement.analysis.checker import check
from placement.model.plan import Plan
from placement.model.scenario import Scenario
from placement.registry import strategy
from topologies.errors import InputError

__all__ = ["solve"]


def solve(scenario: Scenario) -> Plan:
    """Run the scenario's strategy. No plan leaves here without passing the checker."""
    name = scenario.placement.strategy
    method = strategy(name)
    started = time.perf_counter()
    plan = method(scenario)
    seconds = time.perf_counter() - started
    if not isinstance(plan, Plan):
        raise InputError(f"strategy {name} returned {type(plan).__name__}, not a Plan")
    if problems := check(scenario, plan):
        raise InputError(f"strategy {name} returned a plan that is not valid: {'; '.join(problems[:5])}")
    notes = (*plan.notes, *_left_out(scenario))
    return assess(scenario, replace(plan, strategy=name, seconds=round(seconds, 4), notes=notes))


def _left_out(scenario: Scenario) -> list[str]:
    network = scenario.network
    given = {
        "servers": [network.nodes[name].availability for name in network.servers],
        "switches": [node.switch_availability for node in network.nodes.values()],
        "links": [link.availability for link in network.links.values()],
        "functions": [function.availability for function in scenario.functions.values()],
    }
    perfect = [f"{each.count(1)} of {len(each)} {what}" for what, each in given.items() if 1 in each]
    return [f"availability is taken as 1 for {', '.join(perfect)}"] if perfect else []
