"""From a file to a scenario, or to everything that is wrong with the file."""

from __future__ import annotations

import hashlib
import logging
import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from placement.model.balancers import conflict, mistake
from placement.model.classifiers import overlaps
from placement.model.ends import Station, between_nodes, expected_stations, locate, missing, unusable
from placement.model.scenario import Chain, Function, Scenario
from placement.model.shapes import function_flaws
from placement.scenario_file.chains import read_chain
from placement.scenario_file.common import Declared
from placement.scenario_file.document import Item, from_data, from_yaml
from placement.scenario_file.grammar import CHAIN, FUNCTION, SCENARIO, VERSION
from placement.scenario_file.identities import check_identities, with_distinct_hosts
from placement.scenario_file.problems import Problems
from placement.scenario_file.services import (
    DEFAULT_FUNCTIONS,
    read_appliances,
    read_function,
    with_appliances,
    with_shapes,
)
from placement.scenario_file.shapes import Fields, Name, keyword
from placement.scenario_file.strategy import read_placement
from placement.scenario_file.topology import TopologySection
from placement.scenario_file.values import is_like_an_address
from topologies import quantities
from topologies.draft import Draft
from topologies.errors import InputError
from topologies.network import Network
from topologies.text import read_text

__all__ = ["default_scenario", "load_scenario", "parse_chain", "parse_scenario", "require_network"]

_MEGABYTES = 8
_TOPOLOGY_FILES = (".gml", ".graphml", ".xml", ".mn", ".csv", ".py")


