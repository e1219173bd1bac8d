"""The input files that a report holds. A report is passed on, so it holds nothing that the API hides."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from placement.model.scenario import Scenario
from placement.scenario_file.document import Item, from_data, from_yaml, to_yaml
from placement.scenario_file.shapes import keyword
from topologies.errors import InputError
from topologies.text import read_text

_SECRETS = ("command", "rules", "signatures")
# The loader refuses a mapping under these keys, so nobody runs a firewall without its rules by mistake.
_LEFT_OUT = from_data({"left out": "copy it from the original scenario"})
_HEADING = (
    "# Commands, rules, signatures, comments and x- keys are left out, because they may hold secrets.\n"
)
# Mininet scripts, MiniEdit's files and containerlab's files may hold commands of their own.
_WITH_COMMANDS = {".py", ".mn", ".yml", ".yaml"}
_MEGABYTES = 8


def inputs(source: Path, scenario: Scenario) -> dict[str, bytes]:
    """The scenario, and the topology file that it names, if any."""
    files = {}
    with suppress(OSError, InputError):
        if not source.is_file():
            return {}
        text, _ = read_text(source, _MEGABYTES)
        root = from_yaml(text, source.name)
        public = _public(root, _names(scenario))
        if public != root or any(key in keyword(text) for key in _SECRETS):
            text = _HEADING + to_yaml(public)
            files[source.name] = text.encode()
        else:
            files[source.name] = source.read_bytes()
        topology = source.parent / (_value(_value(root, "topology"), "from").text or "")
        if _WITH_COMMANDS.isdisjoint(suffix.lower() for suffix in topology.suffixes):
            files[topology.name] = topology.read_bytes()
    return files


def _value(item: Item, key: str) -> Item:
    return next((pair.value for pair in item.pairs or () if keyword(pair.key) == key), Item(0))


def _names(scenario: Scenario) -> set[str]:
    network = scenario.network
    return {*scenario.functions, *scenario.chains, *scenario.appliances, *network.nodes, *network.regions}


def _public(item: Item, names: set[str], path: tuple[str, ...] = ()) -> Item:
    """The item without functions' secrets, and without `x-` keys, whose anchors may hold the same secrets."""
    if len(path) == 3 and path[0] != "topology" and path[2] in _SECRETS and not item.null:
        return _LEFT_OUT
    if item.items is not None:
        return replace(item, items=[_public(child, names, (*path, "")) for child in item.items])
    if item.pairs is None:
        return item
    pairs = [
        pair._replace(value=_public(pair.value, names, (*path, keyword(pair.key))))
        for pair in item.pairs
        if not keyword(pair.key).startswith("x_") or (path and pair.key in names)
    ]
    return replace(item, pairs=pairs)
