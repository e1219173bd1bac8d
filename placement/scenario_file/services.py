"""The `functions` and `appliances` sections."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from placement.model.scenario import Appliance, FirewallRule, Function, Signature
from placement.scenario_file.chains import read_match
from placement.scenario_file.common import Declared, reliable, resources
from placement.scenario_file.problems import Problems
from placement.scenario_file.shapes import Fields
from topologies.layers import settled
from topologies.network import Network

__all__ = ["DEFAULT_FUNCTIONS", "read_appliances", "read_function", "with_appliances"]

DEFAULT_FUNCTIONS = {
    "firewall": Function("firewall", "firewall"),
    "nat": Function("nat", "nat"),
    "ids": Function("ids", "ids"),
    "monitor": Function("monitor", "monitor"),
}
_OWNERS = {
    "rules": "firewall",
    "policy": "firewall",
    "signatures": "ids",
    "rate": "shaper",
    "command": "command",
}
_NEEDS = {"shaper": ("rate", "10Mbit/s"), "command": ("command", "[./my-function, '{in}', '{out}']")}


def read_function(name: str, fields: Fields, folder: Path, problems: Problems) -> Function:
    values = settled(reliable(fields, problems))
    kind = values.get("kind", Function.kind)
    if "kind" in fields or "kind" not in fields.lines:
        for key, owner in _OWNERS.items():
            if key in fields.lines and kind != owner:
                problems.add(*fields.at(key), f"a {kind} has no {key}; write `kind: {owner}`, or remove it")
    if kind in _NEEDS:
        key, example = _NEEDS[kind]
        if key not in fields.lines or fields.get(key) == []:
            problems.add(*fields.at("kind"), f"a {kind} needs `{key}`; add `{key}: {example}`")
    if "resources" in values:
        values["resources"] = resources(values["resources"], problems)
    values["rules"] = tuple(
        FirewallRule(rule.get("action"), read_match(rule, problems)) for rule in values.get("rules", ())
    )
    values["signatures"] = tuple(
        Signature(**{"name": signature["content"], **signature})
        for signature in values.get("signatures", ())
        if "content" in signature
    )
    values["command"] = tuple(
        os.path.abspath(folder / word) if word.startswith(("./", "../")) else word
        for word in values.get("command", ())
    )
    return Function(name, **values)


def read_appliances(
    entries: Mapping[str, Fields], nodes: Declared, functions: Declared, problems: Problems
) -> dict[str, Appliance]:
    found = {}
    users: dict[tuple[str, int], str] = {}
    for name, fields in entries.items():
        known_node = nodes.has(fields.get("node"), f"{fields.where}.node")
        known_function = functions.has(fields.get("function"), f"{fields.where}.function")
        if not (known_node and known_function and "ports" in fields):
            continue
        node, (first, second) = fields["node"].name, fields["ports"]
        for port in (first, second):
            if (node, port) in users:
                message = f"port {port} of {node} is already taken by {users[node, port]}; use another"
                problems.add(*fields.at("ports"), message)
            users[node, port] = name
        found[name] = Appliance(name, fields["function"].name, node, (first, second))
    return found


def with_appliances(
    network: Network, appliances: Mapping[str, Appliance], functions: Mapping[str, Function]
) -> Network:
    """An appliance brings its own CPU, so its node counts as a server with at least that much."""
    brought: dict[str, float] = {}
    for appliance in appliances.values():
        cpu = functions[appliance.function].cpu if appliance.function in functions else 0
        brought[appliance.node] = brought.get(appliance.node, 0) + (cpu or 1)
    nodes = {
        name: replace(node, cpu=max(node.cpu, brought.get(name, 0))) for name, node in network.nodes.items()
    }
    return replace(network, nodes=nodes)