def load_scenario(path: str | os.PathLike[str], *, deployable: bool = True) -> Scenario:
    """Read a scenario file.

    Args:
        path: The YAML file. Files that it names are found relative to it.
        deployable: False allows chains that claim the same traffic. They can be planned, but not run.

    Returns:
        The scenario, with every default filled in.

    Raises:
        InputError: With every problem in the file, one to a line.

    Example:
        >>> import backstop
        >>> scenario = backstop.load_scenario("tests/stored/scenario-1.yaml")
        >>> scenario.chains["web"].through
        ('fw', 'nat')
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
    if root.null:  # an editor may be halfway through saving it, and a reload would remove every chain
        raise InputError(
            f"{path}:1: the file is empty; `backstop init ring/4` prints a scenario to start from"
        )
    refuse_newer(root, path, "scenario", VERSION)
    return read_document(root, path.parent, None, deployable, Problems(str(path)))


def parse_scenario(data: Mapping[str, Any], graph: Any = None) -> Scenario:
    """A scenario for planning, from the mapping that its file would have. Raises InputError.

    A NetworkX `graph` takes the place of `topology.from`.
    """
    if graph is None:
        return read_document(from_data(data), Path(), None, False, Problems())
    from topologies.readers.node_link import read_graph

    return read_document(from_data({"topology": {}, **data}), Path(), read_graph(graph), False, Problems())


def default_scenario() -> Scenario:
    """What the controller runs with no file: a discovered network, the default functions and no chains."""
    return parse_scenario({})


def require_network(scenario: Scenario, source: object = "the scenario") -> None:
    """Raise InputError unless the scenario can be planned with no network running."""
    if not scenario.network.nodes:
        raise InputError(
            f"{source}: it declares no network, so only a running controller can use it; to work on it "
            "here, add one, such as `topology: ring/4`"
        )
    for chain in scenario.chains.values():
        if reason := missing(chain):
            raise InputError(f"{source}: chains.{chain.name}: {reason}; list its address in a node's `hosts`")


def read_document(
    root: Item, folder: Path, given: Draft | None, deployable: bool, problems: Problems
) -> Scenario:
    fields = SCENARIO.read(root, "", problems)
    scenario = None if fields is None else _assemble(fields, folder, given, problems)
    if fields is not None and scenario:
        chains: Fields = fields.get("chains", fields)
        for name, chain in scenario.chains.items():
            if (deployable or not between_nodes(chain, scenario)) and (reason := _flaw(chain, scenario)):
                problems.add(*chains.at(name), reason)
        for name, message in dict(overlaps(scenario) if deployable else ()).items():  # one for each chain
            problems.add(*chains.at(name), message)
    problems.raise_any()
    assert scenario, "whatever stops a scenario from being built is reported"
    return scenario


def _flaw(chain: Chain, scenario: Scenario) -> str | None:
    stations = expected_stations(scenario) if chain.offered and not scenario.discovery else ()
    return conflict(chain, scenario, stations) or unusable(chain, scenario)


def parse_chain(name: str, data: object, scenario: Scenario) -> Chain:
    """One chain for `scenario`, from the mapping that a scenario file would have. Raises InputError.

    An end may be a name that the scenario does not know, since an agent may find a host of that name.
    """
    problems = Problems()
    written = Name().read(from_data(name), "chains", problems)
    where = f"chains.{written.name}" if written else "chains"
    fields = CHAIN.read(from_data(data), where, problems)
    nodes = Declared("node", scenario.network.nodes, problems, discovered=scenario.discovery is not None)
    functions = Declared("function", scenario.functions, problems)
    chain = written and fields is not None and read_chain(written.name, fields, nodes, functions, problems)
    problems.raise_any()
    assert chain, "whatever stops a chain from being built is reported"
    scenario = replace(scenario, chains={**scenario.chains, chain.name: chain})
    if not scenario.discovery:
        chain = locate(chain, scenario, expected_stations(scenario))
    if reason := _flaw(chain, scenario):
        raise InputError(f"{where}: {reason}")
    return chain


def parse_function(name: str, data: object) -> Function:
    """One function, from the mapping that a scenario file would have. Raises InputError."""
    problems = Problems()
    written = Name().read(from_data(name), "functions", problems)
    fields = FUNCTION.read(from_data(data), f"functions.{written.name}" if written else "functions", problems)
    problems.raise_any()
    assert written and fields is not None, "whatever stops a function from being read is reported"
    function = read_function(written.name, fields, Path(), problems)
    for key, flaw in function_flaws(function):
        problems.add(*fields.at(key), flaw)
    problems.raise_any()
    return function


def refuse_newer(root: Item, path: Path, what: str, version: int) -> None:
    """Call this before any other check, because a newer format's keys would all look like mistakes."""
    for key, line, value, _ in root.pairs or ():
        try:
            newer = keyword(key) == "version" and quantities.number(value.text or "") > version
        except ValueError:
            continue  # reported with the rest
        if newer:
            raise InputError(
                f"{path}:{line}: this {what} is version {value.text}, but this Backstop reads only version "
                f"{version}; upgrade Backstop"
            )


def _assemble(fields: Fields, folder: Path, given: Draft | None, problems: Problems) -> Scenario | None:
    """As much as could be read, without the chains that have mistakes. None if the topology has some."""
    written_chains: Mapping[str, Fields] = fields.get("chains", {})
    topology = fields.get("topology", None if "topology" in fields.lines else Fields(fields.line, "topology"))
    discovered = topology is not None and given is None and not {"from", "links"} & topology.lines.keys()
    listed = not discovered or _lists_its_nodes(fields)
    functions, known, notes = _functions(fields, folder, discovered, listed, problems)

    network, discovery, nodes = None, None, Declared("node", None, problems)
    if topology is not None:
        section = TopologySection(topology, known, problems)
        if listed:
            network = section.read(folder, given, needs_servers="appliances" not in fields)
            nodes = replace(section.nodes, discovered=discovered)
        else:
            network, nodes = Network({}, {}), Declared("node", (), problems, discovered=True)
            for key in {"only", "regions"} & topology.lines.keys():
                problems.add(
                    topology.lines[key],
                    f"topology.{key}",
                    "it needs a declared network; add `from` or `links`",
                )
        if discovered and network is not None:
            discovery = section.discovery()
    chains = {}
    for name, entry in written_chains.items():
        chain = read_chain(name, entry, nodes, known, problems)
        if chain:
            chains[name] = chain
    appliances = read_appliances(fields.get("appliances", {}), nodes, known, problems)
    functions = {
        name: replace(function, digests=tuple(map(_digest, function.files)))
        for name, function in with_shapes(functions, fields, problems).items()
    }
    placement = read_placement(fields.get("placement", Fields(fields.line, "placement")), problems)
    if topology is None or network is None or (discovered and discovery is None):
        return None
    described = replace(network, nodes=discovery.nodes) if discovery else network
    check_identities(described, topology.get("nodes", {}), problems)
    network = replace(network, assumptions=(*network.assumptions, *notes))
    if appliances:
        network = with_appliances(network, appliances, functions)
    scenario = with_distinct_hosts(Scenario(network, functions, chains, placement, appliances, discovery))
    stations = expected_stations(scenario)
    _check_ends(written_chains, nodes, stations)
    written_functions: Fields = fields.get("functions", fields)
    for name, function in functions.items():
        if function.offered and not discovery and (text := mistake(function, stations, function.backends)):
            problems.add(*written_functions.at(name), text)
    chains = {name: locate(chain, scenario, stations) for name, chain in chains.items()}
    # A chain with half a match would seem to overlap others.
    sound = {name: chain for name, chain in chains.items() if not problems.any_in(written_chains[name].where)}
    sound = {
        name: chain for name, chain in sound.items() if not (chain.offered and problems.any_in("functions"))
    }
    return replace(scenario, chains=sound)


