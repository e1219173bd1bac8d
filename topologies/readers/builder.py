"""Turns the nodes and links that a reader finds into a draft.

Repeated labels become `Paris`, `Paris-2` and so on, in the file's order, and a Zoo junction labelled `None`
becomes `junction-ID`. One-way links with no opposite become two-way. In an edge list `a b` and `b a` are one
link; they are parallel only if at most half of the rows have an opposite, and no such pair has equal values.
In SNDlib they are one link if every link has its opposite.

Only geographic coordinates give delays. Attributes named longitude and latitude are geographic. So are
SNDlib's coordinates, unless they are pixels or made up, and a `pos` that agrees with the links' `dist`.
"""

from __future__ import annotations

import math
from collections import Counter, deque
from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from topologies import quantities
from topologies.draft import MAX_LINKS, MAX_NODES, Draft, DraftLink, Position, listed, some
from topologies.errors import InputError
from topologies.hints import hint, quoted
from topologies.readers.attributes import read_attributes
from topologies.text import MAX_NAME, tidy_name

__all__ = ["Builder", "lowered", "mapping", "on_earth", "point"]

_DEFAULT_UNITS = {"bandwidth": "Mbit/s", "delay": "ms", "length": "km", "mtbf": "hours", "mttr": "hours"}
# These attributes identify or place an element, so they are never listed as not used.
_STRUCTURE = {
    "node": {"id", "label", "name", "x", "y", "pos", "position", "hyperedge"}
    | {"longitude", "lon", "lng", "long", "latitude", "lat"},
    "link": {"id", "key", "networkx_key", "source", "target", "from", "to"},
    "graph": {"directed", "multigraph", "demands"},
}


