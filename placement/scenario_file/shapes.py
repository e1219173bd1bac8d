"""The shapes that a scenario's values take. Each reads its value and describes it in JSON Schema.

A shape that cannot read a value reports it and gives None, so that the rest is still checked.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

from placement.scenario_file.document import Item, Pair
from placement.scenario_file.problems import Problems
from topologies.hints import quoted
from topologies.text import MAX_NAME, tidy_name

__all__ = ["Fields", "ListOf", "Name", "Named", "Record", "Scalar", "Shape", "Written", "keyword", "name_of"]


class Shape(Protocol):
    """What a value must look like."""

    def read(self, item: Item, where: str, problems: Problems) -> Any: ...

    def schema(self) -> dict[str, Any]: ...


class Written(NamedTuple):
    """A name, and where it was written."""

    name: str
    line: int


class Fields(dict[str, Any]):
    """What could be read of a mapping. `lines` has every key that was written, readable or not."""

    def __init__(self, line: int, where: str) -> None:
        super().__init__()
        self.line = line
        self.where = where
        self.lines: dict[str, int] = {}
        self.others: list[Pair] = []

    def at(self, key: str) -> tuple[int, str]:
        return self.lines.get(key, self.line), _join(self.where, key)


def keyword(text: str) -> str:
    return re.sub(r"[\s-]+", "_", unicodedata.normalize("NFKC", text).strip().lower())


def name_of(text: str) -> str:
    name = tidy_name(text)
    if not 0 < len(name) <= MAX_NAME:
        raise ValueError(f"a name must have from 1 to {MAX_NAME} characters")
    return name


def _join(where: str, key: str) -> str:
    return f"{where}.{key}" if where else key


def _mismatch(item: Item, expected: str) -> str:
    found = "a list" if item.items is not None else "a mapping" if item.text is None else quoted(item.text)
    spacing = "; put a space after the colon" if item.text and re.match(r"[\w-]+:\S", item.text) else ""
    return f"expected {expected}, not {'nothing' if item.empty else found}{spacing}"


def _distinct(item: Item, tidy: Callable[[str], str], where: str, problems: Problems) -> Iterator[Pair]:
    seen: dict[str, Pair] = {}
    for pair in item.pairs or ():
        key = tidy(pair.key)
        first = seen.setdefault(key, pair)
        if first is pair:
            yield pair._replace(key=key)
        elif first.owner == pair.owner:
            also = f", first on line {first.line}" if first.line else ""
            problems.add(pair.line, where, f"duplicate key {quoted(pair.key)}{also}; remove or rename one")


@dataclass(frozen=True)
class Scalar:
    """One value, which `parse` converts from its text."""

    parse: Callable[[str], Any]  # raises ValueError
    json: dict[str, Any]

    def read(self, item: Item, where: str, problems: Problems) -> Any:
        try:
            if item.text is None:
                raise ValueError(_mismatch(item, "a single value"))
            return self.parse(item.text)
        except ValueError as error:
            problems.add(item.line, where, str(error))
            return None

    def schema(self) -> dict[str, Any]:
        return self.json


class Name:
    """A name that the user chose, kept with its line so that an unknown one can be reported later."""

    def read(self, item: Item, where: str, problems: Problems) -> Written | None:
        name = Scalar(name_of, {}).read(item, where, problems)
        return name and Written(name, item.line)

    def schema(self) -> dict[str, Any]:
        # An editor's YAML parser turns 010 and NO into a number and a truth value.
        return {"type": ["string", "number", "boolean"]}


@dataclass(frozen=True)
class ListOf:
    """A list. One value alone stands for a list of one, or for what `split` makes of it."""

    entry: Shape
    length: int | None = None
    split: Callable[[str], list[str]] | None = None

    def read(self, item: Item, where: str, problems: Problems) -> list[Any] | None:
        items = [item] if item.items is None else item.items
        if self.split and item.text is not None:
            words = Scalar(self.split, {}).read(item, where, problems)
            if words is None:
                return None
            items = [Item(item.line, word, plain=False) for word in words]
        if self.length and len(items) != self.length:
            problems.add(
                item.line, where, f"expected a list of {self.length} in [brackets], not {len(items)}"
            )
            return None
        values = [self.entry.read(child, where, problems) for child in items]
        readable = [value for value in values if value is not None]
        return None if self.length and len(readable) < self.length else readable

    def schema(self) -> dict[str, Any]:
        many = {"type": "array", "items": self.entry.schema()}
        if self.length:
            return many | {"minItems": self.length, "maxItems": self.length}
        return {"anyOf": [many, self.entry.schema()]}


@dataclass(frozen=True)
class Named:
    """A mapping from the user's names. If its entries need nothing, a list of names will do."""

    entry: Shape
    listable: bool = False

    def read(self, item: Item, where: str, problems: Problems) -> Fields | None:
        if self.listable and item.items is not None and all(child.text is not None for child in item.items):
            item = Item(
                item.line,
                pairs=[Pair(name.text or "", name.line, Item(name.line, ""), 0) for name in item.items],
            )
        if item.pairs is None:
            problems.add(
                item.line, where, _mismatch(item, "names, each followed by a colon and its settings")
            )
            return None
        found = Fields(item.line, where)
        for key, line, value, _ in _distinct(item, tidy_name, where, problems):
            if Name().read(Item(line, key), where, problems):
                found.lines[key] = line
                entry = self.entry.read(replace(value, line=line), _join(where, key), problems)
                if entry is not None:
                    found[key] = entry
        return found

    def schema(self) -> dict[str, Any]:
        mapping = {"type": "object", "additionalProperties": self.entry.schema()}
        return {"anyOf": [mapping, {"type": "array", "items": Name().schema()}]} if self.listable else mapping


