"""What all plots share: their look, the common chart of named series, and saving.

Reports, reproductions and experiments all draw and save their figures inside `styled()`.
"""

from __future__ import annotations

import io
import math
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import matplotlib
from matplotlib.figure import Figure

from topologies.errors import InputError

Series = Mapping[str, Sequence[tuple[float | str, float | None]]]  # (x, y) by name; a y of None is a gap
Intervals = Mapping[str, Sequence[tuple[float, float] | None]]  # the low and high y of each point

# Okabe and Ito's palette, which colour-blind readers can tell apart. Shapes and dashes repeat what it says.
BLUE, ORANGE, GREEN, RED, PINK, SKY = "#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9"
INK, GREY, PALE = "#1b2733", "#5d6b79", "#c3ccd5"
COLOURS = (BLUE, ORANGE, GREEN, RED, PINK, SKY, INK)
MARKERS = "osD^vPX*<>hp"

_STYLE: Any = {
    "text.parse_math": False,  # a name may hold dollar signs
    "text.usetex": False,
    "svg.fonttype": "none",
    "pdf.fonttype": 42,  # TrueType: publishers refuse the default Type 3 fonts
    "svg.hashsalt": "backstop",
    "figure.constrained_layout.use": True,
    "font.size": 10,
    "font.sans-serif": ["DejaVu Sans", "Arial"],  # an SVG repeats this list for each piece of text
    "text.color": INK,
    "axes.labelcolor": INK,
    "axes.edgecolor": GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "axes.formatter.useoffset": False,  # 0.9999 is written out
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e7ebef",
    "legend.frameon": False,
}
# Without dates, the same results give the same files.
_METADATA: dict[str, dict[str, Any]] = {
    "svg": dict.fromkeys(("Date", "Creator", "Format", "Type")),
    "pdf": {"CreationDate": None},
}


@contextmanager
def styled() -> Iterator[None]:
    """Apply Backstop's look to the figures that are drawn and saved in the block."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # in SVG, the reader's fonts draw the text
        yield


def label(text: str, most: int = 32) -> str:
    """A user's name, short enough for a plot and legal in SVG."""
    text = "".join(letter if letter.isprintable() else "\ufffd" for letter in text)
    return text if len(text) <= most else text[: most - 1] + "…"


def series_figure(
    series: Series,
    x_label: str,
    y_label: str,
    *,
    title: str = "",
    kind: Literal["line", "bar"] = "line",
    log_y: bool = False,
    dashed: Collection[str] = (),
    intervals: Intervals | None = None,
    size: tuple[float, float] = (7.5, 4.5),
) -> Figure:
    """A line or a set of bars for each series. Those named in `dashed` are dashed or hatched."""
    figure = Figure(figsize=size)
    axes = figure.subplots()
    groups = list(dict.fromkeys(x for points in series.values() for x, _ in points))
    handles: list[Any] = []
    for number, (name, points) in enumerate(series.items()):
        xs: list[Any] = [x for x, _ in points]
        ys = [math.nan if y is None else y for _, y in points]
        colour = COLOURS[number % len(COLOURS)]
        if kind == "bar":
            width = 0.8 / len(series)
            xs = [groups.index(x) - 0.4 + (number + 0.5) * width for x in xs]
            hatch = "//" if name in dashed else ".." * (number // len(COLOURS))
            handles.append(axes.bar(xs, ys, width, color=colour, hatch=hatch))
            axes.set_xticks(range(len(groups)), [label(str(group)) for group in groups])
        else:
            marker, line = MARKERS[number % len(MARKERS)], "--" if name in dashed else "-"
            handles += axes.plot(xs, ys, line, color=colour, marker=marker, fillstyle="none")
        for x, interval in zip(xs, (intervals or {}).get(name, ()), strict=False):
            if interval:
                axes.plot((x, x), interval, marker="_", linewidth=1, color=INK if kind == "bar" else colour)
    axes.set(title=title, xlabel=x_label, ylabel=y_label)
    if log_y:
        axes.set_yscale("log")
        # The usual labels of a logarithmic axis are formulas, which the style turns off.
        axes.yaxis.set_major_formatter("{x:g}")
        low, high = axes.get_ylim()
        axes.yaxis.set_minor_formatter("{x:g}" if high < 10 * low else "")
    axes.legend(handles, [label(name, 60) for name in series], fontsize="small")
    return figure


def image(figure: Figure, kind: str) -> bytes:
    """The figure as an svg, pdf or png file."""
    content = io.BytesIO()
    figure.savefig(content, format=kind, dpi=150, metadata=_METADATA.get(kind))
    return content.getvalue()


def save(figure: Figure, path: Path) -> None:
    """Write the figure in the format that the path's suffix names, making its folder if need be."""
    try:
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(image(figure, path.suffix[1:]))
    except OSError as error:
        raise InputError(f"{path}: cannot write: {error.strerror}") from None
