"""SNDlib networks, native and XML. Costs are not read."""

from __future__ import annotations

import re
from collections.abc import Iterable

from topologies import quantities
from topologies.draft import Draft
from topologies.readers.builder import Builder
from topologies.readers.xml_tree import Element

__all__ = ["looks_geographic", "read_sndlib_native", "read_sndlib_xml"]

_SECTION = re.compile(r"(META|NODES|LINKS|DEMANDS|ADMISSIBLE_PATHS)\s*\(\s*(\)?)", re.I)
_NODE = re.compile(r"([^\s()]+)(?:\s*\(\s*([^\s()]+)\s+([^\s()]+)\s*\))?")
_LINK = re.compile(r"[^\s()]+\s*\(\s*([^\s()]+)\s+([^\s()]+)\s*\)([^()]*)(?:\(([^()]*)\))?")
_DEMAND = re.compile(r"[^\s()]+\s*\(\s*([^\s()]+)\s+([^\s()]+)\s*\)\s*\S+\s+(\S+)")
_UNITS = {"BITSPERSEC": "bit/s", "KBITPERSEC": "kbit/s", "MBITPERSEC": "Mbit/s", "GBITPERSEC": "Gbit/s"}


def looks_geographic(builder: Builder) -> bool:
    """Guess what the coordinates are. Pixels are raw numbers, and longitudes and latitudes are not."""
    positions = [node.values["position"] for node in builder.nodes.values() if "position" in node.values]
    return not all(value.is_integer() for position in positions for value in position)


class _Reader(Builder):
    """A builder that knows the file's unit of capacity."""

    unit = ""

    def take_metadata(self, unit: str, origin: str, geographic: bool) -> None:
        self.unit = _UNITS.get(unit.strip().upper(), "")
        # Brain calls its coordinates geographical, and admits in its origin that they were made up.
        invented = re.search(r"coordinates[^,.;]{0,40}arbitrar", origin, re.I)
        self.take_positions_as_geographic(geographic and not invented)

    def link_with_modules(self, a: str, b: str, installed: str, modules: Iterable[str], line: int) -> None:
        link = self.link(a, b, {}, line)
        try:
            sizes = [
                quantities.bandwidth(f"{size} {self.unit}") if quantities.amount(size) else 0
                for size in (installed or "0", *modules)
            ]
        except ValueError as error:
            raise self.error(line, f"capacity: {error}") from None
        if sizes[0]:
            link.values["bandwidth"] = sizes[0]
        link.module = max(sizes)
        if link.module and not self.unit and not self.notes:
            self.notes.append("capacities without a known unit: Mbit/s")


def read_sndlib_native(text: str, source: str) -> Draft:
    reader = _Reader(source)
    sections = _sections(text, reader)
    for line, entry in sections.get("NODES", []):
        if not (node := _NODE.fullmatch(entry)):
            raise reader.error(line, "expected a node: NAME ( LONGITUDE LATITUDE )")
        reader.node(node[1], {"x": node[2], "y": node[3]}, line)
    pairs = (entry.partition("=") for _, entry in sections.get("META", []))
    meta = {key.strip().lower(): value for key, _, value in pairs}
    reader.take_metadata(meta.get("unit", ""), meta.get("origin", ""), looks_geographic(reader))
    for line, entry in sections.get("LINKS", []):
        if not (link := _LINK.fullmatch(entry)):
            raise reader.error(line, "expected a link: NAME ( SOURCE TARGET ) CAPACITY COSTS ( MODULES )")
        reader.link_with_modules(
            link[1], link[2], next(iter(link[3].split()), ""), (link[4] or "").split()[::2], line
        )
    for _, entry in sections.get("DEMANDS", []):
        demand = _DEMAND.match(entry)
        reader.demand(*(demand.groups() if demand else ("", "", "")))
    reader.unused.append(
        "not used: costs" + (", admissible paths" if sections.get("ADMISSIBLE_PATHS") else "")
    )
    return reader.finish(directed=None)


def _sections(text: str, reader: _Reader) -> dict[str, list[tuple[int, str]]]:
    sections: dict[str, list[tuple[int, str]]] = {}
    inside, opened = None, 0
    for line, raw in enumerate(text.split("\n"), 1):
        entry = raw.partition("#")[0].strip()
        if start := _SECTION.fullmatch(entry):
            sections.setdefault(start[1].upper(), [])
            inside, opened = None if start[2] else start[1].upper(), line
        elif entry == ")":
            inside = None
        elif entry and inside:
            sections[inside].append((line, entry))
    if inside in ("NODES", "LINKS"):
        raise reader.error(opened, f"the {inside} section is never closed; is the file cut short?")
    if "LINKS" not in sections:
        raise reader.error(
            1, "there is no LINKS section; expected an SNDlib network, not a model or solution"
        )
    return sections


def read_sndlib_xml(root: Element, source: str) -> Draft:
    reader = _Reader(source)
    for node in root.all("node"):
        if not node.attributes.get("id"):
            raise reader.error(node.line, "this <node> has no id")
        reader.node(node.attributes["id"], {"x": node.text_of("x"), "y": node.text_of("y")}, node.line)
    kind = next((nodes.attributes.get("coordinatestype", "").lower() for nodes in root.all("nodes")), "")
    geographic = kind == "geographical" if kind else looks_geographic(reader)
    reader.take_metadata(root.text_of("unit"), root.text_of("origin"), geographic)
    for link in (link for links in root.all("links") for link in links.all("link")):
        installed = next((module.text_of("capacity") for module in link.all("preinstalledmodule")), "")
        modules = [module.text_of("capacity") for module in link.all("addmodule")]
        reader.link_with_modules(
            link.text_of("source"), link.text_of("target"), installed, modules, link.line
        )
    for demand in root.all("demand"):
        reader.demand(demand.text_of("source"), demand.text_of("target"), demand.text_of("demandvalue"))
    stated = {"costs": ("cost", "routingcost", "setupcost"), "admissible paths": ("admissiblepath",)}
    if unused := [name for name, tags in stated.items() if any(any(root.all(tag)) for tag in tags)]:
        reader.unused.append(f"not used: {', '.join(unused)}")
    return reader.finish(directed=None)
