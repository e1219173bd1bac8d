"""Checks of arguments. They come before the work starts, so that a mistake costs no result."""

from __future__ import annotations

import math
from collections.abc import Mapping
from itertools import combinations
from pathlib import Path

from topologies.errors import InputError

__all__ = ["check_outputs", "check_positive"]


def check_positive(name: str, value: object) -> None:
    if not isinstance(value, int | float) or not 0 < value < math.inf:
        raise InputError(f"{name}: expected a number above 0, found {value!r}")


def check_outputs(outputs: Mapping[str, Path | None], inputs: Mapping[str, Path | None]) -> None:
    """Each option must name a file of its own, in a folder that exists. `inputs` are by what they hold."""
    given = {option: path for option, path in outputs.items() if path}
    for option, path in given.items():
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(f"{option}: {path}: expected a file in a folder that exists")
        for what, source in inputs.items():
            if source and source.exists() and path.exists() and path.samefile(source):
                raise InputError(f"{option}: {path} is the {what} itself")
    for one, other in combinations(given, 2):
        if given[one].resolve() == given[other].resolve():
            raise InputError(f"{one} and {other} name the same file")
