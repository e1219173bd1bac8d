"""The files of two topology generators: BRITE, and GT-ITM after `sgb2alt`."""

from __future__ import annotations

import re

from topologies.draft import Draft
from topologies.readers.builder import Builder, point
from topologies.text import numbered_lines

__all__ = ["read_brite", "read_gtitm"]

_Table = list[tuple[int, list[str]]]


def _tables(
    text: str, builder: Builder, *, nodes: tuple[str, int], links: tuple[str, int]
) -> tuple[_Table, _Table]:
    """The rows under two titles. Each title comes with the least number of columns in its rows."""
    tables: dict[str, _Table] = {nodes[0]: [], links[0]: []}
    title = ""
    for line, entry in numbered_lines(text):
        if start := re.match(rf"({nodes[0]}|{links[0]})\s*[:(]", entry, re.I):
            title = start[1].lower()
        elif title:
            cells, least = entry.split(), dict((nodes, links))[title]
            if len(cells) < least:
                raise builder.error(line, f"{len(cells)} columns, but a row of {title} has at least {least}")
            tables[title].append((line, cells))
    return tables[nodes[0]], tables[links[0]]


def read_brite(text: str, source: str) -> Draft:
    builder = Builder(source)
    nodes, links = _tables(text, builder, nodes=("nodes", 3), links=("edges", 6))
    counts = re.search(r"Topology:\s*\(\s*(\d{1,9})\s*Nodes,\s*(\d{1,9})\s*Edges", text, re.I)
    if counts and (int(counts[1]), int(counts[2])) != (len(nodes), len(links)):
        found = f"{len(nodes)} and {len(links)} follow; is the file cut short?"
        raise builder.error(1, f"BRITE announces {counts[1]} nodes and {counts[2]} edges, but {found}")
    for line, (key, x, y, *_) in nodes:
        builder.node(key, {"x": x, "y": y}, line)
    for line, (_, a, b, _, delay, bandwidth, *_) in links:
        stated = {"delay_ms": delay, "bandwidth_mbps": bandwidth}
        # BRITE writes -1 for a value that its model does not have, such as the delay between two ASes.
        builder.link(a, b, {key: value for key, value in stated.items() if point(value, 0) != (-1, 0)}, line)
    builder.notes.append("BRITE states no units: bandwidth in Mbit/s, and delay in ms")
    builder.unused.append("not used: lengths, degrees, AS numbers, and the types of nodes and edges")
    return builder.finish(any(cells[-1].upper() == "D" for _, cells in links))


def read_gtitm(text: str, source: str) -> Draft:
    builder = Builder(source)
    nodes, links = _tables(text, builder, nodes=("vertices", 2), links=("edges", 2))
    # The file counts each edge twice, once for each direction.
    counts = re.search(r"GRAPH.*\s+(\d{1,9})\s+(\d{1,9})\s", text, re.I)
    if counts and (int(counts[1]) != len(nodes) or int(counts[2]) not in (len(links), 2 * len(links))):
        found = f"{len(nodes)} vertices and {len(links)} edges follow; is the file cut short?"
        raise builder.error(1, f"GT-ITM announces {counts[1]} vertices and {counts[2]} arcs, but {found}")
    for line, (key, _, *place) in nodes:
        builder.node(key, dict(zip("xy", place, strict=False)), line)
    for line, (a, b, *_) in links:
        builder.link(a, b, {}, line)
    builder.unused.append("not used: GT-ITM's names of vertices, and its lengths, which have no unit")
    return builder.finish(directed=None)
