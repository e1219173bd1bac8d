"""Pajek's `.net` files."""

from __future__ import annotations

import re

from topologies.draft import MAX_NODES, Draft
from topologies.hints import quoted
from topologies.readers.builder import Builder
from topologies.text import numbered_lines

__all__ = ["read_pajek"]

_SECTIONS = ("network", "vertices", "edges", "arcs", "edgeslist", "arcslist")


def read_pajek(text: str, source: str) -> Draft:
    builder = Builder(source)
    section, announced = "", 0
    two_way = False
    for line, entry in numbered_lines(text, comment="%"):
        cells = [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', entry)]
        if entry.startswith("*"):
            section = cells[0][1:].lower()
            if section not in _SECTIONS:
                raise builder.error(
                    line, f"Pajek's {quoted(cells[0])} is not read; save it with *Edges or *Arcs"
                )
            if section == "vertices" and re.fullmatch("[0-9]{1,9}", "".join(cells[1:2])):
                announced = int(cells[1])
        elif section == "vertices":
            # The columns are number, label, x, y and shape. NetworkX adds pairs of name and value.
            attributes = dict(zip(("label", "x", "y"), cells[1:], strict=False)) | _pairs(cells[5:])
            builder.node(cells[0], attributes, line)
        elif section.endswith("list"):
            for neighbour in cells[1:]:
                builder.link(cells[0], neighbour, {}, line)
        elif section in ("edges", "arcs") and len(cells) >= 2:
            builder.link(cells[0], cells[1], _pairs(["weight", *cells[2:]]), line)
        else:
            raise builder.error(line, "expected a Pajek section such as *Vertices, or a link with two ends")
        two_way |= section.startswith("edges") and not entry.startswith("*")
    if len(builder.nodes) < announced:  # vertices without a label need no line
        for number in map(str, range(1, min(announced, MAX_NODES + 1) + 1)):
            if number not in builder.nodes:
                builder.node(number, {}, 1)
    # NetworkX writes 0 0 for a node that has no position.
    if all(node.values.get("position") == (0, 0) for node in builder.nodes.values()):
        for node in builder.nodes.values():
            del node.values["position"]
    return builder.finish(not two_way)


def _pairs(cells: list[str]) -> dict[str, str]:
    return dict(zip(cells[::2], cells[1::2], strict=False))
