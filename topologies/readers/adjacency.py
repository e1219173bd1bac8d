"""Adjacency lists, and NetworkX's edge lists, whose lines end in a Python dictionary."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator
from typing import Any

from topologies.draft import Draft
from topologies.hints import quoted
from topologies.readers.builder import Builder
from topologies.readers.rows import Row
from topologies.text import numbered_lines, tidy_name

__all__ = ["read_adjacency", "read_with_dictionaries"]

# NetworkX writes the nodes of its grids as (0, 1), although it separates names with spaces.
_NAME = re.compile(r"\([^()]*\)|[^\s,;|]+")
_SPACES = "names with spaces cannot be told apart here; write the graph as GraphML, or with delimiter=','"


def read_with_dictionaries(text: str, source: str) -> Draft:
    """Read what NetworkX's `write_edgelist` and `write_multiline_adjlist` write."""
    builder = Builder(source)
    lines = numbered_lines(text)
    if "{" in next(numbered_lines(text))[1]:
        _read_edges(lines, builder)
    else:
        _read_blocks(lines, builder)
    return builder.finish(builder.has_opposites(any_pair=True))


def _read_edges(lines: Iterator[tuple[int, str]], builder: Builder) -> None:
    bare = True
    for line, entry in lines:
        ends, attributes = _split(entry, line, builder)
        names = _NAME.findall(ends)
        if "(" not in ends and (separator := re.search(r"[\t,;|]", ends)):
            names = ends.split(separator[0])
        if len(names) != 2:
            raise builder.error(
                line, f"expected two nodes before the attributes, not {quoted(ends)}; {_SPACES}"
            )
        builder.link_with_ends(_name(names[0]), _name(names[1]), attributes, line)
        bare &= not attributes
    if bare:
        builder.notes.append("no header: the columns are source, target")


def _read_blocks(lines: Iterator[tuple[int, str]], builder: Builder) -> None:
    """Each block is a node and its number of neighbours, then a line for each neighbour."""
    for line, entry in lines:
        if not (head := re.fullmatch(r"(.*\S)[\s,;|]([0-9]{1,9})", entry)):
            raise builder.error(line, "expected a node and its number of neighbours, as in NetworkX's lists")
        builder.node(node := _name(head[1].rstrip()), {}, line)
        for _ in range(int(head[2])):
            if not (neighbour := next(lines, None)):
                raise builder.error(line, f"fewer than {head[2]} neighbours follow; is the file cut short?")
            name, attributes = _split(neighbour[1], neighbour[0], builder)
            builder.link(node, _name(name), attributes, neighbour[0])


def _split(entry: str, line: int, builder: Builder) -> tuple[str, dict[str, Any]]:
    names, brace, rest = entry.partition("{")
    literal = re.sub(r"\b(?:np|numpy)\.\w+\(([^()]*)\)", r"\1", brace + rest)  # np.float64(2.5)
    literal = re.sub(r"(?<=: )-?(?:inf|nan)\b", "None", literal)
    try:
        attributes = ast.literal_eval(literal) if literal not in ("", "{}") else {}
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        attributes = None
    if not isinstance(attributes, dict):
        raise builder.error(line, f"{quoted(brace + rest)} is not a dictionary such as {{'bw': 10}}")
    return names.rstrip(" \t,;|"), {str(key): value for key, value in attributes.items()}


def _name(text: str) -> str:
    if text.startswith("(") and text.endswith(")"):
        return tidy_name([part.strip(" '") for part in text[1:-1].split(",")])
    return tidy_name(text)


def read_adjacency(rows: list[Row], separator: str, builder: Builder, suffix: str) -> Draft | None:
    """Read rows of a node and its neighbours. Return None if the file is not clearly such a list."""
    data = [row for row in rows if not row.comment]
    by_networkx = any(row.comment and " ".join(row.cells).startswith("GMT ") for row in rows[:3])
    colons = bool(data) and all(re.match(r"[^\s:]+ ?:(\s|$)", " ".join(row.cells[:2])) for row in data)
    if colons:
        data = [Row(line, _NAME.findall(" ".join(cells).replace(":", " ", 1))) for line, cells, _ in data]
    elif any(row.cells[0].startswith("(") for row in data[:1]):
        data = [Row(line, list(map(_name, _NAME.findall(separator.join(cells))))) for line, cells, _ in data]
    if not (by_networkx or suffix == ".adjlist" or _looks_like_adjacency(data, colons)):
        return None
    for line, cells, _ in data:
        if by_networkx and tidy_name(cells[0]) in builder.nodes:
            raise builder.error(line, _SPACES)
        if tidy_name(cells[0]) not in builder.nodes:
            builder.node(tidy_name(cells[0]), {}, line)
    for line, cells, _ in data:
        for neighbour in map(tidy_name, filter(None, cells[1:])):
            if by_networkx and neighbour not in builder.nodes:  # NetworkX gives every node a line
                raise builder.error(line, f"{quoted(neighbour)} has no line of its own; {_SPACES}")
            builder.link_with_ends(tidy_name(cells[0]), neighbour, {}, line)
    builder.notes.append("an adjacency list: each row is a node and its neighbours")
    return builder.finish(builder.has_opposites(any_pair=True))


def _looks_like_adjacency(data: list[Row], colons: bool) -> bool:
    """In an adjacency list every neighbour has a row of its own, and the rows cannot be plain links."""
    neighbours = {row.cells[0]: set(row.cells[1:]) for row in data}
    if len(neighbours) < max(3, len(data)) or len(data[0].cells) < 2:
        return False
    if not all(others <= neighbours.keys() and node not in others for node, others in neighbours.items()):
        return False
    mutual = all(node in neighbours[other] for node, others in neighbours.items() for other in others)
    return colons or not all(neighbours.values()) or (mutual and any(len(row.cells) > 2 for row in data))
