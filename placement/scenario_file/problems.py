"""Everything that is wrong with a scenario, so that one run reports it all."""

from __future__ import annotations

from collections.abc import Collection

from topologies.errors import InputError
from topologies.hints import hint, quoted

__all__ = ["Problems"]

_SHOWN = 100


class Problems:
    """Collects mistakes, each with its line and its place in the file."""

    def __init__(self, source: str = "") -> None:
        self._source = source
        self._found: dict[tuple[int, str], str] = {}
        self._places: set[str] = set()

    def __len__(self) -> int:
        return len(self._found)

    def add(self, line: int, where: str, message: str) -> None:
        # A mistake in an anchor is one mistake, however often the anchor is used.
        key = (line, message if line else where + message)
        self._found.setdefault(key, f"{where}: {message}" if where else message)
        parts = where.split(".")
        self._places.update(".".join(parts[: end + 1]) for end in range(len(parts)))

    def any_in(self, where: str) -> bool:
        return where in self._places

    def unknown(self, line: int, where: str, what: str, name: str, choices: Collection[str]) -> None:
        advice = hint(name, choices) if len(self) < _SHOWN else ""  # looking for the nearest is slow
        self.add(line, where, f"unknown {what} {quoted(name)}{advice}")

    def raise_any(self) -> None:
        if not self._found:
            return
        shown = sorted(list(self._found.items())[:_SHOWN], key=lambda found: found[0][0])
        lines = [f"{self._source}:{line}: {text}" if line else text for (line, _), text in shown]
        if len(self) > _SHOWN:
            lines.append(f"and {len(self) - _SHOWN} more")
        raise InputError("\n".join(lines))
