"""Summing up trials. One that never recovered counts as the longest outage, so that no median is too low."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from statistics import fmean, stdev
from typing import Any

import numpy as np

__all__ = [
    "NO_END",
    "describe_outage",
    "grouped",
    "in_words",
    "label",
    "median_interval",
    "outages",
    "percentile",
    "summarise",
]

NO_END = math.inf  # the outage of a chain that did not recover
_TAIL = 0.025  # outside each end of a 95 % interval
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


def describe_outage(chain: Mapping[str, Any]) -> str:
    """What became of one chain in one trial."""
    if chain["outage_ms"] is not None:
        return f"outage of {chain['outage_ms']:.1f} ms"
    # An outage is measured from a delivered probe, and there may have been none just before it.
    return "recovered from an outage of unknown length" if chain["recovered"] else "not recovered"


def median_interval(values: Sequence[float]) -> tuple[float, float]:
    """A 95 % confidence interval for the median. An end that the values cannot bound is NO_END.

    From six values on it lies between two of them, and assumes no distribution. Fewer cannot give that, so
    they get Student's interval, which assumes a normal one, widened to hold them all.
    """
    from scipy.special import bdtr, stdtrit  # SciPy is slow to import, and not every command needs it

    ordered, count = sorted(values), len(values)
    # The number of values below the true median is binomial.
    if rank := int(np.sum(bdtr(np.arange(count), count, 0.5) <= _TAIL)):
        return ordered[rank - 1], ordered[-rank]
    if count < 2 or NO_END in ordered:
        return NO_END, NO_END
    spread = float(stdtrit(count - 1, 1 - _TAIL)) * stdev(ordered) / math.sqrt(count)
    return max(0.0, min(ordered[0], fmean(ordered) - spread)), max(ordered[-1], fmean(ordered) + spread)


def grouped(result: Mapping[str, Any]) -> dict[tuple[str, str, str], list[float]]:
    """The trials' outages, by kind of failure, recovery and strategy.

    The chains of one trial are not independent, so a trial gives one value: the outage of its worst chain.
    """
    groups: dict[tuple[str, str, str], list[float]] = {}
    for trial in result["trials"]:
        chains = list(trial["chains"].values())
        hit = [chain for chain in chains if chain.get("touched") or chain["lost"]]
        hit += [chain for chain in chains if not chain["recovered"] and "reason" not in chain]
        kind = "+".join(re.findall(r"(?:^|\+)([a-z-]+)(?=:|\+|$)", (trial["failure"] or "none").lower()))
        recovery, strategy = (trial.get(key, result.get(key, "")) for key in ("recovery", "strategy"))
        groups.setdefault((kind, recovery, strategy), []).extend(sorted(outages(hit or chains))[-1:])
    return groups


def summarise(result: Mapping[str, Any]) -> list[dict[str, Any]]:
    """A row for each group, with its median and interval. A figure that has no end is None."""
    rows = []
    for key, values in grouped(result).items():
        row: dict[str, Any] = dict(zip(("kind", "recovery", "strategy"), key, strict=True))
        row |= {"trials": len(values), "unrecovered": values.count(NO_END)}
        figures = percentile(values), *median_interval(values)
        for name, figure in zip(("outage_ms", "outage_ms_low", "outage_ms_high"), figures, strict=True):
            row[name] = None if figure is None or figure == NO_END else round(figure, 2)
        rows.append(row)
    return rows


def label(trial: Mapping[str, Any], result: Mapping[str, Any]) -> str:
    """The trial's failure, and in a sweep the settings that tell it from the others."""
    varied = [trial[key] for key in ("recovery", "strategy") if key in trial and trial[key] != result[key]]
    return str(trial["failure"] or "none") + (f" ({', '.join(varied)})" if varied else "")
