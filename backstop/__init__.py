"""Backstop keeps service function chains alive.

A `Scenario` says what exists and what is wanted: a network, functions, and chains that must cross those
functions in order. `solve` turns it into a `Plan`, which gives each chain a primary `Route` and backups.
`plan` does both steps for a NetworkX graph. Only the names in `__all__` are public; see docs/python.md.

The rest of this package is the command line. `commands` has one module for each command. They build on
`experiments`, `reproductions`, `benchmarks`, `reports`, `sweep`, `starter` and the lab's `harness`.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from backstop.api import *  # noqa: F403

__all__ = [  # noqa: F405
    "ChainPlan",
    "InputError",
    "Instance",
    "Leg",
    "Plan",
    "Route",
    "Scenario",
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
    """Load the planner only when it is asked for, since every command imports this package."""
    if name not in __all__:
        raise AttributeError(f"module 'backstop' has no attribute {name!r}")
    from backstop import api

    return getattr(api, name)


def __dir__() -> list[str]:
    return [*globals(), *__all__]
