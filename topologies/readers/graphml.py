"""GraphML, as the Topology Zoo, NetworkX, yEd and Gephi write it."""

from __future__ import annotations

from topologies.draft import Draft, some
from topologies.readers.builder import Builder
from topologies.readers.xml_tree import Element

__all__ = ["read_graphml"]


def read_graphml(root: Element, source: str) -> Draft:
    builder = Builder(source)
    graphs = [child for child in root.children if child.tag == "graph"]
    if not graphs:
        raise builder.error(root.line, "there is no <graph>")
    if len(graphs) > 1:
        builder.notes.append(f"{len(graphs)} graphs in the file: the first")
    graph = graphs[0]
    names: dict[str, str] = {}
    defaults: dict[str, dict[str, str]] = {"node": {}, "edge": {}}
    for key in root.all("key"):
        key_id = key.attributes.get("id", "")
        name = names[key_id] = key.attributes.get("attr.name", key_id)
        for kind, values in defaults.items():
            if key.attributes.get("for", "all").lower() in (kind, "all") and key.text_of("default"):
                values[name] = key.text_of("default")

    def attributes(element: Element, *needed: str) -> dict[str, str]:
        element.require(needed, source)
        found = dict(defaults[element.tag])
        for data in (child for child in element.children if child.tag == "data"):
            key = data.attributes.get("key", "")
            found[names.get(key, key)] = data.text
            if label := data.text_of("nodelabel"):  # yEd keeps labels and positions in its drawing
                found.setdefault("label", label)
            for geometry in data.all("geometry"):
                found |= {axis: geometry.attributes.get(axis, "") for axis in "xy"}
        return found

    edges = list(graph.all("edge"))
    for edge in edges:
        values = attributes(edge, "source", "target")
        builder.link(edge.attributes["source"], edge.attributes["target"], values, edge.line)
    linked = {edge.attributes[end] for edge in edges for end in ("source", "target")}
    for node in graph.all("node"):
        values = attributes(node, "id")
        is_group = any(child.tag == "graph" for child in node.children)
        if not is_group or node.attributes["id"] in linked:
            builder.node(node.attributes["id"], values, node.line)
    if hyperedges := sum(1 for _ in graph.all("hyperedge")):
        builder.notes.append(f"{some(hyperedges, 'hyperedge')} left out: a link has two ends")
    about = (data.attributes.get("key", "") for data in graph.children if data.tag == "data")
    builder.ignore("graph", (names.get(key, key) for key in about))
    usual = str(graph.attributes.get("edgedefault", "").lower() == "directed")
    return builder.finish(
        all(edge.attributes.get("directed", usual).lower() in ("true", "1") for edge in edges)
    )
