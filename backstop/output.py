"""How commands print. Users' text stays text: no markup in tables, no formulas in CSV cells."""

from __future__ import annotations

import csv
import io
import json
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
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


def print_table(columns: Sequence[str], rows: Iterable[Sequence[object]], title: str | None = None) -> None:
    """Fit a table to the terminal without breaking a word.

    Cells wrap at spaces. If that is not enough, the table is printed in parts, one under the other, and each
    part repeats the columns that name the rows.
    """
    console = Console()
    if not console.is_terminal and not os.environ.get("COLUMNS", "").isdecimal():
        console = Console(width=_PIPED_WIDTH)
    lines = [[_plain(cell).plain for cell in line] for line in (columns, *rows)]
    lines = [line + [""] * (len(columns) - len(line)) for line in lines]
    by_column = list(zip(*lines, strict=True))
    narrowest = [_narrowest(header, cells) for header, *cells in by_column]
    if title:
        say(title, "italic")
    for number, part in enumerate(_parts(narrowest, _naming_columns(lines[1:]), console.width)):
        widths = {column: narrowest[column] for column in part}
        _widen(widths, by_column, console.width)
        table = Table(box=None, header_style="bold")
        for column, width in widths.items():
            table.add_column(Text(lines[0][column]), overflow="fold", max_width=width)
        for line in lines[1:]:
            table.add_row(*(Text(line[column]) for column in part))
        if number:
            console.print()
        console.print(table)


def _narrowest(header: str, cells: Sequence[str]) -> int:
    longest_word = max((cell_len(word) for text in (header, *cells) for word in text.split()), default=1)
    return max(longest_word, min(max(map(cell_len, cells), default=0), _NARROWEST_PROSE))


def _naming_columns(rows: Sequence[Sequence[str]]) -> int:
    """How many columns, from the left, it takes to tell the rows apart: one or two."""
    return 1 if len({row[0] for row in rows}) == len(rows) else 2


def _parts(widths: Sequence[int], repeated: int, room: int) -> list[list[int]]:
    """Column numbers, in groups that each fit the room."""

    def fits(columns: Iterable[int]) -> bool:
        return sum(widths[column] + _PADDING for column in columns) <= room

    parts: list[list[int]] = [[]]
    for column in range(len(widths)):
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
