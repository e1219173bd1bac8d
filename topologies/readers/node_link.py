"""NetworkX graphs, in memory or as node-link JSON, which is also how topohub keeps its networks."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from topologies.draft import Draft, great_circle
from topologies.readers.builder import Builder, lowered, mapping, point
from topologies.readers.sndlib import looks_geographic
from topologies.text import tidy_name

__all__ = ["objects", "read_graph", "read_node_link"]


def objects(document: Mapping[str, Any], key: str, builder: Builder) -> list[dict[str, Any]]:
    """The list of JSON objects under `key`."""
    entries = document.get(key) or []
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise builder.error(f'"{key}"', "expected a list of objects")
    return entries


def read_node_link(document: Mapping[str, Any], source: str) -> Draft:
    builder = Builder(source)
    document = lowered(document)
    builder.ignore("graph", document.keys() - {"nodes", "links", "edges", "graph"})
    for index, node in enumerate(objects(document, "nodes", builder)):
        known = lowered(node)
        key = next((known[name] for name in ("id", "name", "label") if name in known), index)
        builder.node(tidy_name(key), _with_x_and_y(node), f"nodes[{index}]")
    section = "links" if document.get("links") else "edges"
    links = objects(document, section, builder)
    ends = []
    for index, link in enumerate(map(lowered, links)):
        a, b = link.get("source", link.get("from")), link.get("target", link.get("to"))
        if a is None or b is None:
            raise builder.error(f"{section}[{index}]", "a link needs a source and a target")
        ends.append((tidy_name(a), tidy_name(b)))
    # D3 and NetworkX 1 refer to nodes by their place in the list.
    by_place = {str(index): str(key) for index, key in enumerate(builder.nodes)}
    used = {end for pair in ends for end in pair}
    if used <= by_place.keys() and not any(key.isdigit() for key in by_place.values()):
        ends = [(by_place[a], by_place[b]) for a, b in ends]
    for index, (link, (a, b)) in enumerate(zip(links, ends, strict=True)):
        builder.link(a, b, link, f"{section}[{index}]")
    graph = mapping(document.get("graph"))
    builder.ignore("graph", graph)
    for origin, targets in mapping(graph.get("demands")).items():
        for target, value in mapping(targets).items():
            builder.demand(str(origin), str(target), value)
    _classify_positions(builder, graph, [(*pair, link) for pair, link in zip(ends, links, strict=True)])
    return builder.finish(str(document.get("directed")).lower() in ("true", "1"))


def read_graph(graph: Any) -> Draft:
    builder = Builder("the graph")
    for key, attributes in graph.nodes(data=True):
        builder.node(key, _with_x_and_y(attributes), f"node {key!r}", label=key)
    for a, b, attributes in graph.edges(data=True):
        builder.link(a, b, {str(key): value for key, value in attributes.items()}, f"edge {a!r} to {b!r}")
    _classify_positions(builder, graph.graph, list(graph.edges(data=True)))
    return builder.finish(graph.is_directed())


def _with_x_and_y(attributes: Mapping[Any, Any]) -> dict[str, Any]:
    """Return the attributes, with `pos` split into x and y."""
    found = {str(key): value for key, value in attributes.items()}
    known = lowered(found)
    try:
        x, y = known.get("pos", known.get("position", ()))
    except (TypeError, ValueError):
        return found
    return {"x": x, "y": y, **found}


def _classify_positions(
    builder: Builder, about: Mapping[str, Any], links: list[tuple[Any, Any, Mapping[str, Any]]]
) -> None:
    """`pos` is usually for drawing. It is geographic if it agrees with the links' `dist`."""

    def agrees(a: Any, b: Any, attributes: Mapping[str, Any]) -> bool:
        ends = [builder.nodes[end].values.get("position") if end in builder.nodes else None for end in (a, b)]
        stated = point(attributes.get("dist"), 0)
        if not (stated and ends[0] and ends[1]):
            return False
        return math.isclose(stated[0], great_circle(ends[0], ends[1]), rel_tol=0.05, abs_tol=3)

    invented = about.get("name") == "brain"  # SNDlib's own file says so; topohub's copy does not
    agreed = sum(agrees(*link) for link in links) > 0.9 * len(links)
    builder.take_positions_as_geographic(agreed and not invented and looks_geographic(builder))
