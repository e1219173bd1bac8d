"""`backstop check`."""

from __future__ import annotations

from backstop.output import JsonFlag, ScenarioFile, print_json, say
from placement.model.scenario import Scenario
from placement.scenario_file import load_scenario
from topologies.draft import some
from topologies.pieces import pieces


def check(file: ScenarioFile, as_json: JsonFlag = False) -> None:
    """Validate a scenario."""
    scenario = load_scenario(file)
    network = scenario.network
    counts = {
        "nodes": len(network.nodes),
        "servers": len(network.servers),
        "links": len(network.links),
        "functions": len(scenario.functions),
        "chains": len(scenario.chains),
    }
    warnings = _warnings(scenario)
    if as_json:
        print_json({**counts, "assumptions": network.assumptions, "warnings": warnings})
        return
    say(f"{file} is valid: {', '.join(some(count, what[:-1]) for what, count in counts.items())}")
    for assumption in network.assumptions:
        say(f"  assumed: {assumption}")
    for warning in warnings:
        say(f"  warning: {warning}", "yellow")


def _warnings(scenario: Scenario) -> list[str]:
    """What is valid, but is sure to get a chain refused."""
    network = scenario.network
    piece = {name: index for index, names in enumerate(pieces(network)) for name in names}
    found = [
        f"chain {chain.name}: no path joins {chain.source} and {chain.target}"
        for chain in scenario.chains.values()
        if piece[chain.source] != piece[chain.target]
    ]
    for function in dict.fromkeys(name for chain in scenario.chains.values() for name in chain.through):
        if not any(scenario.may_run(node, function) for node in network.servers):
            found.append(f"function {function}: no server may run it; give a node `cpu`")
    return found
