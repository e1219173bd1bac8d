"""The Python API. Import these names from `backstop`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from placement.model.paths import shortest_leg as shortest_leg
from placement.model.plan import ChainPlan as ChainPlan
from placement.model.plan import Instance as Instance
from placement.model.plan import Leg as Leg
from placement.model.plan import Plan as Plan
from placement.model.plan import Route as Route
from placement.model.plan_file import plan_to_json as plan_to_json
from placement.model.scenario import Scenario as Scenario
from placement.planner.incremental import replan as replan
from placement.registry import register_strategy as register_strategy
from placement.scenario_file import load_scenario as load_scenario
from placement.scenario_file import parse_scenario
from placement.solve import solve as solve
from topologies.errors import InputError as InputError

Section = Mapping[Any, Any]


def make_scenario(
    graph: Any,
    chains: Section,
    functions: Section | None = None,
    topology: Section | None = None,
    **placement: Any,
) -> Scenario:
    """A scenario on a NetworkX graph. The other arguments are the sections of a scenario file."""
    if not hasattr(graph, "is_directed"):
        raise InputError(f"graph: expected a NetworkX graph, not {type(graph).__name__}")
    sections = {
        "topology": topology,
        "functions": functions,
        "chains": chains,
        "placement": placement or None,
    }
    return parse_scenario({key: value for key, value in sections.items() if value is not None}, graph)


def plan(
    graph: Any,
    chains: Section,
    functions: Section | None = None,
    topology: Section | None = None,
    **placement: Any,
) -> Plan:
    """Place chains on a NetworkX graph. The arguments are those of `make_scenario`.

    >>> import networkx as nx
    >>> placed = plan(nx.cycle_graph(4), {"web": {"from": 0, "to": 2, "through": ["fw"]}})
    >>> placed.chains["web"].unprotected
    ('switch:0', 'switch:2')
    """
    return solve(make_scenario(graph, chains, functions, topology, **placement))
