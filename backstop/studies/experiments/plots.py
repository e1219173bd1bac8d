"""An experiment's summary as plots, sized for one column of a paper."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from backstop.reports import plotting
from backstop.studies.experiments.summary import FIGURES, Row

__all__ = ["write_plots"]

_AXES = {"load": "offered load (Erlangs)", "target": "availability target", "topology": "topology"}
_INCHES = (4.2, 3.0)


def write_plots(folder: Path, summary: Sequence[Row]) -> None:
    """Each figure against the first setting that varies, with a series for each strategy.

    Where further settings vary, each of their combinations gets plots of its own.
    """
    along, *others = [key for key in _AXES if len({row[key] for row in summary}) > 1] or ["topology"]
    panels: dict[tuple[object, ...], list[Row]] = {}
    for row in summary:
        panels.setdefault(tuple(row[key] for key in others), []).append(row)
    suffixes = ["".join(f"-{_file_name(value)}" for value in values) for values in panels]
    if len({suffix.lower() for suffix in suffixes}) < len(suffixes):
        suffixes = [f"-{number}{suffix}" for number, suffix in enumerate(suffixes, 1)]
    with plotting.styled():
        for (values, rows), suffix in zip(panels.items(), suffixes, strict=True):
            title = ", ".join(
                f"{key} {plotting.label(str(value))}" for key, value in zip(others, values, strict=True)
            )
            for name in FIGURES:
                if any(row[name] is not None for row in rows):
                    figure = _draw(rows, name, along, title)
                    for kind in ("pdf", "svg", "png"):
                        plotting.save(figure, folder / f"{name}{suffix}.{kind}")


def _file_name(value: object) -> str:
    return re.sub(r"[^\w.]+", "-", str(value), flags=re.ASCII).strip("-.")[-60:]


def _draw(rows: Sequence[Row], name: str, along: str, title: str) -> Figure:
    series: dict[str, list[tuple[float | str, float | None]]] = {}
    intervals: dict[str, list[tuple[float, float] | None]] = {}
    for row in rows if along == "topology" else sorted(rows, key=lambda row: row[along]):
        # Targets such as 0.999 and 0.9999 would fall on one spot of a numeric axis.
        x = row[along] if along == "load" else str(row[along])
        low, high = row[f"{name}_low"], row[f"{name}_high"]
        series.setdefault(row["strategy"], []).append((x, row[name]))
        intervals.setdefault(row["strategy"], []).append(None if low is None else (low, high))
    return plotting.series_figure(
        series,
        _AXES[along],
        FIGURES[name],
        title=title,
        kind="bar" if along == "topology" else "line",
        intervals=intervals,
        size=_INCHES,
    )
