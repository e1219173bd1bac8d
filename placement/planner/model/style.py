"""The settings of the search for one chain."""

from __future__ import annotations

from dataclasses import dataclass

from placement.model.scenario import Objective
from placement.planner.model.graph import Floats

__all__ = ["Style"]


@dataclass(frozen=True)
class Style:
    """The settings of the search for one chain's routes. A plan improves by trying several.

    Prices are in links: a price of 3 is worth a detour of three links.
    """

    objective: Objective
    protect: bool = True  # survive single failures, even where the target does not need it
    best_effort: bool = False  # if the target cannot be met, get as near as possible
    thorough: bool = False  # search long for a first route, because no later step will move other chains
    share: bool = True  # use instances that other chains have started
    links_first: bool = False  # try other links before standbys, so that more chains can share a standby
    skip_contended: bool = True  # skip standbys whose contention would probably cost the target
    risk_price: float = 0.002  # of using the least reliable element
    overlap_price: float = 1e8  # of each element that the first backup has in common with the primary
    copies: int = 1  # to split each new instance into
    order: tuple[str, ...] | None = None  # of an unordered chain's functions
    avoid: frozenset[str] = frozenset()  # elements to do without if possible
    reduce: str = ""  # a function to run fewer instances of, if possible
    noise: float = 0.0  # the most that chance adds to the price of a link or server
    seed: int = 0
    tolls: tuple[Floats, Floats] | None = None  # extra prices for each arc, and for each stage by server
