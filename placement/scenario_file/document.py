"""YAML as a tree of text, each value with its line.

Nothing is converted here, so `NO` and `010` stay names. The tree is built from the parser's events, so that
the limits hold before anything recurses or expands.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import yaml

from topologies.errors import InputError
from topologies.hints import quoted
from topologies.text import MAX_DEPTH, tidy_name

__all__ = ["Item", "Pair", "from_data", "from_yaml", "to_yaml"]

_MAX_VALUES = 500_000  # with aliases expanded; a chain has about 20
_MAX_TEXT = 10_000

_Parser = getattr(yaml, "CBaseLoader", yaml.BaseLoader)


class Pair(NamedTuple):
    """A key of a mapping, with its value."""

    key: str
    line: int
    value: Item
    owner: int  # which mapping it was written in, since a merged key may be overridden but not repeated


@dataclass(slots=True)
class Item:
    """A scalar's text, a list's items or a mapping's pairs, its own before those merged in."""

    line: int  # 0 for data that came from no file
    text: str | None = None
    items: list[Item] | None = None
    pairs: list[Pair] | None = None
    plain: bool = True  # not in quotes

    @property
    def empty(self) -> bool:
        return self.plain and self.text in ("", "~")

    @property
    def null(self) -> bool:
        return self.plain and self.text in ("", "~", "null", "Null", "NULL")


@dataclass(slots=True)
class _Open:
    """A list or a mapping whose end has not been read yet."""

    item: Item
    anchor: str | None
    values_before: int
    children: list[Item]


def from_yaml(text: str, source: str) -> Item:
    """Raises InputError for what stops the reading: bad syntax or a limit."""
    try:
        return _Composer(source).compose(text)
    except yaml.MarkedYAMLError as error:
        raise InputError(f"{source}:{_explain(error, text.split(chr(10)))}") from None
    except yaml.YAMLError:
        odd = re.search("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]", text)
        line = text.count("\n", 0, odd.start() if odd else 0) + 1
        raise InputError(f"{source}:{line}: YAML allows no control characters; delete it") from None


def _explain(error: yaml.MarkedYAMLError, lines: list[str]) -> str:
    number = min(error.problem_mark.line if error.problem_mark else 0, len(lines) - 1)
    context = error.context or ""
    if "nesting" in (error.problem or ""):  # libyaml reads ahead, and may meet its own limit first
        return f"{number + 1}: nested deeper than the limit of {MAX_DEPTH} levels"
    if re.match(r" *\t", lines[number]):
        advice = "indent with spaces, not tabs"
    elif lines[number].startswith("```"):
        advice = "remove the ``` lines, which belong to the page that it was copied from"
    elif error.context_mark and re.search("flow (mapping|sequence)|quoted|simple key", context):
        number = min(error.context_mark.line, number)
        advice = "check the brackets, quotes and commas from here on, and put a space after each colon"
        if "escape" in (error.problem or "") or "hex" in (error.problem or ""):
            advice = "put text with a backslash in single quotes"
    else:
        advice = "check the indentation, and quote text that holds a colon or begins with a symbol"
    return f"{number + 1}: not valid YAML: {error.problem}; {advice}"


