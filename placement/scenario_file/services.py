"""The `functions` and `appliances` sections."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, get_args

from placement.model.scenario import Appliance, FirewallRule, Function, Kind, Signature
from placement.model.shapes import PROGRAMS, function_flaws
from placement.scenario_file.chains import match_definition, read_match
from placement.scenario_file.common import Declared, reliable, resources
from placement.scenario_file.grammar import FUNCTION
from placement.scenario_file.problems import Problems
from placement.scenario_file.shapes import Fields, keyword
from topologies.layers import with_availability
from topologies.network import Network

__all__ = [
    "DEFAULT_FUNCTIONS",
    "function_definition",
    "read_appliances",
    "read_function",
    "with_appliances",
    "with_shapes",
]

DEFAULT_FUNCTIONS = {
    "firewall": Function("firewall", "firewall"),
    "nat": Function("nat", "nat"),
    "ids": Function("ids", "ids"),
    "monitor": Function("monitor", "monitor"),
}
_OWNERS = {
    "rules": ("firewall",),
    "policy": ("firewall",),
    "address": ("nat", "balancer"),
    "backends": ("balancer",),
    "signatures": ("ids",),
    "rate": ("shaper",),
    "command": PROGRAMS,
    "image": ("container",),
}
_NEEDS = {
    "balancer": ("backends", "[h3, h4]"),
    "shaper": ("rate", "10Mbit/s"),
    "command": ("command", "[./my-function, '{in}', '{out}']"),
    "container": ("image", "localhost/mine"),
}


def read_function(name: str, fields: Fields, folder: Path, problems: Problems) -> Function:
    values = with_availability(reliable(fields, problems))
    kind = values.setdefault("kind", keyword(name) if keyword(name) in get_args(Kind) else Function.kind)
    if "kind" in fields or "kind" not in fields.lines:
        for key, owners in _OWNERS.items():
            if key in fields.lines and kind not in owners:
                advice = f"write `kind: {owners[0]}`, or remove it"
                problems.add(*fields.at(key), f"a {kind} has no {key}; {advice}")
    if kind in _NEEDS and ("kind" in fields or "kind" not in fields.lines):
        key, example = _NEEDS[kind]
        if key not in fields.lines or (fields.get(key) == [] and not problems.any_in(fields.at(key)[1])):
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
    values["backends"] = tuple(dict.fromkeys(values.get("backends", ())))
    if values.get("tap"):
        if values.get("fail_open") is False:
            problems.add(
                *fields.at("fail_open"), "traffic never waits for a tap; remove `fail_open` or `tap`"
            )
        values["fail_open"] = True
    values["command"] = tuple(  # a container's paths are its own
        os.path.abspath(folder / word) if word.startswith(("./", "../")) and kind != "container" else word
        for word in values.get("command", ())
    )
    return Function(name, **values)


def function_definition(function: Function) -> dict[str, Any]:
    """The mapping that `parse_function` reads as this function. Keys at their defaults are left out."""
    values, defaults = asdict(function), asdict(Function(function.name))
    found = {key: value for key, value in values.items() if key in FUNCTION.keys and value != defaults[key]}
    if function.rules:
        found["rules"] = [{"action": rule.action, **match_definition(rule.match)} for rule in function.rules]
    return {"kind": function.kind, **found}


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
        node, ports = fields["node"].name, fields["ports"]
        if len(ports) not in (1, 2):
            if not problems.any_in(fields.at("ports")[1]):
                problems.add(
                    *fields.at("ports"), f"expected a list of 1 or 2 in [brackets], not {len(ports)}"
                )
            continue
        for port in ports:
            if (node, port) in users:
                message = f"port {port} of {node} is already taken by {users[node, port]}; use another"
                problems.add(*fields.at("ports"), message)
            users[node, port] = name
        found[name] = Appliance(name, fields["function"].name, node, (ports[0], ports[-1]))
    return found


def with_shapes(
    functions: Mapping[str, Function], scenario: Fields, problems: Problems
) -> dict[str, Function]:
    """The functions, attached as their appliances say. It reports the shapes that cannot work."""
    found = dict(functions)
    written: Mapping[str, Fields] = scenario.get("functions", {})
    boxes: list[Fields] = [
        box
        for box in scenario.get("appliances", {}).values()
        if "function" in box and box["function"].name in found
    ]
    stated = {name: fields for name, fields in written.items() if "attach" in fields}
    for box in (box for box in boxes if "attach" in box):
        name = box["function"].name
        first = stated.setdefault(name, box)
        found[name] = replace(found[name], attach=first["attach"])
        if box["attach"] != first["attach"]:
            message = f"{first.where} is {first['attach']}; all of {name} must be attached in the same way"
            problems.add(*box.at("attach"), message)
    for box in boxes:
        name = box["function"].name
        if found[name].attach == "inline":
            if len(box.get("ports", ())) == 1 and not (found[name].tap or problems.any_in(box.where)):
                message = "an inline appliance needs two ports; for a router, add `attach: routed`"
                problems.add(*box.at("ports"), message)
        elif "attach" not in box.lines and stated[name] is not written.get(name):
            message = f"{stated[name].where} is routed; add `attach: routed` here too, or to the function"
            problems.add(box.line, box.where, message)
    for name, function in found.items():
        for key, flaw in function_flaws(function, is_appliance="appliances" in scenario):
            place = stated[name] if key == "attach" else written[name]
            if key != "kind" or not problems.any_in(place.where):  # it may only lack what could not be read
                problems.add(*place.at(key), flaw)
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