@dataclass(frozen=True)
class Record:
    """A mapping with known keys, each with its shape and its description. A key left empty is left out."""

    keys: Mapping[str, tuple[Shape, str]]
    required: tuple[str, ...] = ()
    short: str | None = None  # the key whose value may stand for the whole mapping
    others: str | None = None  # a pattern for further keys, which the caller reads
    synonyms: Mapping[str, str] = field(default_factory=dict)  # what people try, for the suggestion

    def read(self, item: Item, where: str, problems: Problems) -> Fields | None:
        if item.pairs is None and self.short and not item.empty:
            item = Item(item.line, pairs=[Pair(self.short, item.line, item, 0)])
        if item.pairs is None and not item.null:
            problems.add(item.line, where, _mismatch(item, f"keys such as `{next(iter(self.keys))}:`"))
            return None
        found = Fields(item.line, where)
        for pair in _distinct(item, keyword, where, problems):
            key, line, value, _ = pair
            if key not in self.keys:
                self._other(pair, found, problems)
                continue
            shape = self.keys[key][0]
            if not (value.empty if isinstance(shape, Name) else value.null):
                found.lines[key] = line
                if (read := shape.read(value, _join(where, key), problems)) is not None:
                    found[key] = read
        for key in self.required:
            if key not in found.lines:
                problems.add(item.line, where, f"`{key}` is missing ({_lower(self.keys[key][1])})")
        return found

    def _other(self, pair: Pair, found: Fields, problems: Problems) -> None:
        key, line, value, _ = pair
        unknown = f"unknown key {quoted(key)}"
        if ":" in key:
            problems.add(line, found.where, f"{unknown}; put a space after the colon")
        elif key[:1].isdigit() and value.empty:
            problems.add(line, found.where, f"{unknown}; inside {{braces}}, write numbers without a comma")
        elif self.others and re.match(self.others, key):
            found.others.append(pair)
        elif key in self.synonyms:
            problems.add(line, found.where, f"{unknown}; did you mean {self.synonyms[key]!r}?")
        else:
            problems.unknown(line, found.where, "key", key, self.keys)

    def schema(self) -> dict[str, Any]:
        mapping: dict[str, Any] = {
            "type": "object" if self.required else ["object", "null"],
            "properties": {
                key: {"description": about, **shape.schema()} for key, (shape, about) in self.keys.items()
            },
            "additionalProperties": False,
        }
        if self.required:
            mapping["required"] = list(self.required)
        if self.others:
            mapping["patternProperties"] = {self.others: {}}
        return {"anyOf": [mapping, self.keys[self.short][0].schema()]} if self.short else mapping


def _lower(sentence: str) -> str:
    return sentence[0].lower() + sentence[1:].rstrip(".")
