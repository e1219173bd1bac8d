"""GEXF, as Gephi and NetworkX write it."""

from __future__ import annotations

from topologies.draft import Draft
from topologies.readers.builder import Builder
from topologies.readers.xml_tree import Element

__all__ = ["read_gexf"]


def read_gexf(root: Element, source: str) -> Draft:
    builder = Builder(source)
    if not (graph := next(root.all("graph"), None)):
        raise builder.error(root.line, "there is no <graph>")
    titles: dict[tuple[str, str], str] = {}
    defaults: dict[str, dict[str, str]] = {"node": {}, "edge": {}}
    for group in graph.all("attributes"):
        kind = group.attributes.get("class", "").lower()
        for declared in group.all("attribute"):
            key = declared.attributes.get("id", "")
            titles[kind, key] = declared.attributes.get("title", key)
            if kind in defaults and declared.text_of("default"):
                defaults[kind][titles[kind, key]] = declared.text_of("default")

    def attributes(element: Element, *needed: str) -> dict[str, str]:
        element.require(needed, source)
        found = defaults[element.tag] | element.attributes
        for child in element.children:
            if child.tag == "position":
                found |= {axis: child.attributes.get(axis, "") for axis in "xy"}
            for value in child.children if child.tag == "attvalues" else ():
                key = value.attributes.get("for", value.attributes.get("id", ""))
                found[titles.get((element.tag, key), key)] = value.attributes.get("value", "")
        return found

    for node in graph.all("node"):
        values = attributes(node, "id")
        builder.node(node.attributes["id"], values, node.line)
    directed = []
    for edge in graph.all("edge"):
        values = attributes(edge, "source", "target")
        directed.append(values.pop("type", graph.attributes.get("defaultedgetype", "")).lower() == "directed")
        builder.link(edge.attributes["source"], edge.attributes["target"], values, edge.line)
    return builder.finish(all(directed))
