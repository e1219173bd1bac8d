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
from placement.scenario_file import parse_scenario, require_network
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
    """Make a scenario on a NetworkX graph, with the units and checks of a scenario file.

    Args:
        graph: Any NetworkX graph. Its nodes are switches, and their names become strings. Nodes and edges
            may have the attributes of a topology file, such as `cpu`, `bandwidth` and `availability`.
        chains: The `chains` section of a scenario file: for each name, `from`, `to`, `through` and so on.
        functions: The `functions` section. Without it, each function takes one core and never fails.
        topology: The `topology` section, for `node_defaults`, `link_defaults` and `regions`.
        **placement: The `placement` section: `strategy`, `objective`, `time_limit`, `seed`, and the
            strategy's own options.

    Returns:
        The scenario, ready for `solve` or `replan`.

    Raises:
        InputError: With every mistake in the arguments, one to a line.

    Example:
        >>> import backstop, networkx
        >>> chains = {"web": {"from": 0, "to": 2, "through": ["fw"], "bandwidth": "1Gbit/s"}}
        >>> scenario = backstop.make_scenario(networkx.cycle_graph(4), chains, objective="bandwidth")
        >>> scenario.chains["web"].bandwidth, scenario.placement.objective
        (1000.0, 'bandwidth')
    """
    if not hasattr(graph, "is_directed"):
        raise InputError(f"graph: expected a NetworkX graph, not {type(graph).__name__}")
    sections = {
        "topology": topology,
        "functions": functions,
        "chains": chains,
        "placement": placement or None,
    }
    scenario = parse_scenario({key: value for key, value in sections.items() if value is not None}, graph)
    require_network(scenario)
    return scenario


def plan(
    graph: Any,
    chains: Section,
    functions: Section | None = None,
    topology: Section | None = None,
    **placement: Any,
) -> Plan:
    """Place chains on a NetworkX graph. This is `solve` of `make_scenario`.

    Args:
        graph: Any NetworkX graph. Its nodes are switches, and their names become strings. Nodes and edges
            may have the attributes of a topology file, such as `cpu`, `bandwidth` and `availability`.
        chains: The `chains` section of a scenario file: for each name, `from`, `to`, `through` and so on.
        functions: The `functions` section. Without it, each function takes one core and never fails.
        topology: The `topology` section, for `node_defaults`, `link_defaults` and `regions`.
        **placement: The `placement` section: `strategy`, `objective`, `time_limit`, `seed`, and the
            strategy's own options.

    Returns:
        A plan that has passed the checker, with its cost and each chain's availability. A chain that does
        not fit is no error: it has a `reason` in place of routes.

    Raises:
        InputError: If an argument is wrong, or the strategy returns a plan that is not valid.

    Example:
        >>> import backstop, networkx
        >>> plan = backstop.plan(networkx.cycle_graph(4), {"web": {"from": 0, "to": 2, "through": ["fw"]}})
        >>> plan.chains["web"].admitted
        True
        >>> plan.chains["web"].unprotected  # only its own ends can stop it
        ('switch:0', 'switch:2')
    """
    return solve(make_scenario(graph, chains, functions, topology, **placement))
