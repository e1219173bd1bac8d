"""Plots of outages, packets, cost and availability."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle
from statistics import median
from typing import Any, cast

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import offset_copy

from backstop.harness.summary import NO_END
from backstop.reports.plotting import BLUE, COLOURS, GREY, INK, MARKERS, RED, label

_MOST_NINES = 9
_MOST_NAMES = 16


@dataclass(frozen=True)
class Point:
    """A chain or a strategy on the plot of cost against availability."""

    name: str
    cost: float
    availability: float
    target: float | None = None
    bare: tuple[float, float] | None = None  # cost and availability with no backups


def _nines(availability: float) -> float:
    return min(-math.log10(max(1 - availability, 1e-300)), _MOST_NINES)


def cost_against_availability(panels: Mapping[str, Sequence[Point]], what: str) -> Figure:
    """One panel for each kind of cost, all with the same points."""
    figure = Figure(figsize=(10, 4.4))
    row = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    points = next(iter(panels.values()))
    figures = [share for point in points for share in (point.availability, point.target) if share is not None]
    nines = [_nines(share) for share in (*figures, *(point.bare[1] for point in points if point.bare))]
    ticks = range(math.floor(min(nines)), min(math.floor(max(nines)) + 1, _MOST_NINES) + 1)
    names = {0: "0", _MOST_NINES: f"≥ 0.{'9' * _MOST_NINES}"}
    row[0].set_yticks(ticks, [names.get(tick, f"0.{'9' * tick}") for tick in ticks])
    row[0].set(ylabel=what, ylim=(ticks[0] - 0.15, ticks[-1] + 0.15))
    for axes, (cost, panel) in zip(row, panels.items(), strict=True):
        handles = _scatter(axes, panel)
        axes.set(xlabel=cost, xlim=(0, 1.18 * max(point.cost for point in panel) or 1))
    keys = dict(zip(handles, (label(point.name) for point in points), strict=False))
    if any(point.bare for point in points):
        keys[Line2D([], [], marker="o", color=GREY, markerfacecolor="white", linewidth=1)] = "primary alone"
    if any(point.target for point in points):
        keys[Line2D([], [], marker="_", color=INK, markersize=16, linestyle="")] = "target"
    if keys:
        figure.legend(list(keys), list(keys.values()), loc="outside right upper", fontsize=9)
    return figure


def _scatter(axes: Axes, points: Sequence[Point]) -> list[Line2D]:
    """Returns the points' keys, or none if there are too many to name."""
    named = len(points) <= _MOST_NAMES
    looks = zip(cycle(COLOURS if named else [BLUE]), cycle(MARKERS if named else "o"))
    handles = []
    for point, shift, (colour, marker) in zip(points, _shifts(points), looks, strict=False):
        height = _nines(point.availability)
        if point.bare:
            start = (point.bare[0], _nines(point.bare[1]))
            axes.plot((start[0], point.cost), (start[1], height), color=colour, linewidth=1, alpha=0.5)
            axes.plot(*start, marker=marker, color=colour, markerfacecolor="white")
        if point.target:
            axes.plot(point.cost, _nines(point.target), marker="_", color=colour, markersize=16)
        look: dict[str, Any] = {"marker": marker, "color": colour, "markersize": 9 if named else 5}
        aside = offset_copy(axes.transData, cast(Figure, axes.figure), x=shift * named, units="points")
        handles += axes.plot(point.cost, height, linestyle="", transform=aside, clip_on=False, **look)
    return handles if named else []


def _shifts(points: Sequence[Point]) -> list[float]:
    """How far to move each marker sideways, in points, so that equal results do not hide each other."""
    spots = [(point.cost, round(_nines(point.availability), 1)) for point in points]
    return [9 * (spots[:at].count(spot) - (spots.count(spot) - 1) / 2) for at, spot in enumerate(spots)]


def outages(by_failure: Mapping[str, Sequence[float]], quiet: float | None) -> Figure:
    """Every outage by its failure, beside their distribution for each kind of failure."""
    by_kind: dict[str, list[float]] = {}
    for failure, values in by_failure.items():
        kind = "several at once" if "+" in failure and failure.count(":") > 1 else failure.partition(":")[0]
        by_kind.setdefault(kind, []).extend(values)
    rows = by_failure if len(by_failure) <= 30 else by_kind
    figure = Figure(figsize=(10, max(3.2, 1 + 0.27 * len(rows))))
    dots, share = figure.subplots(1, 2, sharex=True)
    ended = [value for values in by_kind.values() for value in values if value != NO_END]
    edge = 1.08 * max(ended, default=0) or 1
    for height, values in enumerate(rows.values()):
        dots.plot(values, [height] * len(values), "o", color=BLUE, alpha=0.55)
        if endless := values.count(NO_END):
            dots.plot(edge, height, ">", color=RED, clip_on=False)
            text = f"{endless} of {len(values)} never recovered"
            dots.annotate(text, (edge, height), (-6, 4), textcoords="offset points", ha="right", color=RED)
        dots.plot(
            min(median(values), edge), height, "|", color=INK, markersize=14, markeredgewidth=2, clip_on=False
        )
    dots.set_yticks(range(len(rows)), [label(name, 40) for name in rows], fontsize=9)
    dots.set(xlabel="outage (ms)", ylim=(len(rows) - 0.4, -0.6), title="Each outage, and the median")
    dashes = cycle(("-", "--", "-.", ":"))
    for (kind, values), colour, dash in zip(by_kind.items(), cycle(COLOURS), dashes, strict=False):
        # An outage with no end lies beyond the edge, so that the curve stays below 1.
        drawn = [min(value, 2 * edge) for value in values]
        share.ecdf(drawn, color=colour, linestyle=dash, linewidth=2, label=f"{kind} ({len(values)})")
    share.set(xlabel="outage (ms)", ylim=(0, 1.03), title="Share of outages no longer than this")
    if quiet is not None:
        for axes in (dots, share):
            axes.axvspan(0, quiet, color=GREY, alpha=0.15, linewidth=0, label="gap with no failure")
    dots.set_xlim(0, edge)
    share.legend(loc="best", fontsize=9)
    return figure


def timelines(traces: Sequence[tuple[str, Mapping[str, Any]]]) -> Figure:
    """Packets delivered around the moment of each failure."""
    figure = Figure(figsize=(10, 0.5 + 1.35 * len(traces)))
    column = figure.subplots(len(traces), 1, squeeze=False)[:, 0]
    for axes, (title, trace) in zip(column, traces, strict=True):
        counts, step = trace["received"], trace["bin_ms"]
        edges = [trace["start_ms"] + step * number for number in range(len(counts) + 1)]
        axes.stairs(counts, edges, fill=True, color=BLUE, alpha=0.85)
        axes.axvline(0, color=RED, linestyle="--", linewidth=1.5)
        axes.set(title=label(title, 110), ylabel=f"packets\nper {step:g} ms", xlim=(edges[0], edges[-1]))
        axes.yaxis.get_major_locator().set_params(integer=True, nbins=3)
    column[-1].set_xlabel("ms since the failure (dashed line)")
    return figure