class _Composer:
    """Builds the tree from the parser's events, and counts values against the limits."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.values = 0
        self.anchors: dict[str, tuple[Item, int]] = {}  # with how many values each stands for

    def compose(self, text: str) -> Item:
        documents: list[Item] = []
        stack = [_Open(Item(1), None, 0, documents)]
        for event in yaml.parse(text, _Parser):
            if isinstance(event, yaml.CollectionEndEvent):
                done = stack.pop()
                if done.item.pairs is not None:
                    done.item.pairs = self._pairs(done)
                if done.anchor:
                    self.anchors[done.anchor] = done.item, self.values - done.values_before
            elif isinstance(event, yaml.NodeEvent):
                before = self.values
                item = self._item(event)
                stack[-1].children.append(item)
                if isinstance(event, yaml.CollectionStartEvent):
                    stack.append(_Open(item, event.anchor, before, [] if item.items is None else item.items))
                if len(stack) > MAX_DEPTH + 1:
                    raise self._error(item.line, f"nested deeper than the limit of {MAX_DEPTH} levels")
        documents = [document for document in documents if not document.empty]
        if len(documents) > 1:
            raise self._error(documents[1].line, "a second YAML document; remove the `---` above it")
        return documents[0] if documents else Item(1, "")

    def _item(self, event: Any) -> Item:
        line, size = event.start_mark.line + 1, 1
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                message = f"no anchor {quoted('&' + str(event.anchor))} is complete above this line"
                raise self._error(line, f"{message}; define it first, or quote text that begins with *")
            item, size = self.anchors[event.anchor]
            if item.text is not None:
                item = Item(line, item.text, plain=item.plain)
        elif event.tag and not re.fullmatch(
            r"!|tag:yaml.org,2002:(str|int|float|bool|null|map|seq)", event.tag
        ):
            raise self._error(line, f"the tag {quoted(event.tag)} is not supported; write the value itself")
        elif isinstance(event, yaml.ScalarEvent):
            if len(event.value) > _MAX_TEXT:
                raise self._error(line, f"a value is longer than the limit of {_MAX_TEXT} characters")
            plain = not event.style and not (event.tag or "").endswith(("str", "!"))
            item, size = Item(line, event.value, plain=plain), 1 + len(event.value) // 100
            if event.anchor:
                self.anchors[event.anchor] = item, size
        else:
            item = (
                Item(line, items=[]) if isinstance(event, yaml.SequenceStartEvent) else Item(line, pairs=[])
            )
        self.values += size
        if self.values > _MAX_VALUES:
            raise self._error(line, f"more than the limit of {_MAX_VALUES:,} values, with aliases expanded")
        return item

    def _pairs(self, mapping: _Open) -> list[Pair]:
        own: list[Pair] = []
        merged: list[Pair] = []
        for key, value in zip(mapping.children[::2], mapping.children[1::2], strict=True):
            if key.text is None:
                raise self._error(key.line, "a key must be text; quote it if it holds brackets")
            if key.text != "<<" or not key.plain:
                own.append(Pair(key.text, key.line, value, mapping.values_before))
                continue
            for other in [value] if value.items is None else value.items:
                if other.pairs is None:
                    raise self._error(key.line, "<< merges mappings, as in `<<: *defaults`")
                merged += other.pairs
        return own + merged

    def _error(self, line: int, message: str) -> InputError:
        return InputError(f"{self.source}:{line}: {message}")


def from_data(data: object, depth: int = 0) -> Item:
    """The same tree from what `json.loads` gives."""
    if depth > MAX_DEPTH:
        raise InputError(f"nested deeper than the limit of {MAX_DEPTH} levels")
    if isinstance(data, Mapping):
        return Item(
            0, pairs=[Pair(tidy_name(key), 0, from_data(value, depth + 1), 0) for key, value in data.items()]
        )
    if isinstance(data, list | tuple):
        return Item(0, items=[from_data(value, depth + 1) for value in data])
    return Item(0, "" if data is None else str(data), plain=not isinstance(data, str))


def to_yaml(data: object) -> str:
    """YAML for plain data, which may hold items. Aliases are written out in full."""
    return yaml.dump(data, Dumper=_Dumper, sort_keys=False, default_flow_style=None, allow_unicode=True)


class _Dumper(yaml.SafeDumper):
    """Also writes an `Item`, with each value spelled as the user spelled it."""

    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_item(self, item: Item) -> yaml.Node:
        if item.items is not None:
            return self.represent_list(item.items)
        if item.text is None:
            first: dict[str, Item] = {}
            for pair in item.pairs or ():  # a mapping's own keys come before those merged into it
                first.setdefault(pair.key, pair.value)
            return self.represent_dict(first)
        tag = self.resolve(yaml.ScalarNode, item.text, (item.plain, not item.plain))
        return self.represent_scalar(tag, item.text, style=None if item.plain else '"')


_Dumper.add_representer(Item, _Dumper.represent_item)
