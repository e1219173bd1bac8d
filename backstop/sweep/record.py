"""The results of an unfinished sweep, one file each, named by everything that they depend on.

They are kept under `$XDG_CACHE_HOME` or `~/.cache` until the command ends, or for 30 days. So a sweep resumes
after `kill -9` too, and with other workers. A case runs again if its inputs, Backstop, Python or a solver
library has changed. The files are pickles, which can run code, so a folder that other users can write to is
not used.
"""

from __future__ import annotations

import dataclasses
import hashlib
import os
import pickle
import sys
import time
from collections.abc import Callable, Mapping, Set
from contextlib import suppress
from functools import cache, partial
from importlib import import_module, metadata
from pathlib import Path
from types import FunctionType
from typing import Any

from backstop.output import tell

_FORMAT = 1
_PACKAGES = ("backstop", "controller", "placement", "topologies")
_LIBRARIES = ("highspy", "networkx", "numpy", "pulp", "rustworkx", "scipy", "topohub")
_KEPT_SECONDS = 30 * 24 * 3600


@cache
def code_version() -> str:
    """A digest of our code and data, and of the versions of Python and of the libraries that compute."""
    digest = hashlib.sha256(repr((sys.version_info[:2], *map(metadata.version, _LIBRARIES))).encode())
    for package in _PACKAGES:
        root = Path(import_module(package).__path__[0])
        for path in sorted(path for path in root.rglob("*") if path.suffix in (".py", ".json", ".yaml")):
            digest.update(path.relative_to(root).as_posix().encode() + path.read_bytes())
    return digest.hexdigest()


def key_of(function: Callable[..., Any], case: object) -> str:
    return hashlib.sha256(repr((code_version(), _canonical((function, case)))).encode()).hexdigest()


def _canonical(value: Any) -> object:
    """Equal inputs give equal text. Pickles would not: they hold caches, and sets in hash order."""
    if value is None or isinstance(value, str | bytes | int | float):
        return value
    if isinstance(value, FunctionType):
        if value.__module__.partition(".")[0] in _PACKAGES:
            return value.__module__, value.__qualname__
        return os.urandom(16)  # somebody else's code may have changed, so its results are never reused
    parts: Any
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        parts = [getattr(value, field.name) for field in dataclasses.fields(value)]
    elif isinstance(value, partial):
        parts = value.func, value.args, value.keywords
    elif isinstance(value, Mapping):
        parts = value.items()
    elif isinstance(value, Set):
        parts = sorted(repr(_canonical(member)) for member in value)
    elif isinstance(value, list | tuple):
        parts = value
    else:
        parts = [pickle.dumps(value)]
    return type(value).__qualname__, [_canonical(part) for part in parts]


class Record:
    """The folder of finished cases. If it cannot be used safely, the sweep warns once and goes on."""

    def __init__(self) -> None:
        self._used: set[Path] = set()
        self._folder: Path | None = None
        try:
            cache_home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
            folder = cache_home / "backstop" / f"sweeps-v{_FORMAT}"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            status = folder.stat()
            # Loading a pickle runs code, so nobody else may be able to write one.
            if status.st_uid != os.geteuid() or status.st_mode & 0o022:
                raise PermissionError(f"another user can write to {folder}")
            self._folder = folder
        except (OSError, RuntimeError) as error:
            self._give_up(error)

    def _give_up(self, error: Exception) -> None:
        self._folder = None
        tell(f"this run cannot be resumed if it is interrupted: {error}")

    def recall(self, keys: Mapping[int, str]) -> dict[int, Any]:
        """The results on record, by the numbers of their keys. A damaged file counts as missing."""
        found = {}
        for number, key in keys.items():
            if self._folder:
                self._used.add(self._folder / key)
                with suppress(OSError):
                    content = (self._folder / key).read_bytes()
                    if hashlib.sha256(content[32:]).digest() == content[:32]:
                        found[number] = pickle.loads(content[32:])
        return found

    def keep(self, key: str, result: object) -> None:
        if self._folder:
            content = pickle.dumps(result)
            try:
                (self._folder / key).write_bytes(hashlib.sha256(content).digest() + content)
            except OSError as error:
                self._give_up(error)

    def forget(self) -> None:
        """Drop this sweep's results, and those of any sweep abandoned long ago."""
        for path in {*self._used, *(self._folder.glob("*") if self._folder else ())}:
            with suppress(OSError):
                if path in self._used or time.time() - path.stat().st_mtime > _KEPT_SECONDS:
                    path.unlink()
