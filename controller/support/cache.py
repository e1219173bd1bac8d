"""The controller's one kind of cache. A result declares its inputs, and is computed again when they change.

The simulation computes results again although their inputs are equal, and fails if one comes out different.
So an input that a caller forgets to declare is found by the tests.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Generic, TypeVar

K = TypeVar("K")
T = TypeVar("T")


class Cache(Generic[T]):
    """The latest result, or the latest for each key. Inputs are compared by equality, and must not change."""

    def __init__(self) -> None:
        self._entries: dict[Any, tuple[object, T]] = {}

    def holds(self, inputs: object, key: object = None) -> bool:
        return key in self._entries and self._entries[key][0] == inputs

    def put(self, inputs: object, result: T, key: object = None) -> None:
        self._entries[key] = inputs, result

    def get(self, inputs: object, compute: Callable[[], T]) -> T:
        if not self.holds(inputs):
            self.put(inputs, compute())
        return self._entries[None][1]

    def get_many(
        self, inputs: Mapping[K, object], compute: Callable[[list[K]], Iterable[tuple[K, T]]]
    ) -> dict[K, T]:
        """The results for several keys. `compute` is called once, with all the keys that are out of date."""
        if stale := [key for key, declared in inputs.items() if not self.holds(declared, key)]:
            for key, result in compute(stale):
                self.put(inputs[key], result, key)
        return {key: self._entries[key][1] for key in inputs}

    def retain(self, is_wanted: Callable[[Any], bool]) -> None:
        self._entries = {key: entry for key, entry in self._entries.items() if is_wanted(key)}


def clear_memos() -> None:
    """Empty the `lru_cache` of each of our pure functions. An unbounded `cache` holds constants, and stays.

    They are sized for the largest network. On a smaller one they would fill, over thousands of changes, with
    the rules of chains that have gone.
    """
    for name, module in tuple(sys.modules.items()):
        for value in tuple(vars(module).values()) if name.startswith(("controller.", "placement.")) else ():
            if "cache_parameters" in getattr(value, "__dict__", ()) and value.cache_parameters()["maxsize"]:
                value.cache_clear()
