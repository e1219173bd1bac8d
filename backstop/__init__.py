"""Backstop keeps service function chains alive.

A `Scenario` says what exists and what is wanted: a network, functions, and chains that must cross those
functions in order. `solve` turns it into a `Plan`, which gives each chain a primary `Route` and backups.
`plan` does both steps for a NetworkX graph. `attach`, `lab` and `connect` give a `LiveNetwork`, which
drives running switches. Only the names in `__all__` are public; see docs/python.md.

The rest of this package is the command line. `commands` has one module for each command. They run
`benchmarks`, offline `studies`, or trials through the `harness`. `sweep` runs many cases, and `reports` and
`output` show the results.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from backstop.api import *  # noqa: F403
    from backstop.scripting import *  # noqa: F403

__all__ = [  # noqa: F405
    "ChainPlan",
    "InputError",
    "Instance",
    "Leg",
    "LiveNetwork",
    "Plan",
    "Route",
    "Scenario",
    "attach",
    "connect",
    "lab",
    "load_scenario",
    "make_scenario",
    "plan",
    "plan_to_json",
    "register_strategy",
    "replan",
    "shortest_leg",
    "solve",
]


def __getattr__(name: str) -> Any:
    """Load a name's module only when it is asked for, since every command imports this package."""
    if name not in __all__:
        raise AttributeError(f"module 'backstop' has no attribute {name!r}")
    is_live = name in ("LiveNetwork", "attach", "connect", "lab")
    return getattr(import_module("backstop.scripting" if is_live else "backstop.api"), name)


def __dir__() -> list[str]:
    return [*globals(), *__all__]
