"""Text as rows of cells: CSV as spreadsheets save it, and columns separated by tabs or spaces."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from topologies.draft import MAX_LINKS
from topologies.readers.attributes import field_of
from topologies.readers.builder import Builder

__all__ = ["HEADER_ROWS", "Row", "column_names", "end_columns", "is_number", "split_rows", "word"]

HEADER_ROWS = 20  # a header must be among this many first rows

_NODE_WORD = "(?:node|site|switch|router|city|device|endpoint|end|id|name|vertex)"
_ENDS = (
    re.compile(
        rf"{_NODE_WORD}?(?:source|src|from|origin|start){_NODE_WORD}{{0,2}}|{_NODE_WORD}[a1]|a{_NODE_WORD}"
    ),
    re.compile(
        rf"{_NODE_WORD}?(?:target|dst|dest|destination|sink|to|end){_NODE_WORD}{{0,2}}|{_NODE_WORD}[bz2]|[bz]{_NODE_WORD}"
    ),
)
_COMMENT = re.compile(r"#+|%+(?!\w)|//+")
_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?", re.I)


class Row(NamedTuple):
    """A line that is not empty. In a comment, the cells do not include the comment sign."""

    line: int
    cells: list[str]
    comment: bool = False


def word(cell: str) -> str:
    return re.sub(r"[\W_]", "", cell.lower())


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def end_columns(cells: list[str]) -> tuple[int, int] | None:
    """Which two columns hold a link's ends, if these cells could be the header of a table of links."""
    words = [word(cell) for cell in cells]
    a, b = ([n for n, text in enumerate(words) if end.fullmatch(text)] for end in _ENDS)
    if a and b:
        return a[0], b[0]
    others = [n for n, cell in enumerate(cells) if cell and not field_of("link", cell)]
    if len(others) >= 2 and any(field_of("link", cell) for cell in cells[2:]):
        return others[0], others[1]
    return None


def column_names(text: str) -> list[str]:
    """The names in free text such as `src, dst, bw` or `<src> <dst> bw (Mbps)`."""
    if re.search(r"[,;|]", text):
        return [name.strip(" <>") for name in re.split(r"[,;|]", text)]
    return re.findall(r"[^\s<>]+(?: ?[(\[][^)\]]*[)\]]| in [\w/]+)?", text)


def split_rows(text: str, builder: Builder) -> tuple[list[Row], str]:
    """The file's rows, and the separator that was found."""
    # A lone quote in a comment would swallow the lines after it.
    text = re.sub(
        r'(?m)^[ \t]*[#%/].*".*', lambda line: line[0].replace('"', "", line[0].count('"') % 2), text
    )
    separator = _separator(text, builder)
    rows = list(islice(_rows(text, separator, builder), 3 * MAX_LINKS + 1))
    if len(rows) > 3 * MAX_LINKS:
        raise builder.error(rows[-1].line, f"more rows than the limit of {MAX_LINKS} links needs")
    return rows, separator


def _rows(text: str, separator: str, builder: Builder) -> Iterator[Row]:
    if separator == " ":
        text = re.sub(r"(?<=\S) +# .*", "", text.replace("\t", " "))
    # Nodes may be called #1 and #2. Then such a name also stands at the other end of a link.
    hash_names = separator != " " and re.search(rf'{re.escape(separator)} ?"?#\w', text)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if not cells or cells[0].lower().startswith("sep="):
                continue
            mark = _COMMENT.match(cells[0])
            if not mark or (hash_names and len(cells) > 1 and cells[0][1:2].isalnum()):
                yield Row(reader.line_num, cells)
            else:
                first = cells[0][mark.end() :].strip()
                yield Row(reader.line_num, [first, *cells[1:]] if first else cells[1:], comment=True)
    except csv.Error as error:
        raise builder.error(reader.line_num, f"not valid CSV: {error}") from None


def _separator(text: str, builder: Builder) -> str:
    """Choose the separator that gives a header, or else the one that splits the most rows."""
    if declared := re.match(r'"?sep=([;,|\t])', text, re.I):
        return declared[1]

    def top(separator: str) -> list[list[str]]:
        rows = _rows(text[:65536], separator, builder)
        return list(islice((row.cells for row in rows if not row.comment), HEADER_ROWS))

    def score(separator: str) -> tuple[bool, int]:
        rows = top(separator)
        return any(map(end_columns, rows)), sum(len(cells) > 1 for cells in rows)

    best = max("\t;|,", key=score)
    named, split = score(best)
    if named:
        return best
    if best == ",":  # in `a b 2,5` the comma is a decimal mark
        with_commas = [cells for cells in top(" ") if "," in "".join(cells)]
        if with_commas and all(
            "," not in "".join(cells[:2]) and is_number(cells[-1]) for cells in with_commas
        ):
            return " "
    mixed = best == "\t" and split < score(" ")[1]  # both tabs and spaces separate the columns
    return best if split and not mixed else " "
