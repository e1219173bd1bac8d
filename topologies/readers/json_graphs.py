"""JSON files. NetworkX's adjacency, Cytoscape and tree forms are turned into its node-link form."""

from __future__ import annotations

import json
from typing import Any

from topologies.draft import Draft
from topologies.errors import InputError
from topologies.readers.builder import Builder, lowered, mapping
from topologies.readers.miniedit import read_miniedit
from topologies.readers.node_link import objects, read_node_link
from topologies.text import MAX_DEPTH, tidy_name

__all__ = ["read_json"]


def read_json(text: str, source: str) -> Draft:
    document = lowered(mapping(_parse(text, source)))
    builder = Builder(source)
    if "adjacency" in document:
        document = _from_adjacency(document, builder)
    elif "elements" in document:
        document = _from_cytoscape(document, builder)
    elif "children" in document and "nodes" not in document:
        document = _from_tree(document, builder)
    if "nodes" in document:
        return read_node_link(document, source)
    if "switches" in document:
        return read_miniedit(document, source)
    raise InputError(f'{source}: expected an object with "nodes" (node-link JSON) or "switches" (MiniEdit)')


def _parse(text: str, source: str) -> object:
    too_deep = InputError(f"{source}: nested deeper than the limit of {MAX_DEPTH} levels")
    try:
        # Numbers stay text, as in the other formats, until it is known what they measure.
        document = json.loads(text, parse_int=str, parse_float=str, parse_constant=str)
    except json.JSONDecodeError as error:
        raise InputError(f"{source}:{error.lineno}: not valid JSON: {error.msg}") from None
    except RecursionError:
        raise too_deep from None
    level = [document] if isinstance(document, dict | list) else []
    for _ in range(MAX_DEPTH):
        contents = (parent.values() if isinstance(parent, dict) else parent for parent in level)
        level = [child for children in contents for child in children if isinstance(child, dict | list)]
    if level:
        raise too_deep
    return document


def _from_adjacency(document: dict[str, Any], builder: Builder) -> dict[str, Any]:
    keys = [tidy_name(lowered(node).get("id")) for node in objects(document, "nodes", builder)]
    lists = document.pop("adjacency")
    if not isinstance(lists, list) or len(lists) != len(keys):
        raise builder.error('"adjacency"', "expected one list of neighbours for each node")
    directed = str(document.get("directed")).lower() in ("true", "1")
    links = []
    for key, neighbours in zip(keys, lists, strict=True):
        for neighbour in map(lowered, objects({"adjacency": neighbours}, "adjacency", builder)):
            links.append({**neighbour, "source": key, "target": tidy_name(neighbour.get("id"))})
    if not directed:  # each link is listed under both of its ends
        place = {key: index for index, key in enumerate(keys)}
        pairs = {(link["source"], link["target"]) for link in links}
        links = [
            link
            for link in links
            if (link["target"], link["source"]) not in pairs or place[link["source"]] <= place[link["target"]]
        ]
    return document | {"links": links}


def _from_cytoscape(document: dict[str, Any], builder: Builder) -> dict[str, Any]:
    if isinstance(groups := document["elements"], dict):
        groups = lowered(groups)
        elements = objects(groups, "nodes", builder) + objects(groups, "edges", builder)
    else:
        elements = objects(document, "elements", builder)
    nodes, links = [], []
    for element in map(lowered, elements):
        if not isinstance(element.get("data"), dict):
            raise builder.error('"elements"', 'each element needs an object "data"')
        data = lowered(element["data"])
        if "source" in data and "target" in data:
            links.append(data)
            continue
        # NetworkX keeps the node itself in `value`. The ids of a grid differ from it, and links use it.
        if isinstance(data.get("value"), list):
            data["id"] = data["name"] = data["value"]
        if data.get("value") == data.get("id"):
            data.pop("value", None)
        nodes.append(data | mapping(element.get("position")))
    return {"nodes": nodes, "links": links, "directed": document.get("directed")}


def _from_tree(root: dict[str, Any], builder: Builder) -> dict[str, Any]:
    nodes, links = [root], []
    for node in nodes:
        if "id" not in node:
            raise builder.error('"children"', 'each node of a tree needs an "id"')
        children = list(map(lowered, objects(node, "children", builder)))
        node.pop("children", None)
        links += [{"source": node["id"], "target": child.get("id")} for child in children]
        nodes += children
    return {"nodes": nodes, "links": links}
