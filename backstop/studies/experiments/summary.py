"""An experiment's results: a row for each run, and for each setting the means over its seeds.

Revenue, cost, utilisation and availability are averages over time. Prices are not counted, and revenue can
exceed cost when functions share a server. One seed gives no interval. That of `availability` is widened if
chains went down fewer than 30 times in all. A longer `lifetime` narrows it, by adding failures but no chains.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import fields
from statistics import fmean
from typing import Any

from backstop.studies.experiments.online import Result, Run
from placement.analysis.simulation import margin, most_outages

__all__ = ["CONFIDENCE", "FIGURES", "SETTINGS", "Row", "run_row", "settings_of", "summarise"]

Row = dict[str, Any]

CONFIDENCE = 0.95
SETTINGS = ("topology", "strategy", "load", "target")
FIGURES = {  # each with its label in plots
    "acceptance": "acceptance ratio",
    "target_met": "share that meets its target",
    "revenue_over_cost": "revenue / cost",
    "cpu_utilisation": "CPU utilisation",
    "bandwidth_utilisation": "bandwidth utilisation",
    "availability": "availability achieved",
    "computed_availability": "availability computed",
    "ms_per_arrival": "time to place a chain (ms)",
    "revenue": "revenue (cores + Mbit/s)",
    "cost": "cost (cores + Mbit/s)",
}
_UNBOUNDED = ("revenue_over_cost", "ms_per_arrival", "revenue", "cost")  # the others are shares, and end at 1


def settings_of(run: Run) -> Row:
    placement = run.scenario.placement
    settings = dict(zip(SETTINGS, (run.topology, placement.strategy, run.load, run.target), strict=True))
    return {"run": run.number, **settings, "seed": placement.seed}


def run_row(run: Run, result: Result) -> Row:
    names = (field.name for field in fields(result) if field.name not in ("outcomes", "end"))
    return settings_of(run) | {name: getattr(result, name) for name in names}


def summarise(runs: Sequence[Row]) -> list[Row]:
    """A row for each setting. Each figure has its mean, and its interval in `NAME_low` and `NAME_high`."""
    groups: dict[tuple[object, ...], list[Row]] = {}
    for run in runs:
        groups.setdefault(tuple(run[key] for key in SETTINGS), []).append(run)
    return [_summary(group) for group in groups.values()]


def _summary(group: Sequence[Row]) -> Row:
    finished = [run for run in group if not run["error"]]
    row = {key: group[0][key] for key in SETTINGS} | {"seeds": len(finished)}
    for figure in FIGURES:
        values = [run[figure] for run in finished if run[figure] is not None]
        mean, low, high = fmean(values) if values else None, None, None
        if mean is not None and len(values) > 1:
            spread = margin(values, CONFIDENCE)
            low, high = mean - spread, mean + spread
            if figure == "availability":
                low = min(low, _least_availability(finished, mean))
            low, high = max(low, 0.0), high if figure in _UNBOUNDED else min(high, 1.0)
        for name, value in ((figure, mean), (f"{figure}_low", low), (f"{figure}_high", high)):
            row[name] = None if value is None else round(value, 12)
    row["outages"] = sum(run["outages"] for run in finished)
    for key in ("note", "error"):
        row[key] = next((run[key] for run in group if run[key]), None)
    return row


def _least_availability(runs: Sequence[Mapping[str, Any]], mean: float) -> float:
    """The availability with as many outages as chance could have hidden from these runs."""
    outages = sum(run["outages"] for run in runs)
    chain_hours = sum(run["chain_hours"] for run in runs)
    seen = (1 - mean) * chain_hours / max(outages, 1)
    lost_in_one = max(seen, *(run["longest_repair_hours"] for run in runs))
    return 1 - most_outages(outages, CONFIDENCE) * lost_in_one / chain_hours
