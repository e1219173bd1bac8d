"""The `topology` section."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from placement.model.scenario import Discovery
from placement.scenario_file.common import Declared, reliable, resources
from placement.scenario_file.problems import Problems
from placement.scenario_file.shapes import Fields, Written
from topologies.draft import MAX_NODES, Draft, DraftLink, some
from topologies.errors import InputError
from topologies.layers import layered, with_availability
from topologies.network import Link, Network, Node, Region
from topologies.sources import read_source

__all__ = ["TopologySection"]

_ASSUMED_CPU = 16


class TopologySection:
    """Builds the network from its source, the defaults and the changes to single nodes and links."""

    def __init__(self, fields: Fields, functions: Declared, problems: Problems) -> None:
        self._fields = fields
        self._functions = functions
        self._problems = problems
        self._draft = Draft()
        self._node_defaults = self._node_values(fields.get("node_defaults", {}), "topology.node_defaults")
        self._link_defaults = fields.get("link_defaults", {})
        self.nodes = Declared("node", None, problems)

    def read(self, folder: Path, given: Draft | None, needs_servers: bool) -> Network | None:
        """None if the nodes are not known. Otherwise as much as could be read."""
        imported = given is not None or "from" in self._fields.lines
        if given is not None:
            self._draft = given
            if "from" in self._fields.lines:
                self._problems.add(*self._fields.at("from"), "a graph is given too; leave one of them out")
        elif not (self._open(folder) if imported else self._declare()):
            return None
        self.nodes = replace(self.nodes, names=self._draft.nodes)
        self._select()
        self._set_nodes()
        self._set_links(imported)
        if needs_servers and imported:
            self._assume_servers()
        try:
            network = self._draft.network(self._node_defaults, self._link_defaults)
        except ValueError as error:
            defaults = (self._fields.get(key) for key in ("node_defaults", "link_defaults"))
            blamed = [d for d in defaults if d and {"mtbf", "switch_mtbf"} & d.keys()]
            for section in blamed:
                reliable(section, self._problems)
            if not blamed or not self._problems:
                self._problems.add(*self._fields.at("from"), str(error))
            return None
        regions = self._fields.get("regions", {})
        return replace(
            network, regions={name: self._region(name, regions[name], network) for name in regions}
        )

    def discovery(self) -> Discovery | None:
        """The figures for a network that is not declared. None if they cannot be read."""
        problems = self._problems
        defaults = reliable(self._fields.get("node_defaults", Fields(0, "")), problems)
        base = {"cpu": _ASSUMED_CPU} | {key: self._node_defaults[key] for key in defaults}
        entries = self._fields.get("nodes", {})
        try:
            link = reliable(self._fields.get("link_defaults", Fields(0, "")), problems)
            nodes = {
                name: Node(name, **with_availability(layered(base, self._own_values(fields, {}))))
                for name, fields in entries.items()
            }
            return Discovery(
                Node("", **with_availability(base)), Link("", "", **with_availability(link)), nodes
            )
        except ValueError as error:
            if not problems.any_in("topology"):
                problems.add(self._fields.line, "topology", str(error))
            return None

    def _open(self, folder: Path) -> bool:
        if "from" not in self._fields:
            return False
        try:
            self._draft = read_source(self._fields["from"].strip(), folder, run_scripts=False)
        except InputError as error:
            self._problems.add(*self._fields.at("from"), str(error))
            return False
        return True

    def _declare(self) -> bool:
        nodes = self._fields.get("nodes")
        if nodes is None and "nodes" in self._fields.lines:
            return False
        if nodes is None or not 0 < len(nodes.lines) <= MAX_NODES:
            message = f"give `from`, such as `from: nsfnet`, or `links` and 1 to {MAX_NODES} `nodes`"
            self._problems.add(self._fields.line, "topology", message)
            return False
        self._draft = Draft({name: {} for name in nodes.lines})
        return True

    def _select(self) -> None:
        if "only" not in self._fields:
            return
        draft = self._draft
        kept = {entry.name for entry in self._fields["only"] if self.nodes.has(entry, "topology.only")}
        if not self._fields["only"]:
            self._problems.add(*self._fields.at("only"), "it lists no nodes; name some, or remove it")
        if not kept:
            return
        draft.notes.append(f"only {len(kept)} of {some(len(draft.nodes), 'node')} are used")
        draft.nodes = {name: values for name, values in draft.nodes.items() if name in kept}
        draft.links = [link for link in draft.links if link.a in kept and link.b in kept]
        self.nodes = Declared("node (among those in `only`)", draft.nodes, self._problems)

    def _node_values(self, fields: Mapping[str, Any], where: str) -> dict[str, Any]:
        values = dict(fields)
        if "functions" in values:
            known = [
                entry.name
                for entry in values["functions"]
                if self._functions.has(entry, f"{where}.functions")
            ]
            values["functions"] = tuple(known)
        if "resources" in values:
            values["resources"] = resources(values["resources"], self._problems)
        return values | {key: tuple(values[key]) for key in ("position", "hosts") if key in values}

    def _set_nodes(self) -> None:
        nodes = self._draft.nodes
        for name, fields in self._fields.get("nodes", {}).items():
            if self.nodes.has(Written(name, fields.line), "topology.nodes"):
                nodes[name] = layered(nodes[name], self._own_values(fields, nodes[name]))

    def _own_values(self, fields: Fields, stated: Mapping[str, Any]) -> dict[str, Any]:
        own = self._node_values(reliable(fields, self._problems, self._node_defaults, stated), fields.where)
        if "resources" in own:
            own["resources"] = self._node_defaults.get("resources", {}) | own["resources"]
        return own

    def _ends(self, fields: Fields) -> tuple[str, str] | None:
        ends = [
            entry.name
            for entry in fields.get("between", ())
            if self.nodes.has(entry, f"{fields.where}.between")
        ]
        if len(ends) == 2 and ends[0] == ends[1]:
            self._problems.add(*fields.at("between"), f"both ends are {ends[0]}; name two different nodes")
            return None
        return (ends[0], ends[1]) if len(ends) == 2 else None

    def _set_links(self, imported: bool) -> None:
        joining: dict[frozenset[str], list[DraftLink]] = {}
        for link in self._draft.links:
            joining.setdefault(frozenset((link.a, link.b)), []).append(link)
        in_source = set(joining)
        entries: list[Fields] = self._fields.get("links", [])
        for fields in entries:
            if not (ends := self._ends(fields)):
                continue
            parallel = joining.setdefault(frozenset(ends), [])
            number = fields.get("number")
            if number is None and frozenset(ends) in in_source:
                chosen = parallel
            elif number is None or number == len(parallel) + 1:
                chosen = [DraftLink(*ends)]
                parallel += chosen
                self._draft.links += chosen
                if imported:
                    self._draft.notes.append(
                        f"a link between {ends[0]} and {ends[1]} is added by the scenario"
                    )
            elif not (chosen := parallel[number - 1 : number]):
                message = (
                    f"they have {some(len(parallel), 'link')}; a further one is number {len(parallel) + 1}"
                )
                self._problems.add(*fields.at("number"), message)
            for link in chosen:
                own = reliable(fields, self._problems, self._link_defaults, link.values)
                link.values = layered(link.values, {k: own[k] for k in own if k not in ("between", "number")})

    def _assume_servers(self) -> None:
        """Files and names rarely say where the servers are, and with none nothing could be placed."""
        stated = (values.get("cpu") for values in self._draft.nodes.values())
        if "cpu" not in self._node_defaults and not any(stated):
            self._node_defaults["cpu"] = _ASSUMED_CPU
            self._draft.notes.append(f"no cpu is given: a server with {_ASSUMED_CPU} cores at each node")

    def _region(self, name: str, fields: Fields, network: Network) -> Region:
        links: dict[str, float] = {}
        nodes: dict[str, float] = {}

        def add(found: dict[str, float], element: str, entry: Fields) -> None:
            if element in found:
                self._problems.add(entry.line, entry.where, f"{element} is listed twice; keep one")
            found[element] = entry.get("fails", 1.0)

        entries: list[Fields] = fields.get("links", [])
        for entry in entries:
            if ends := self._ends(entry):
                parallel = network.between(*ends)
                chosen = [link for link in parallel if entry.get("number", link.number) == link.number]
                if not chosen:
                    near = ", ".join(link.name for link in (parallel or network.adjacent[ends[0]])[:10])
                    message = f"no such link between {ends[0]} and {ends[1]}; {ends[0]} has {near or 'none'}"
                    self._problems.add(*entry.at("between"), message)
                for link in chosen:
                    add(links, link.name, entry)
        for entry in fields.get("nodes", ()):
            if self.nodes.has(entry.get("node"), entry.where):
                add(nodes, entry["node"].name, entry)
        return Region(name, fields.get("probability", 0.0), links, nodes)
