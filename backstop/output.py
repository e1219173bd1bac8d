"""How commands print. Users' text stays text: no markup in tables, no formulas in CSV cells."""

from __future__ import annotations

import csv
import io
import json
import os
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.cells import cell_len, set_cell_size
from rich.console import Console
from rich.text import Text

from topologies.errors import InputError

JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON document.")]
ScenarioFile = Annotated[Path, typer.Argument(metavar="FILE", help="The scenario.")]

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_PIPED_WIDTH = 200  # where no terminal and no COLUMNS gives a width
_PADDING = 2  # around each column
_NARROWEST_PROSE = 24  # narrower, a sentence becomes a tall stack of words


def _plain(value: object) -> Text:
    text = "-" if value is None else f"{value:.10g}" if isinstance(value, float) else str(value)
    return Text(_CONTROL.sub("\ufffd", text))


def say(text: str = "", style: str = "") -> None:
    Console().print(_plain(text), style=style, soft_wrap=True)


def tell(text: str) -> None:
    """Progress and warnings go to standard error, so that `--json` stays one document."""
    Console(stderr=True).print(_plain(text), soft_wrap=True)


def print_json(document: Any) -> None:
    print(json.dumps(document, indent=2, allow_nan=False))


def ago(milliseconds: float | None) -> str | None:
    return None if milliseconds is None else f"{milliseconds / 1000:.1f} s ago"


def percent(share: float | None) -> str | None:
    return None if share is None else f"{share * 100:.3g}%"


def print_table(
    columns: Sequence[str],
    rows: Iterable[Sequence[object]],
    title: str | None = None,
    beneath: Collection[str] = (),
) -> None:
    """Fit a table to the terminal without breaking a word.

    Cells wrap at spaces. If that is not enough, the cells of the columns in `beneath` go under their rows.
    If the table is still too wide it is printed in parts, and each repeats the columns that name the rows.
    """
    console = Console()
    if not console.is_terminal and not os.environ.get("COLUMNS", "").isdecimal():
        console = Console(width=_PIPED_WIDTH)
    lines = [[_plain(cell).plain for cell in line] for line in (columns, *rows)]
    lines = [line + [""] * (len(columns) - len(line)) for line in lines]
    by_column = list(zip(*lines, strict=True))
    moved, narrowest = _fitted(by_column, beneath, console.width)
    parts = _parts(narrowest, _naming_columns(lines[1:]), console.width)
    if title:
        say(title, "italic")
    for part in parts:
        widths = {column: min(narrowest[column], console.width - _PADDING) for column in part}
        _widen(widths, by_column, console.width)
        text = Text()
        text.append(_row(console, lines[0], widths), "bold")
        for line in lines[1:]:
            text.append(_row(console, line, widths))
            notes = [
                f"{columns[column]}: {line[column]}" for column in moved if line[column] not in ("", "-")
            ]
            if notes and part is parts[-1]:
                under = _row(console, ["", "; ".join(notes)], {0: 0, 1: console.width - 2 * _PADDING})
                text.append(under, "dim")
        console.print(text, end="" if part is parts[-1] else "\n", soft_wrap=True)


def _row(console: Console, cells: Sequence[str], widths: Mapping[int, int]) -> str:
    """One row, on as many lines as its cells need."""
    wrapped = (
        [cells[column]]
        if cell_len(cells[column]) <= width and cells[column].isprintable()
        else [line.plain for line in Text(cells[column]).wrap(console, max(1, width), overflow="fold")]
        for column, width in widths.items()
    )
    gap = " " * _PADDING
    return "".join(
        f" {gap.join(map(set_cell_size, pieces, widths.values()))}".rstrip() + "\n"
        for pieces in zip_longest(*wrapped, fillvalue="")
    )


def _fitted(
    by_column: Sequence[Sequence[str]], beneath: Collection[str], room: int
) -> tuple[list[int], dict[int, int]]:
    """The columns to move under the rows, and the least widths of the rest: the first layout that fits."""

    def layout(moved: list[int], lines: int) -> tuple[list[int], dict[int, int]]:
        kept = (column for column in range(len(by_column)) if column not in moved)
        return moved, {column: _narrowest(by_column[column], lines) for column in kept}

    movable = [column for column, cells in enumerate(by_column) if cells[0] in beneath]
    layouts = layout([], 1), layout(movable, 1), layout(movable, 2)
    fitting = (tried for tried in layouts if sum(tried[1].values()) + _PADDING * len(tried[1]) <= room)
    return next(fitting, layouts[1])


def _narrowest(column: Sequence[str], lines: int) -> int:
    """The width at which no word breaks, and a short cell takes about so many lines."""
    longest_word = max((cell_len(word) for text in column for word in text.split()), default=1)
    return max(longest_word, min(max(map(cell_len, column[1:]), default=0) // lines, _NARROWEST_PROSE))


def _naming_columns(rows: Sequence[Sequence[str]]) -> int:
    """How many columns, from the left, it takes to tell the rows apart: one or two."""
    return 1 if len({row[0] for row in rows}) == len(rows) else 2


def _parts(widths: Mapping[int, int], repeated: int, room: int) -> list[list[int]]:
    """Column numbers, in groups that each fit the room."""

    def fits(columns: Iterable[int]) -> bool:
        return sum(widths[column] + _PADDING for column in columns) <= room

    parts: list[list[int]] = [[]]
    for column in sorted(widths):
        if parts[-1] and not fits([*parts[-1], column]):
            names = list(range(min(repeated, column)))
            while names and not fits([*names, column]):
                names.pop()
            parts.append(names)
        parts[-1].append(column)
    return parts


def _widen(widths: dict[int, int], by_column: Sequence[Sequence[str]], room: int) -> None:
    """Share out the spare room: first so that cells need not wrap, then so that headers need not."""
    spare = room - sum(widths.values()) - _PADDING * len(widths)
    for first_line in (1, 0):
        wanted = {column: max(map(cell_len, by_column[column][first_line:]), default=0) for column in widths}
        while spare > 0 and (short := [column for column in widths if widths[column] < wanted[column]]):
            widths[min(short, key=widths.__getitem__)] += 1
            spare -= 1


def write_text(path: Path, text: str) -> None:
    try:
        path.write_text(text, encoding="utf-8", newline="")
    except OSError as error:
        raise InputError(f"{path}: cannot write: {error.strerror}") from None


def write_csv(path: Path, rows: Sequence[Mapping[str, object]]) -> None:
    text = io.StringIO()
    columns = list(dict.fromkeys(key for row in rows for key in row))
    writer = csv.writer(text)
    lines: list[Sequence[object]] = [columns, *([row.get(column) for column in columns] for row in rows)]
    for cells in lines:
        writer.writerow(f"'{cell}" if _is_formula(cell) else cell for cell in cells)
    write_text(path, text.getvalue())


def _is_formula(cell: object) -> bool:
    return isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r"))
