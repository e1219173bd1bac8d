"""`backstop check`."""

from __future__ import annotations

from collections.abc import Iterator

from backstop.output import JsonFlag, ScenarioFile, print_json, say
from placement.model.ends import claimed, left_out, missing
from placement.model.scenario import Chain, Scenario
from placement.scenario_file import load_scenario
from topologies.draft import some
from topologies.pieces import pieces


def check(file: ScenarioFile, as_json: JsonFlag = False) -> None:
    """Validate a scenario.

    Example: backstop check office.yaml
    """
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
        print_json(
            {
                **counts,
                "discovered": bool(scenario.discovery),
                "assumptions": network.assumptions,
                "unused": network.unused,
                "warnings": warnings,
            }
        )
        return
    parts = [some(count, what[:-1]) for what, count in counts.items()]
    if not network.nodes:
        parts[:3] = ["a network to be discovered"]
    say(f"{file} is valid: {', '.join(parts)}")
    for assumption in network.assumptions:
        say(f"  assumed: {assumption}")
    for unused in network.unused:
        say(f"  not used: {unused}")
    for warning in warnings:
        say(f"  warning: {warning}", "yellow")


def _warnings(scenario: Scenario) -> list[str]:
    """Settings that are valid, but would get a chain refused or let traffic bypass it."""
    network = scenario.network
    if not network.nodes:
        return []
    piece = {name: index for index, names in enumerate(pieces(network)) for name in names}
    found = [
        f"chain {chain.name}: {warning}"
        for chain in scenario.chains.values()
        for warning in _about_chain(chain, scenario, piece)
    ]
    for function in dict.fromkeys(name for chain in scenario.chains.values() for name in chain.through):
        if not any(scenario.may_run(node, function) for node in network.servers):
            found.append(f"function {function}: no server may run it; give a node `cpu`")
    return found


def _about_chain(chain: Chain, scenario: Scenario, piece: dict[str, int]) -> Iterator[str]:
    if reason := missing(chain):
        yield f"{reason} among the scenario's hosts, so it waits until one appears"
    elif piece[chain.source] != piece[chain.target]:
        unless = ", unless links are discovered" if scenario.discovery else ""
        yield f"no path joins {chain.source} and {chain.target}{unless}"
    if not claimed(chain, scenario):
        yield "its match covers none of the hosts at its ends, so it carries only what they route for others"
    if stations := left_out(chain, scenario):
        hosts = ", ".join(f"{host.name} ({host.addresses[0]}) at {host.node}" for host in stations)
        yield f"it leaves out {hosts}; to include more hosts, write the end as a prefix"
