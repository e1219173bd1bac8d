"""What `stats`, `logs`, `exec` and the Python API have in common: asking the agent about its instances."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, Any

import typer

from topologies.errors import InputError

__all__ = ["InstanceName", "instance_named", "instance_stats"]

InstanceName = Annotated[str, typer.Argument(metavar="INSTANCE", help="As `backstop stats` lists it.")]


def instance_named(name: str, instances: Mapping[str, Any]) -> Any:
    if name not in instances:
        raise InputError(f"there is no instance {name!r}; the agent runs {', '.join(instances) or 'none'}")
    return instances[name]


def instance_stats(stats: Mapping[str, Any], name: str | None) -> dict[str, Any]:
    """One instance's part of the agent's `stats`, or with no name all of them."""
    return dict(stats if name is None else instance_named(name, stats))
