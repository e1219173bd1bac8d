"""Parses XML and keeps line numbers. It ignores namespaces and letter case, and refuses entities."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from xml.parsers import expat

from topologies.errors import InputError
from topologies.text import MAX_DEPTH

__all__ = ["Element", "parse_xml"]


@dataclass(slots=True)
class Element:
    """An XML element, with the line on which it starts."""

    tag: str
    attributes: dict[str, str]
    line: int
    children: list[Element] = field(default_factory=list)
    pieces: list[str] = field(default_factory=list)

    @property
    def text(self) -> str:
        return "".join(self.pieces).strip()

    def all(self, tag: str) -> Iterator[Element]:
        """Descendants with that tag, in the file's order."""
        for child in self.children:
            if child.tag == tag:
                yield child
            yield from child.all(tag)

    def require(self, names: Iterable[str], source: str) -> None:
        for name in names:
            if name not in self.attributes:
                raise InputError(f"{source}:{self.line}: this <{self.tag}> has no {name}")

    def text_of(self, tag: str) -> str:
        return next((element.text for element in self.all(tag)), "")


def parse_xml(text: str, source: str) -> Element:
    parser = expat.ParserCreate()
    parser.buffer_text = True
    stack = [Element("", {}, 0)]

    def start(tag: str, attributes: dict[str, str]) -> None:
        line = parser.CurrentLineNumber
        if len(stack) > MAX_DEPTH:
            raise InputError(f"{source}:{line}: nested deeper than the limit of {MAX_DEPTH} levels")
        known = {key.lower(): value.strip() for key, value in attributes.items()}
        element = Element(tag.rpartition(":")[2].lower(), known, line)
        stack[-1].children.append(element)
        stack.append(element)

    def refuse(*_: object) -> None:
        place = f"{source}:{parser.CurrentLineNumber}"
        raise InputError(f"{place}: XML entities are not expanded; write their text in place")

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: stack.pop()
    parser.CharacterDataHandler = lambda piece: stack[-1].pieces.append(piece)
    parser.EntityDeclHandler = parser.SkippedEntityHandler = refuse
    try:
        # The text is decoded already, and expat would refuse a blank line before the declaration.
        parser.Parse(re.sub(r"\A(\s*)<\?xml\s[^>\n]*>", r"\1", text), True)
    except expat.ExpatError as error:
        raise InputError(f"{source}:{error.lineno}: not valid XML: {expat.ErrorString(error.code)}") from None
    return stack[0].children[0]
