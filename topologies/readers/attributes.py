"""The attributes of nodes and links that mean something here, under the names that other tools give them."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from topologies import quantities

__all__ = ["BLANK", "field_of", "read_attributes"]

_RELIABILITY = {"availability": quantities.availability, "mtbf": quantities.hours, "mttr": quantities.hours}
_READERS: dict[str, dict[str, Callable[[str], float]]] = {
    "node": {"cpu": quantities.amount, "switch_availability": quantities.availability, **_RELIABILITY},
    "link": {
        "bandwidth": quantities.bandwidth,
        "delay": quantities.milliseconds,
        "length": quantities.kilometres,
        **_RELIABILITY,
    },
}
_SYNONYMS = {
    **dict.fromkeys(("bw", "capacity", "speed"), "bandwidth"),
    **dict.fromkeys(("distance", "km"), "length"),
    **dict.fromkeys(("cpus", "cores"), "cpu"),
    "latency": "delay",
}
_NAME = re.compile(
    rf"(?:link[ _-]?)?({'|'.join([*_READERS['node'], *_READERS['link'], *_SYNONYMS])})"
    r"[ _(\[-]*(?:in[ _])?(.*?)[)\]]?",
    re.I,
)
# Placement simulators use names such as NodeCap and LinkFwdCap. These count only if no name above is present.
_CAPACITIES = {
    "node": (
        "cpu",
        re.compile(r"(node|cpu|compute)?[ _-]?cap(acity)?|node[ _-]?cpus?|vcpus?|num[ _-]?cores", re.I),
    ),
    "link": ("bandwidth", re.compile(r"(link|edge)?[ _-]?((fwd|bkwd|bw)?[ _-]?cap|data[ _-]?rate)|dr", re.I)),
}
BLANK = ("", "-", "nan", "n/a", "na", "none", "null", "unknown")


class Attributes(NamedTuple):
    """What the attributes of one node or link say."""

    values: dict[str, Any]  # by field
    unitless: set[str]  # the fields that came without a unit
    unused: list[str]  # the names that mean nothing here
    guessed: dict[str, str]  # simulators' names, each with the field that it was taken for


@lru_cache(maxsize=1024)
def field_of(kind: str, name: str) -> tuple[str, str] | None:
    """The field and unit of an attribute or column, such as `Delay (us)`, of a "node" or a "link"."""
    if _CAPACITIES[kind][1].fullmatch(name.strip()):
        return _CAPACITIES[kind][0], ""
    found = _NAME.fullmatch(name.strip()) if len(name) < 100 else None
    if not found:
        return None
    field, unit = _SYNONYMS.get(found[1].lower(), found[1].lower()), found[2]
    try:
        _READERS[kind][field](f"1 {unit.lower()}")
    except (KeyError, ValueError):  # the rest of the name is no unit, as in bandwidth_used
        return None
    return field, unit


def read_attributes(kind: str, attributes: Mapping[str, Any]) -> Attributes:
    """Raises ValueError."""
    found = Attributes({}, set(), [], {})
    capacities = []
    for name, value in attributes.items():
        meaning = field_of(kind, name)
        if (text := str(value).strip()).lower() in BLANK:
            continue
        if not meaning or meaning[0] in found.values:
            found.unused.append(name)
        elif _CAPACITIES[kind][1].fullmatch(name.strip()):
            capacities.append((name, text))
        else:
            found.values[meaning[0]] = _value(kind, name, text, found)
    for name, text in capacities:
        field = _CAPACITIES[kind][0]
        if field in found.values and field not in found.guessed.values():
            found.unused.append(name)
            continue
        try:
            value = _value(kind, name, text, found)
        except ValueError:  # the name means something else in this file
            found.unused.append(name)
            continue
        found.values[field] = min(value, found.values.get(field, value))  # take the slower direction
        found.guessed[name] = field
    return found


def _value(kind: str, name: str, text: str, found: Attributes) -> float:
    field, unit = field_of(kind, name) or ("", "")
    unitless = text[-1].isdigit() or text[-1] == "."
    try:
        value = _READERS[kind][field](f"{text} {unit}".strip() if unitless else text)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    if unitless and not unit:
        found.unitless.add(field)
    return value
