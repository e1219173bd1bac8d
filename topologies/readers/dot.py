"""Graphviz's DOT language. docs/development.md says why pydot is not used."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import pairwise, product
from typing import NamedTuple

from topologies.draft import MAX_LINKS, Draft, some
from topologies.errors import InputError
from topologies.hints import quoted
from topologies.readers.builder import Builder
from topologies.text import MAX_DEPTH, tidy_name

__all__ = ["read_dot"]

_TOKEN = re.compile(
    r"""(?P<skip> \s+ | //[^\n]* | /\*.*?(?:\*/|\Z) | \#[^\n]* )
      | (?P<string> "(?:[^"\\]|\\.)*+" )
      | (?P<name> -?[\w.]+ )
      | -- | -> | .""",
    re.VERBOSE | re.DOTALL,
)
_KEYWORDS = {"strict", "graph", "digraph", "subgraph", "node", "edge"}
_Attributes = dict[str, str]


class _Token(NamedTuple):
    """A word or sign of DOT."""

    kind: str  # "name", "end", or the keyword or sign itself
    text: str
    line: int


def _tokens(text: str, builder: Builder) -> Iterator[_Token]:
    line, start = 1, 0
    while found := _TOKEN.match(text, start):
        end = found.end()
        if found["string"]:
            yield _Token("name", found[0][1:-1].replace("\\\n", "").replace('\\"', '"'), line)
        elif found["name"]:
            yield _Token(found[0].lower() if found[0].lower() in _KEYWORDS else "name", found[0], line)
        elif found[0] == "<":
            if not (end := _end_of_html(text, start)):
                raise builder.error(line, "this < is never closed")
            yield _Token("name", text[start:end], line)
        elif not found["skip"]:
            yield _Token(found[0], found[0], line)
        line += text.count("\n", start, end)
        start = end
    yield _Token("end", "the end of the file", line)


def _end_of_html(text: str, start: int) -> int:
    depth = 0
    for bracket in re.compile("[<>]").finditer(text, start):
        depth += 1 if bracket[0] == "<" else -1
        if not depth:
            return bracket.end()
    return 0


class _Parser:
    """Reads the first graph. Each method takes one rule of DOT's grammar off the tokens."""

    def __init__(self, text: str, builder: Builder) -> None:
        self._builder = builder
        self._tokens = _tokens(text, builder)
        self.next = next(self._tokens)
        self.nodes: dict[str, tuple[_Attributes, int]] = {}
        self.edges: list[tuple[str, str, _Attributes, int]] = []
        self.about: _Attributes = {}
        self.strict = bool(self._accept("strict"))
        self.directed = bool(self._accept("digraph"))
        if not self.directed:
            self._expect("graph")
        self._accept("name")
        self._block({}, {}, 0)

    def _accept(self, *kinds: str) -> _Token | None:
        token = self.next
        if token.kind not in kinds:
            return None
        self.next = next(self._tokens)
        return token

    def _expect(self, kind: str) -> _Token:
        if token := self._accept(kind):
            return token
        wanted = "a name" if kind == "name" else quoted(kind)
        raise self._error(f"expected {wanted}, not {quoted(self.next.text)}")

    def _error(self, message: str) -> InputError:
        return self._builder.error(self.next.line, f"not valid DOT: {message}")

    def _name(self) -> str:
        text = self._expect("name").text
        while self._accept("+"):
            text += self._expect("name").text
        return text

    def _block(self, for_nodes: _Attributes, for_edges: _Attributes, depth: int) -> list[str]:
        """Read a block in braces, and return its nodes. Defaults that are set in a block end with it."""
        if depth > MAX_DEPTH:
            raise self._error(f"nested deeper than the limit of {MAX_DEPTH} levels")
        defaults = {"node": dict(for_nodes), "edge": dict(for_edges), "graph": self.about}
        mentioned: list[str] = []
        self._expect("{")
        while not self._accept("}"):
            if keyword := self._accept(*defaults):
                defaults[keyword.kind].update(self._attributes())
            else:
                mentioned += self._statement(defaults["node"], defaults["edge"], depth)
            self._accept(";", ",")
        return list(dict.fromkeys(mentioned))

    def _statement(self, for_nodes: _Attributes, for_edges: _Attributes, depth: int) -> list[str]:
        line = self.next.line
        groups = [self._group(for_nodes, for_edges, depth)]
        while self._accept("--", "->"):
            groups.append(self._group(for_nodes, for_edges, depth))
        attributes = self._attributes()
        if len(groups) == 1:
            for name in groups[0]:
                self.nodes[name][0].update(attributes)
        for tails, heads in pairwise(groups):
            if len(self.edges) + len(tails) * len(heads) > MAX_LINKS:
                raise self._builder.error(line, f"more than the limit of {MAX_LINKS} links")
            self.edges += [(a, b, for_edges | attributes, line) for a, b in product(tails, heads)]
        return [name for group in groups for name in group]

    def _group(self, for_nodes: _Attributes, for_edges: _Attributes, depth: int) -> list[str]:
        """One end of an edge: a subgraph, or nodes with commas between them."""
        if self._accept("subgraph"):
            self._accept("name")
        if self.next.kind == "{":
            return self._block(for_nodes, for_edges, depth + 1)
        names: list[str] = []
        while not names or self._accept(","):
            line, name = self.next.line, self._name()
            if self._accept("="):  # an attribute of the graph
                self.about[name] = self._name()
                break
            while self._accept(":"):
                self.about["ports"] = self._name()
            self.nodes.setdefault(name, (dict(for_nodes), line))
            names.append(name)
        return names

    def _attributes(self) -> _Attributes:
        found = {}
        while self._accept("["):
            while not self._accept("]"):
                key = self._name()
                found[key] = self._name() if self._accept("=") else "true"
                self._accept(",", ";")
        return found


def read_dot(text: str, source: str) -> Draft:
    builder = Builder(source)
    graph = _Parser(text, builder)
    if graph.next.kind in ("strict", "graph", "digraph"):
        builder.notes.append("several graphs in the file: the first")
    builder.ignore("graph", graph.about)
    for name, (attributes, line) in graph.nodes.items():
        x, _, y = attributes.pop("pos", "").rstrip("!").partition(",")
        drawn = re.search(r"[\\<|]", attributes.get("label", ""))  # a label with markup is no name
        builder.node(name, {"x": x, "y": y, **attributes}, line, label=tidy_name(name) if drawn else None)
    edges = _merged(graph) if graph.strict else graph.edges
    visible = [edge for edge in edges if "invis" not in edge[2].get("style", "")]
    if len(visible) < len(edges):
        builder.notes.append(f"{some(len(edges) - len(visible), 'invisible edge')} dropped")
    for a, b, attributes, line in visible:
        builder.link(a, b, attributes, line)
    return builder.finish(graph.directed)


def _merged(graph: _Parser) -> list[tuple[str, str, _Attributes, int]]:
    """In a strict graph, a repeated edge is the same edge."""
    edges: dict[object, tuple[str, str, _Attributes, int]] = {}
    for edge in graph.edges:
        ends = edge[:2] if graph.directed else frozenset(edge[:2])
        edges.setdefault(ends, edge)[2].update(edge[2])
    return list(edges.values())
