"""From a file to a scenario, or to everything that is wrong with the file."""

from __future__ import annotations

import logging
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from placement.model.classifiers import overlaps
from placement.model.scenario import Chain, Function, Scenario
from placement.scenario_file.common import Declared
from placement.scenario_file.document import Item, from_data, from_yaml
from placement.scenario_file.grammar import CHAIN, SCENARIO, VERSION
from placement.scenario_file.identities import check_identities, with_distinct_hosts
from placement.scenario_file.problems import Problems
from placement.scenario_file.services import read_appliances, read_chain, read_function, with_appliances
from placement.scenario_file.shapes import Fields, Name, keyword
from placement.scenario_file.strategy import read_placement
from placement.scenario_file.topology import TopologySection
from topologies import quantities
from topologies.draft import Draft
from topologies.errors import InputError
from topologies.text import read_text

__all__ = ["load_scenario", "parse_chain", "parse_scenario"]

_MEGABYTES = 8
_TOPOLOGY_FILES = (".gml", ".graphml", ".xml", ".mn", ".csv", ".py")


def load_scenario(path: str | os.PathLike[str], *, deployable: bool = True) -> Scenario:
    """Read a scenario file. Raises InputError with every problem in it, one to a line.

    Unless `deployable`, chains may claim the same traffic.
    """
    path = Path(path)
    text, guess = read_text(path, _MEGABYTES)
    if path.suffix.lower() in _TOPOLOGY_FILES or text.startswith("?SNDlib"):
        raise InputError(
            f"{path}: this is a topology, not a scenario; `backstop init` makes a scenario of it"
        )
    if guess:
        logging.getLogger("backstop").warning("%s: %s", path, guess)
    root = from_yaml(text, str(path))
    _refuse_newer(root, path)
    return _read(root, path.parent, None, deployable, Problems(str(path)))


def parse_scenario(data: Mapping[str, Any], graph: Any = None) -> Scenario:
    """A scenario for planning, from the mapping that its file would have. Raises InputError.

    A NetworkX `graph` takes the place of `topology.from`.
    """
    if graph is None:
        return _read(from_data(data), Path(), None, False, Problems())
    from topologies.readers.node_link import read_graph

    return _read(from_data({"topology": {}, **data}), Path(), read_graph(graph), False, Problems())


def _read(root: Item, folder: Path, given: Draft | None, deployable: bool, problems: Problems) -> Scenario:
    fields = SCENARIO.read(root, "", problems)
    scenario = None if fields is None else _assemble(fields, folder, given, problems)
    if fields is not None and scenario and deployable:
        chains: Fields = fields.get("chains", fields)
        for name, message in dict(overlaps(scenario)).items():  # one for each chain is enough
            problems.add(*chains.at(name), message)
    problems.raise_any()
    assert scenario, "whatever stops a scenario from being built is reported"
    return scenario


def parse_chain(name: str, data: object, scenario: Scenario) -> Chain:
    """One chain for `scenario`, from the mapping that a scenario file would have. Raises InputError."""
    problems = Problems()
    written = Name().read(from_data(name), "chains", problems)
    where = f"chains.{written.name}" if written else "chains"
    fields = CHAIN.read(from_data(data), where, problems)
    nodes = Declared("node", scenario.network.nodes, problems)
    functions = Declared("function", scenario.functions, problems)
    chain = written and fields is not None and read_chain(written.name, fields, nodes, functions, problems)
    problems.raise_any()
    assert chain, "whatever stops a chain from being built is reported"
    return chain


def _refuse_newer(root: Item, path: Path) -> None:
    """Before anything else, since a newer format's keys would all look like mistakes."""
    for key, line, value, _ in root.pairs or ():
        try:
            newer = keyword(key) == "version" and quantities.number(value.text or "") > VERSION
        except ValueError:
            continue  # reported with the rest
        if newer:
            raise InputError(
                f"{path}:{line}: this scenario is version {value.text}, but this Backstop reads only version "
                f"{VERSION}; upgrade Backstop"
            )


def _assemble(fields: Fields, folder: Path, given: Draft | None, problems: Problems) -> Scenario | None:
    """As much as could be read, without the chains that have mistakes. None if there is no network."""
    written_chains: Mapping[str, Fields] = fields.get("chains", {})
    used = dict.fromkeys(each.name for chain in written_chains.values() for each in chain.get("through", ()))
    notes = []
    if "functions" in fields.lines:
        entries = fields.get("functions")
        functions = {
            name: read_function(name, each, folder, problems) for name, each in (entries or {}).items()
        }
        known = Declared("function", None if entries is None else entries.lines, problems)
    else:
        functions = {name: Function(name) for name in used}
        known = Declared("function", functions, problems)
        notes = [f"no functions are declared: a monitor with 1 cpu for {', '.join(used)}"] if used else []

    topology = fields.get("topology")
    network, nodes = None, Declared("node", None, problems)
    if topology is not None:
        section = TopologySection(topology, known, problems)
        network = section.read(folder, given, needs_servers="appliances" not in fields)
        nodes = section.nodes
    chains = {}
    for name, entry in written_chains.items():
        chain = read_chain(name, entry, nodes, known, problems)
        if chain and not problems.any_in(entry.where):  # half a match would seem to overlap
            chains[name] = chain
    appliances = read_appliances(fields.get("appliances", {}), nodes, known, problems)
    placement = read_placement(fields.get("placement", Fields(fields.line, "placement")), problems)
    if topology is None or network is None:
        return None
    check_identities(network, topology.get("nodes", {}), problems)
    network = replace(network, assumptions=(*network.assumptions, *notes))
    if appliances:
        network = with_appliances(network, appliances, functions)
    return with_distinct_hosts(Scenario(network, functions, chains, placement, appliances))
