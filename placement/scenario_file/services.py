"""The `functions`, `chains` and `appliances` sections."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from placement.model.scenario import Appliance, Chain, FirewallRule, Function, Match, Signature
from placement.scenario_file.common import Declared, reliable, resources
from placement.scenario_file.grammar import MATCH
from placement.scenario_file.problems import Problems
from placement.scenario_file.shapes import Fields
from topologies.layers import settled
from topologies.network import Network

__all__ = ["read_appliances", "read_chain", "read_function", "with_appliances"]

_MAX_STAGES = 100
_OWNERS = {
    "rules": "firewall",
    "policy": "firewall",
    "signatures": "ids",
    "rate": "shaper",
    "command": "command",
}
_NEEDS = {"shaper": ("rate", "10Mbit/s"), "command": ("command", "[./my-function, '{in}', '{out}']")}


def _match(fields: Fields, problems: Problems) -> Match:
    values = {key: fields[key] for key in MATCH.keys if key in fields}
    unreadable = "protocol" in fields.lines and "protocol" not in fields
    for key in ("src_port", "dst_port"):
        if key in values and values.get("protocol") not in ("tcp", "udp") and not unreadable:
            problems.add(*fields.at(key), "a port needs `protocol: tcp` or `protocol: udp` beside it")
    for key in ("src", "dst"):
        if key in values:
            version = 6 if ":" in values[key] else 4
            if values.setdefault("ip_version", version) != version:
                problems.add(
                    *fields.at(key), f"this is IPv{version} and the rest of the match is not; use one"
                )
    # A prefix of length 0 says no more than the version does.
    return Match(**{key: value for key, value in values.items() if not str(value).endswith("/0")})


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
        FirewallRule(rule.get("action"), _match(rule, problems)) for rule in values.get("rules", ())
    )
    values["signatures"] = tuple(
        Signature(**{"name": each["content"], **each})
        for each in values.get("signatures", ())
        if "content" in each
    )
    values["command"] = tuple(
        os.path.abspath(folder / word) if word.startswith(("./", "../")) else word
        for word in values.get("command", ())
    )
    return Function(name, **values)


def read_chain(
    name: str, fields: Fields, nodes: Declared, functions: Declared, problems: Problems
) -> Chain | None:
    """None if its ends are not known."""
    values = settled(reliable(fields, problems))
    if values.pop("mttr", None) and "mtbf" not in fields.lines:
        problems.add(
            *fields.at("mttr"), "on a chain it only sets the target, with `mtbf`; add that, or remove it"
        )
    ends = [values.pop(key, None) for key in ("from", "to")]
    known = [nodes.has(end, f"{fields.where}.{key}") for key, end in zip(("from", "to"), ends, strict=True)]
    through = values.pop("through", [])
    if len(through) > _MAX_STAGES:
        problems.add(*fields.at("through"), f"more than the limit of {_MAX_STAGES} functions")
    for function in through:
        functions.has(function, f"{fields.where}.through")
    if "match" in values:
        values["match"] = _match(values["match"], problems)
    if not all(known):
        return None
    return Chain(name, ends[0].name, ends[1].name, tuple(function.name for function in through), **values)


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
    for each in appliances.values():
        cpu = functions[each.function].cpu if each.function in functions else 0
        brought[each.node] = brought.get(each.node, 0) + (cpu or 1)
    nodes = {
        name: replace(node, cpu=max(node.cpu, brought.get(name, 0))) for name, node in network.nodes.items()
    }
    return replace(network, nodes=nodes)
