"""Stand-ins for the packages of Mininet's forks, which are not installed or would start containers."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Mapping
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

__all__ = ["Ignored", "IgnoresUnknown", "StandInImporter", "ignored_calls"]

_PACKAGES = ("comnetsemu.", "containernet.", "docker.", "ipmininet.", "mininet.wifi.", "mn_wifi.")

ignored_calls: set[str] = set()


class IgnoresUnknown:
    """Gives a class every public method that it lacks. Such a method does nothing."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") and name != "_4address":  # that is a public class of Mininet-WiFi
            raise AttributeError(name)
        return Ignored(name)


class Ignored(IgnoresUnknown):
    """A class, function or value of a fork that we do not model. Using it only records its name."""

    def __init__(self, name: object = "", *_: object, **__: object) -> None:
        self._name = str(name)

    def __repr__(self) -> str:
        return self._name

    def __call__(self, *_: object, **__: object) -> Ignored:
        ignored_calls.add(self._name)
        return self

    __getitem__ = __call__

    def __iter__(self) -> Iterator[Any]:
        self()
        return iter(())

    def __mro_entries__(self, _: object) -> tuple[type]:
        return (Ignored,)  # this lets a script derive its own class from the stand-in


class StandInImporter:
    """Makes every module of the forks importable. Each has the given names, and ignores all others."""

    def __init__(self, names: Mapping[str, Any]) -> None:
        self._names = names

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        loader: Any = self
        return ModuleSpec(name, loader, is_package=True) if f"{name}.".startswith(_PACKAGES) else None

    def create_module(self, _: ModuleSpec) -> None:
        """Returning None asks Python for an ordinary module."""

    def exec_module(self, module: ModuleType) -> None:
        # The forks' modules, such as `mn_wifi.link`, pass on the names of Mininet's module of that name.
        if original := sys.modules.get(f"mininet.{module.__name__.rpartition('.')[2]}"):
            vars(module).update({name: value for name, value in vars(original).items() if name[0] != "_"})
        vars(module).update(self._names, __getattr__=IgnoresUnknown().__getattr__)