def _digest(path: str) -> str:
    """A value that changes with a file. One that is large, or only root's to read, is known by its date."""
    if not os.path.isfile(path):
        return ""
    found = os.stat(path)
    if found.st_size <= _MEGABYTES << 20:
        with suppress(OSError):
            return hashlib.sha256(Path(path).read_bytes()).hexdigest()
    return f"{found.st_size} {found.st_mtime_ns}"


def _lists_its_nodes(fields: Fields) -> bool:
    """Whether a topology with no links lists all the nodes in use. It can then be planned as it stands."""
    topology = fields.get("topology")
    listed = topology["nodes"].lines if topology and "nodes" in topology else {}
    used = [chain.get(key) for chain in fields.get("chains", {}).values() for key in ("from", "to")]
    used += [appliance.get("node") for appliance in fields.get("appliances", {}).values()]
    return bool(listed) and all(node.name in listed for node in used if node)


def _functions(
    fields: Fields, folder: Path, discovered: bool, listed: bool, problems: Problems
) -> tuple[dict[str, Function], Declared, list[str]]:
    """The functions, their names for checking, and what was assumed."""
    if "functions" in fields.lines:
        entries = fields.get("functions")
        functions = {
            name: read_function(name, entry, folder, problems) for name, entry in (entries or {}).items()
        }
        return functions, Declared("function", None if entries is None else entries.lines, problems), []
    defaults = DEFAULT_FUNCTIONS if discovered else {}
    used = (function for chain in fields.get("chains", {}).values() for function in chain.get("through", ()))
    assumed = {
        name: read_function(name, Fields(line, f"functions.{name}"), folder, problems)
        for name, line in dict(used).items()
        if listed or name not in defaults
    }
    kinds = ", ".join(f"{name} ({function.kind})" for name, function in assumed.items())
    notes = [f"no functions are declared: 1 cpu each for {kinds}"] if assumed else []
    functions = defaults | assumed
    return functions, Declared("function", functions, problems), notes


def _check_ends(entries: Mapping[str, Fields], nodes: Declared, stations: Iterable[Station]) -> None:
    """On a declared network, a name that is neither a node nor an expected host is a mistake."""
    if nodes.names is None or nodes.discovered:
        return
    hosts = dict.fromkeys(station.name for station in stations if station.name)
    for entry in entries.values():
        for key in ("from", "to"):
            end = entry.get(key)
            if end is None or end.name in nodes.names or end.name in hosts or is_like_an_address(end.name):
                continue
            known = Declared("host", hosts, nodes.problems) if re.match(r"[hH][0-9]", end.name) else nodes
            known.has(end, f"{entry.where}.{key}")
