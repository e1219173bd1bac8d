"""Summing up trials. One that never recovered counts as the longest outage, so that no median flatters."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

__all__ = ["NO_END", "fate", "in_words", "outages", "percentile"]

NO_END = math.inf  # the outage of a chain that did not recover
_HUGE = 1e300  # stands for NO_END, since NumPy cannot interpolate beside infinity


def outages(chains: Iterable[Mapping[str, Any]]) -> list[float]:
    """Each trial's outage in ms. Only trials in which nothing could be measured are left out."""
    found = (
        chain["outage_ms"] if chain["recovered"] else NO_END for chain in chains if "reason" not in chain
    )
    return [outage for outage in found if outage is not None]


def percentile(values: Sequence[float], share: int = 50) -> float | None:
    """NO_END if it falls among the trials that did not recover, and None if there are no values."""
    if not values:
        return None
    if math.isinf(sorted(values)[math.ceil((len(values) - 1) * share / 100)]):
        return NO_END
    return round(float(np.percentile(np.minimum(values, _HUGE), share)), 2)


def in_words(outage: float | None, unit: str = "") -> float | str | None:
    """An outage for a table's cell, or with its `unit` for a sentence."""
    if outage is None:
        return None
    if outage == NO_END:
        return "no end"
    return f"{outage:.1f} {unit}" if unit else round(outage, 1)


def fate(chain: Mapping[str, Any]) -> str:
    """What became of one chain in one trial."""
    if chain["outage_ms"] is not None:
        return f"outage of {chain['outage_ms']:.1f} ms"
    # An outage is measured from a delivered probe, and there may have been none just before it.
    return "recovered from an outage of unknown length" if chain["recovered"] else "not recovered"
