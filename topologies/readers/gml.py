"""GML, as the Topology Zoo, NetworkX, yEd and Gephi write it."""

from __future__ import annotations

import html
import re
from typing import Any, NamedTuple

from topologies.draft import Draft
from topologies.hints import quoted
from topologies.readers.builder import Builder, lowered
from topologies.text import MAX_DEPTH

__all__ = ["read_gml"]

# GML has no escape for a quote, so a string ends at the first quote that valid GML follows.
_TOKEN = re.compile(
    r"""\#[^\n]* | [\[\]] | ".*?"(?=[ \t]*(?:[\]\#\n]|\Z|[\w.-]+[\s\[])) | [^\s\[\]]+""",
    re.VERBOSE | re.DOTALL,
)
_KEY = re.compile(r"[^\W\d][\w.-]*")


class _Entry(NamedTuple):
    """A key with its text, or with the entries between its brackets."""

    key: str
    value: str | list[_Entry]
    line: int


def read_gml(text: str, source: str) -> Draft:
    builder = Builder(source)
    graphs = [value for key, value, _ in _parse(text, builder) if key.lower() == "graph"]
    if not graphs or isinstance(graphs[0], str):
        raise builder.error(1, "not GML: there is no `graph [ ... ]`")
    if len(graphs) > 1:
        builder.notes.append(f"{len(graphs)} graphs in the file: the first")
    for key, value, line in graphs[0]:
        if isinstance(value, str) or key.lower() not in ("node", "edge"):
            continue
        attributes = _attributes(value)
        known = lowered(attributes)
        nested = (entry.key for entry in value if not isinstance(entry.value, str))
        builder.ignore("node" if key.lower() == "node" else "link", set(nested) - {"graphics"})
        for needed in ("id",) if key.lower() == "node" else ("source", "target"):
            if needed not in known:
                raise builder.error(line, f"this {key} has no {needed}")
        if key.lower() == "node":
            builder.node(known["id"], attributes, line)
        else:
            builder.link(known["source"], known["target"], attributes, line)
    about = _attributes(graphs[0])
    builder.ignore("graph", about)
    return builder.finish(lowered(about).get("directed") == "1")


def _attributes(entries: list[_Entry]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value, _ in entries:
        if isinstance(value, str):
            found[key] = value
        elif key.lower() == "graphics":
            found |= {axis: at for axis, at, _ in value if axis.lower() in ("x", "y")}
    return found


def _parse(text: str, builder: Builder) -> list[_Entry]:
    stack: list[tuple[list[_Entry], int]] = [([], 1)]
    key = None
    line, counted = 1, 0
    for found in _TOKEN.finditer(text):
        token = found[0]
        line += text.count("\n", counted, found.start())
        counted = found.start()
        if token[0] == "#":
            continue
        if key is None and token == "]" and len(stack) > 1:
            stack.pop()
        elif key is None:
            if not _KEY.fullmatch(token):
                raise builder.error(line, f"expected a key, not {quoted(token)}; check quotes and brackets")
            key = token
        elif token == "]":
            raise builder.error(line, f"{quoted(key)} has no value")
        elif token == "[":
            if len(stack) > MAX_DEPTH:
                raise builder.error(line, f"nested deeper than the limit of {MAX_DEPTH} levels")
            inner: list[_Entry] = []
            stack[-1][0].append(_Entry(key, inner, line))
            stack.append((inner, line))
            key = None
        else:
            if token[0] == '"':
                if len(token) < 2 or token[-1] != '"':
                    raise builder.error(line, "this quote is never closed")
                token = re.sub(r"&#?\w{1,10};", lambda entity: html.unescape(entity[0]), token[1:-1]).strip()
            stack[-1][0].append(_Entry(key, token, line))
            key = None
    if len(stack) > 1:
        raise builder.error(stack[-1][1], "this [ is never closed; is the file cut short?")
    return stack[0][0]
