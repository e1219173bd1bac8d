"""How the planner goes about one chain."""

from __future__ import annotations

from dataclasses import dataclass

from placement.model.scenario import Objective

__all__ = ["Style"]


@dataclass(frozen=True)
class Style:
    """One way to go about a chain. Trying several, with noise, is how a plan improves."""

    objective: Objective
    protect: bool = True  # against single failures, beyond what the target needs
    utmost: bool = False  # if the target is out of reach, get as near as may be instead of giving up
    share: bool = True
    thrifty: bool = False  # go round links before turning to standbys, so that more chains can share them
    wary: bool = True  # skip standbys whose contention would probably cost the target
    care: float = 0.002  # the price of the least reliable element
    zeal: float = 1e8  # the price, to the first backup, of each element of the primary
    copies: int = 1  # to split each new instance into
    order: tuple[str, ...] | None = None  # of an unordered chain's functions
    shun: frozenset[str] = frozenset()  # elements to do without if possible
    spare: str = ""  # a function to do with fewer instances of, if possible
    noise: float = 0.0
    seed: int = 0
