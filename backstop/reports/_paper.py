"""Plots of a summary, drawn at the width of a paper's column so that their text needs no scaling."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import cycle
from statistics import median
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from backstop.harness.summary import NO_END, median_interval
from backstop.reports.plotting import COLOURS, INK, MARKERS, label

Groups = Mapping[tuple[str, str, str], Sequence[float]]  # outages by kind, recovery and strategy
_COLUMN = 3.33  # inches, as in ACM's and IEEE's templates
_TEXT: Any = {"font.size": 8, "axes.titlesize": 8}
_DASHES = ("-", "--", "-.", ":")


@matplotlib.rc_context(_TEXT)
def summary(groups: Groups) -> Figure:
    """A row of dots for each group, with its median and interval."""
    figure, panels, edge = _panels(groups, 0.3 + 0.24 * len(_settings(groups)))
    for kind, axes in panels.items():
        names = []
        for row, (name, values, colour, marker, _) in enumerate(_series(groups, kind)):
            # The dots are spread over the row's height, so that equal outages do not hide each other.
            heights = row + np.linspace(-0.3, 0.3, len(values) + 2)[1:-1]
            axes.plot(values, heights, marker, color=colour, markersize=3, alpha=0.6, clip_on=False)
            low, high = median_interval(values)
            if low != NO_END:
                axes.plot((low, min(high, edge)), (row, row), color=INK, linewidth=1)
            axes.plot(median(values), row, "|", color=INK, markersize=9, markeredgewidth=1.5, clip_on=False)
            if endless := values.count(NO_END):
                axes.plot(edge, row, ">", color=colour, markersize=5, clip_on=False)
            names.append(f"{name}\n{endless} of {len(values)} unrecovered" if endless else name)
        axes.set_yticks(range(len(names)), names)
        axes.set_ylim(len(names) - 0.5, -0.5)
        axes.grid(False, axis="y")
    return figure


@matplotlib.rc_context(_TEXT)
def distribution(groups: Groups) -> Figure:
    """The cumulative distribution of each group."""
    figure, panels, edge = _panels(
        groups, 1.15 + 0.08 * len(_settings(groups)) / len({key[0] for key in groups})
    )
    keys = {}
    for kind, axes in panels.items():
        for name, values, colour, _, dash in _series(groups, kind):
            # An outage with no end lies beyond the edge, so that the curve stays below 1.
            ordered = [*sorted(min(value, 2 * edge) for value in values), 2 * edge]
            shares = [*np.linspace(0, 1, len(values) + 1), 1]
            [keys[name]] = axes.step([ordered[0], *ordered], shares, dash, where="post", color=colour)
        axes.set(ylabel="share of trials", ylim=(0, 1.05))
    figure.legend(list(keys.values()), list(keys), loc="outside upper center", ncols=2, columnspacing=1)
    return figure


def _panels(groups: Groups, height: float) -> tuple[Figure, dict[str, Axes], float]:
    """A panel for each kind of failure, on one axis of time, and that axis's right edge."""
    kinds = list(dict.fromkeys(kind for kind, _, _ in groups))
    figure = Figure(figsize=(_COLUMN, 0.5 + height * len(kinds)))
    column = figure.subplots(len(kinds), sharex=True, squeeze=False)[:, 0]
    ended = [value for values in groups.values() for value in values if value != NO_END]
    highs = [high for _, high in map(median_interval, groups.values()) if high != NO_END]
    least, most = min(ended, default=0), max(ended + highs, default=0) or 1
    bottom, start, edge = column[-1], 0.0, 1.1 * most
    if least > 0 and most > 20 * least:  # on a linear axis the short outages would be one dot
        start, edge = 10 ** math.floor(math.log10(least)), 1.5 * most
        bottom.set_xscale("log")
        bottom.xaxis.set_major_formatter("{x:g}")
        bottom.xaxis.set_minor_formatter("")
    bottom.set(xlabel="outage (ms)", xlim=(start, edge))
    for kind, axes in zip(kinds, column, strict=True):
        axes.set_title(label(kind))
    return figure, dict(zip(kinds, column, strict=True)), edge


def _settings(groups: Groups) -> dict[tuple[str, str], str]:
    """Each recovery and strategy, named by what differs among them."""
    pairs = list(dict.fromkeys((recovery, strategy) for _, recovery, strategy in groups))
    varied = [part for part in (0, 1) if len({pair[part] for pair in pairs}) > 1] or [0]
    return {pair: label(", ".join(pair[part] for part in varied), 22) for pair in pairs}


def _series(groups: Groups, kind: str) -> list[tuple[str, Sequence[float], str, str, str]]:
    """One kind's groups: name, outages, colour, marker and dashes. A setting always looks the same."""
    looks = zip(_settings(groups).items(), cycle(COLOURS), cycle(MARKERS), cycle(_DASHES))
    return [
        (name, groups[kind, *pair], colour, marker, dash)
        for (pair, name), colour, marker, dash in looks
        if (kind, *pair) in groups
    ]