def lowered(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    return {str(key).strip().lower(): value for key, value in attributes.items()}


def mapping(value: object) -> dict[str, Any]:
    """Return the value if it is a mapping, and otherwise an empty one."""
    return value if isinstance(value, dict) else {}


def point(x: object, y: object) -> Position | None:
    """Two coordinates, if both are numbers."""
    try:
        found = float(str(x).replace(",", ".")), float(str(y).replace(",", "."))
    except ValueError:
        return None
    return found if all(map(math.isfinite, found)) else None


def on_earth(position: Position) -> bool:
    return abs(position[0]) <= 180 and abs(position[1]) <= 90


@dataclass
class _Node:
    """A node before it gets its final name."""

    label: str
    values: dict[str, Any]
    geographic: bool


class Builder:
    """Collects nodes and links in any order. A place is a line number, or words that say where."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.notes: list[str] = []
        self.unused: list[str] = []
        self.nodes: dict[Hashable, _Node] = {}
        self._links: list[tuple[Hashable, Hashable, DraftLink, int | str]] = []
        self._demands: list[tuple[Hashable, Hashable, object]] = []
        self._unitless: set[str] = set()
        self._guessed: dict[str, str] = {}
        self._ignored: dict[str, set[str]] = {kind: set() for kind in _STRUCTURE}
        self._junctions = 0

    def error(self, place: int | str, message: str) -> InputError:
        return InputError(f"{self.source}:{'' if isinstance(place, int) else ' '}{place}: {message}")

    def node(
        self, key: Hashable, attributes: Mapping[str, Any], place: int | str, label: object = None
    ) -> dict[str, Any]:
        """Add a node, named by `label`, else by its attributes, else by its key. Returns its values."""
        if key in self.nodes:
            raise self.error(place, f"a second node has the id {quoted(key)}; give each its own")
        if len(self.nodes) >= MAX_NODES:
            raise self.error(place, f"more than the limit of {MAX_NODES} nodes")
        known = lowered(attributes)
        if label is None and str(known.get("hyperedge")) == "1":
            self._junctions += 1
            if known.get("label") in (None, "", "None"):
                label = f"junction-{key}"
        labels = (label, known.get("label"), known.get("name"), key, "node")
        name = next(filter(None, (tidy_name(text) for text in labels if text is not None)))
        values = self._read("node", attributes, place)
        longitude = next((known[k] for k in ("longitude", "lon", "lng", "long") if k in known), None)
        site = point(longitude, known.get("latitude", known.get("lat")))
        site = site if site and on_earth(site) else None
        if position := site or point(known.get("x"), known.get("y")):
            values["position"] = position
        self.nodes[key] = _Node(name[:MAX_NAME], values, site is not None)
        return values

    def link(self, a: Hashable, b: Hashable, attributes: Mapping[str, Any], place: int | str) -> DraftLink:
        if len(self._links) >= MAX_LINKS:
            raise self.error(place, f"more than the limit of {MAX_LINKS} links")
        # The Topology Zoo splits a speed over three attributes. They may hold words, such as "varies".
        zoo = {key: value for key, value in lowered(attributes).items() if key.startswith("linkspeed")}
        if "linkspeedraw" in zoo or "linkspeedunits" in zoo or "LinkLabel" in attributes:
            attributes = {key: value for key, value in attributes.items() if key.lower() not in zoo}
        values = self._read("link", attributes, place)
        if zoo:
            split = f"{zoo.get('linkspeed')} {zoo.get('linkspeedunits')}"
            for speed in (f"{zoo.get('linkspeedraw')} bit/s", split):
                with suppress(ValueError):
                    values.setdefault("bandwidth", quantities.bandwidth(speed))
        link = DraftLink("", "", values, km=values.pop("length", None))
        self._links.append((a, b, link, place))
        return link

    def link_with_ends(self, a: str, b: str, attributes: Mapping[str, Any], place: int | str) -> None:
        """Add a link, and each end that is not a node yet."""
        for end in (a, b):
            if end not in self.nodes:
                self.node(end, {}, place)
        self.link(a, b, attributes, place)

    def ignore(self, kind: str, names: Iterable[str]) -> None:
        """List attributes of a "node", a "link" or the "graph" as not used."""
        self._ignored[kind].update(names)

    def has_opposites(self, *, any_pair: bool = False) -> bool:
        """Guess whether the file gives each direction of a link its own row.

        `a b` and `b a` could also be two parallel links. That reading would invent protection, so it is
        chosen only if such pairs are few and their values differ.
        """
        values = {(a, b): (link.values, link.km) for a, b, link, _ in self._links if a != b}
        alike = [stated == values[b, a] for (a, b), stated in values.items() if (b, a) in values]
        return bool(alike) and (any_pair or any(alike) or 2 * len(alike) > len(values))

    def demand(self, source: Hashable, target: Hashable, value: object) -> None:
        self._demands.append((source, target, value))

    def _named_demands(self, names: Mapping[Hashable, str]) -> dict[tuple[str, str], float]:
        """A broken demand is left out, since most users want only the network."""
        demands: dict[tuple[str, str], float] = {}
        broken = 0
        for source, target, value in self._demands:
            amount = point(value, 0)
            if source in names and target in names and amount and amount[0] >= 0:
                pair = names[source], names[target]
                demands[pair] = demands.get(pair, 0) + amount[0]
            else:
                broken += 1
        if demands:
            self.unused.append(f"{some(len(demands), 'demand')}: used only by experiments")
        if broken:
            self.unused.append(f"not used: {some(broken, 'demand')} without two known nodes and a value")
        return demands

    def _read(self, kind: str, attributes: Mapping[str, Any], place: int | str) -> dict[str, Any]:
        try:
            values, unitless, unused, guessed = read_attributes(kind, attributes)
        except ValueError as error:
            raise self.error(place, str(error)) from None
        if "availability" in values:  # a table often lists it beside the MTBF that it came from
            values.pop("mtbf", None)
        self._unitless |= unitless
        self._guessed |= guessed
        self.ignore(kind, unused)
        return values

    def take_positions_as_geographic(self, geographic: bool) -> None:
        """Take x and y as longitude and latitude, if `geographic` is set and all of them are in range."""
        placed = [node for node in self.nodes.values() if "position" in node.values and not node.geographic]
        if geographic and all(on_earth(node.values["position"]) for node in placed):
            for node in placed:
                node.geographic = True

    def finish(self, directed: bool | None = False, *, expect_links: bool = True) -> Draft:
        """Return the draft. If `directed` is None, links count as one-way only if each has its opposite."""
        if not self.nodes:
            raise InputError(f"{self.source}: there are no nodes in it")
        names = self._names()
        for a, b, link, place in self._links:
            for end in (a, b):
                if end not in names:
                    advice = hint(str(end), [str(key) for key in names])
                    raise self.error(place, f"a link ends at {quoted(end)}, which is not a node{advice}")
            link.a, link.b = names[a], names[b]
        links = [link for _, _, link, _ in self._links if link.a != link.b]
        if loops := len(self._links) - len(links):
            self.notes.append(f"{some(loops, 'self-loop')} dropped")
        if expect_links and not links and len(names) > 1:
            self.notes.append("it has no links; is it a traffic matrix, or a list of nodes?")
        ways = Counter((link.a, link.b) for link in links)
        if links and (directed or (directed is None and all(ways[b, a] == n for (a, b), n in ways.items()))):
            links = self._pair_up(links)
        if parallel := len(links) - len({frozenset((link.a, link.b)) for link in links}):
            self.notes.append(f"{some(parallel, 'parallel link')} kept, and taken to fail independently")
        if self._junctions:
            self.notes.append(
                f"{some(self._junctions, 'junction')} (where lines meet on the map) kept as switches"
            )
        self.notes += [
            f"{key} without a unit: {unit}" for key, unit in _DEFAULT_UNITS.items() if key in self._unitless
        ]
        self.notes += [f"{name} is taken as {field}" for name, field in self._guessed.items()]
        for kind, ignored in self._ignored.items():
            if unused := sorted(tidy_name(name) for name in ignored if name.lower() not in _STRUCTURE[kind]):
                self.unused.append(f"{kind} attributes not used: {listed(unused, 40)}")
        nodes = {names[key]: node.values for key, node in self.nodes.items()}
        demands = self._named_demands(names)
        return Draft(nodes, links, self._locate(names), self.notes, unused=self.unused, demands=demands)

    def _names(self) -> dict[Hashable, str]:
        taken = {node.label for node in self.nodes.values()}
        last: dict[str, int] = {}
        names, renamed = {}, []
        for key, node in self.nodes.items():
            name = node.label
            if name in last:
                while name in taken:
                    last[node.label] += 1
                    name = f"{node.label[: MAX_NAME - 6]}-{last[node.label]}"
                taken.add(name)
                renamed.append(name)
            last.setdefault(node.label, 1)
            names[key] = name
        if renamed:
            self.notes.append(f"{some(len(renamed), 'repeated label')} numbered: {listed(renamed)}")
        return names

    def _locate(self, names: Mapping[Hashable, str]) -> dict[str, Position]:
        located = {names[key]: node.values["position"] for key, node in self.nodes.items() if node.geographic}
        if located and len(located) < len(names):
            self.notes.append(
                f"no coordinates for {len(names) - len(located)} of {len(names)} nodes: all kept"
            )
            for node in self.nodes.values():
                if not node.geographic:  # a drawing's position would not fit on the map
                    node.values.pop("position", None)
        elif not located and any("position" in node.values for node in self.nodes.values()):
            self.notes.append("coordinates are not geographic: used only for drawing")
        return located

    def _pair_up(self, links: list[DraftLink]) -> list[DraftLink]:
        waiting: dict[tuple[str, str], deque[DraftLink]] = {}
        kept = []
        unequal = 0
        for link in links:
            if not waiting.get((link.b, link.a)):
                waiting.setdefault((link.a, link.b), deque()).append(link)
                kept.append(link)
                continue
            first = waiting[link.b, link.a].popleft()
            unequal += first.values != link.values
            for key, value in link.values.items():
                worse = max if key in ("delay", "mttr") else min
                first.values[key] = worse(value, first.values.get(key, value))
        pairs = len(links) - len(kept)
        if pairs:
            self.notes.append(f"{2 * pairs} one-way links paired into {some(pairs, 'two-way link')}")
        if unequal:
            self.notes.append(f"the directions of {some(unequal, 'link')} differ: the worse value for both")
        if len(kept) > pairs:
            self.notes.append(f"{some(len(kept) - pairs, 'one-way link')} taken as two-way")
        return kept
