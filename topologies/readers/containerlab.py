"""containerlab's topology files. Every container becomes a node, whatever its kind."""

from __future__ import annotations

import re

import yaml

from topologies.draft import Draft, some
from topologies.readers.builder import Builder, mapping
from topologies.text import MAX_DEPTH, tidy_name

__all__ = ["read_containerlab"]

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)  # it keeps values as text, so `no` stays a name
_OUTSIDE = {"host", "mgmt-net", "macvlan"}


def read_containerlab(text: str, source: str) -> Draft:
    builder = Builder(source)
    topology = mapping(mapping(_load(text, builder)).get("topology"))
    nodes = mapping(topology.get("nodes"))
    for name, settings in nodes.items():
        # A container's `cpu` limits the router's own software. It is no server for functions.
        builder.node(tidy_name(name), {}, f"node {name}")
        builder.ignore("node", mapping(settings).keys() - {"<<"})
    builder.ignore("graph", topology.keys() - {"nodes", "links"})
    links = topology.get("links") or []
    if not isinstance(links, list):
        raise builder.error("topology.links", "expected a list of links")
    outside = 0
    for index, link in enumerate(map(mapping, links)):
        place, endpoints = f"topology.links[{index}]", link.get("endpoints")
        if "endpoint" in link:
            outside += 1
            continue
        if not isinstance(endpoints, list) or len(endpoints) != 2:
            raise builder.error(place, 'expected two endpoints, as in endpoints: ["a:eth1", "b:eth1"]')
        a, b = map(_node_of, endpoints)
        if any(end in _OUTSIDE and end not in nodes for end in (a, b)):
            outside += 1
            continue
        stated = {**mapping(link.get("vars")), **mapping(link.get("labels")), **link}
        attributes = {key: value for key, value in stated.items() if isinstance(value, str)}
        builder.link(a, b, attributes, place)
    if outside:
        builder.unused.append(f"not used: {some(outside, 'link')} to the machine or beyond it")
    builder.notes.append("each container is taken as a switch")
    return builder.finish()


def _load(text: str, builder: Builder) -> object:
    if template := re.search(r"(?m)^[ \t]*\{\{", text):
        line = text.count("\n", 0, template.start()) + 1
        raise builder.error(line, "this containerlab file is a template; give the file that it renders to")
    try:
        depth = 0
        for event in yaml.parse(text, _LOADER):  # deep nesting would crash the loader
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if depth > MAX_DEPTH:
                line = event.start_mark.line + 1 if event.start_mark else 1
                raise builder.error(line, f"nested deeper than the limit of {MAX_DEPTH} levels")
        return yaml.load(text, _LOADER)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        problem = getattr(error, "problem", None) or str(error).splitlines()[0]
        raise builder.error(mark.line + 1 if mark else 1, f"not valid YAML: {problem}") from None


def _node_of(endpoint: object) -> str:
    """An endpoint is `node:interface`, or a mapping with `node`."""
    name = endpoint.partition(":")[0] if isinstance(endpoint, str) else mapping(endpoint).get("node")
    return tidy_name(name) if isinstance(name, str) else ""
