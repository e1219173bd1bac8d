"""How defaults, a file's values and overrides combine, and how `mtbf` and `mttr` become an availability."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

__all__ = ["layered", "with_availability"]

_PREFIXES = ("", "switch_")


def layered(*layers: Mapping[str, Any]) -> dict[str, Any]:
    """Later layers win. An availability and an MTBF say the same thing, so each replaces the other."""
    values: dict[str, Any] = {}
    for layer in layers:
        for prefix in _PREFIXES:
            if prefix + "availability" in layer or prefix + "mtbf" in layer:
                values.pop(prefix + "availability", None)
                values.pop(prefix + "mtbf", None)
        values.update(layer)
    return values


def with_availability(values: Mapping[str, Any]) -> dict[str, Any]:
    """Turn each MTBF and MTTR into an availability. Raises ValueError if they are incomplete or conflict."""
    fields = dict(values)
    for prefix in _PREFIXES:
        if (mtbf := fields.pop(prefix + "mtbf", None)) is None:
            continue
        if prefix + "availability" in fields:
            raise ValueError(f"{prefix}availability and {prefix}mtbf say the same thing; keep one of them")
        if (mttr := fields.get(prefix + "mttr", fields.get("mttr"))) is None:
            raise ValueError(f"{prefix}mtbf needs a repair time beside it; add {prefix}mttr, such as 4h")
        fields[prefix + "availability"] = mtbf / (mtbf + mttr)
    if "switch_mttr" in fields:
        fields.setdefault("mttr", fields["switch_mttr"])
    return fields
