"""What several sections of a scenario share."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from placement.scenario_file.problems import Problems
from placement.scenario_file.shapes import Fields, Written
from topologies.layers import layered, with_availability

__all__ = ["Declared", "reliable", "resources"]


@dataclass(frozen=True)
class Declared:
    """The names of one kind of thing. None where they could not be read, so that nothing is blamed twice."""

    what: str
    names: Collection[str] | None
    problems: Problems
    discovered: bool = False  # others may exist, so no name is wrong

    def has(self, written: Written | None, where: str) -> bool:
        if written is None or self.names is None:
            return False
        if self.discovered or written.name in self.names:
            return True
        if "," in written.name and all(part.strip() in self.names for part in written.name.split(",")):
            self.problems.add(written.line, where, f"put the list in brackets: [{written.name}]")
        else:
            self.problems.unknown(written.line, where, self.what, written.name, self.names)
        return False


def reliable(fields: Fields, problems: Problems, *beneath: Mapping[str, Any]) -> dict[str, Any]:
    """The fields, less any `mtbf` that gives no availability with the layers `beneath`."""
    try:
        with_availability(layered(*beneath, fields))
    except ValueError as error:
        if "mttr" in fields or "mttr" not in fields.lines:  # an unreadable mttr has been reported
            problems.add(fields.at("mtbf")[0], fields.where, str(error))
        return {key: value for key, value in fields.items() if not key.endswith("mtbf")}
    return dict(fields)


def resources(fields: Fields, problems: Problems) -> dict[str, float]:
    """Resources by lower-case name: one that a server does not list is unlimited, so case must not matter."""
    found: dict[str, float] = {}
    for name, size in fields.items():
        key = name.lower()
        if key in ("cpu", "instances") or key.endswith(" appliances"):
            problems.add(
                *fields.at(name), "that name is reserved; use `cpu` or `max_instances`, or rename it"
            )
        elif key in found:
            problems.add(*fields.at(name), f"duplicate key {name!r}; remove or rename one")
        found[key] = size
    return found
