"""A table with one link in each row. Almost any text looks like one, so an ambiguous file is refused.

The header may be a comment, and may have titles above it and a row of units below it. `10.000` or `10,000` is
read by the decimal mark of the file's other numbers.
"""

from __future__ import annotations

import re
from collections import Counter
from typing import NamedTuple

from topologies.draft import some
from topologies.hints import quoted
from topologies.readers.attributes import BLANK, field_of
from topologies.readers.builder import Builder
from topologies.readers.rows import HEADER_ROWS, Row, column_names, end_columns, is_number, word
from topologies.text import tidy_name

__all__ = ["TableLink", "add_links", "links_in"]

_UNNAMED = ["source", "target", "bandwidth", "delay"]
_AMBIGUOUS = re.compile(r"[1-9]\d{0,2}[.,]\d{3}(?![\d.,]| *%)")
_DECIMAL = re.compile(r"(?:\d*|\d[\d.,]*(?=[.,]\d{1,2}\b))([.,])\d+(?![\d.,])")
_SYNTAX = re.compile(r"[{}=]|->|^[<\[(]|[:;]$|^\W+$")  # these signs belong to other formats
_EXPECTED = "expected an edge list with a header such as source,target,bandwidth,delay"
_ADD_HEADER = "if it is an edge list, add a header such as source,target,bandwidth,delay"


class TableLink(NamedTuple):
    """One row of a table of links."""

    line: int
    a: str
    b: str
    attributes: dict[str, str]


class _Header(NamedTuple):
    """The names of the columns, whether the file gives them or they are assumed."""

    names: list[str]
    ends: tuple[int, int]
    first_link: int  # the index of the row at which the links begin


def add_links(links: list[TableLink], builder: Builder) -> None:
    """Add the links, and the nodes that they name."""
    for line, a, b, attributes in links:
        builder.link_with_ends(a, b, attributes, line)
    spellings: dict[str, str] = {}
    for name in map(str, builder.nodes):
        if (first := spellings.setdefault(name.casefold(), name)) != name:
            builder.notes.append(f"{first} and {name} differ only in letter case: two nodes")


def links_in(
    rows: list[Row], separator: str, builder: Builder, *, known_as_links: bool = False
) -> list[TableLink]:
    """`known_as_links` is for rows that the file itself announces as links, which need fewer checks."""
    header = _header(rows, builder) or _commented_header(rows, separator, builder)
    if not header:
        data = [row for row in rows if not row.comment]
        header = _assumed_header(data, builder)
        if not known_as_links:
            _refuse_lookalikes(data, separator, builder)
    names, ends, first_link = header
    words = [word(name) for name in names]
    body = [
        row
        for row in rows[first_link:]
        # Where several files were joined into one, the header is repeated.
        if not row.comment and not (word(row.cells[0]) == words[0] and list(map(word, row.cells)) == words)
    ]
    if body and not any(body[0].cells[end : end + 1] not in ([], [""]) for end in ends):
        names = _with_units(names, body.pop(0), builder)
    used = [n for n, name in enumerate(names) if field_of("link", name)]
    _resolve_thousands(body, used, separator, builder)
    links = []
    for line, cells, _ in body:
        if len(cells) > len(names):
            advice = "quote any cell that holds the separator, and name each column in a header"
            raise builder.error(line, f"{len(cells)} cells, but {len(names)} columns; {advice}")
        a, b = (cells[end] if end < len(cells) else "" for end in ends)
        if any("\n" in end and separator in end for end in (a, b)):
            raise builder.error(line, "a quote that opens on an earlier line is not closed there")
        if not (a and b):
            raise builder.error(
                line, f"a link needs two ends, but this row has {quoted(a or b)}; {_EXPECTED}"
            )
        links.append(
            TableLink(line, tidy_name(a), tidy_name(b), {names[n]: cells[n] for n in used if n < len(cells)})
        )
    hidden = [row.line for row in rows[first_link:] if row.comment and len(row.cells) == len(names)]
    if hidden and separator != " ":
        builder.unused.append(
            f"not used: {some(len(hidden), 'row')} marked as comments, first line {hidden[0]}"
        )
    if unused := [name for n, name in enumerate(names) if name and n not in ends and n not in used]:
        builder.notes.append(f"columns not used: {', '.join(unused)}")
    return links


def _header(rows: list[Row], builder: Builder) -> _Header | None:
    top = [(index, row.cells) for index, row in enumerate(rows[: 10 * HEADER_ROWS]) if not row.comment][
        :HEADER_ROWS
    ]
    for place, (index, cells) in enumerate(top):
        others = [row for n, row in top if n != index and row != cells]
        ends = end_columns(cells)
        if not ends and (_short_ends(cells) or (place == 0 and _words_over_numbers(cells, others))):
            ends = (0, 1)
        # `node1,node2` and `a,b` may as well be links: they are links if other rows have those names.
        if not ends or any(cells[end] in row for end in ends for row in others):
            continue
        above = [row for _, row in top[:place]]
        if (
            any(cell[:1].isdigit() for cell in cells)
            or (not others and len(cells[0]) == 1)
            or (len(cells) == 2 and any(len(row) == 2 for row in above))
        ):
            continue
        if above:
            builder.notes.append(f"{some(len(above), 'row')} above the header skipped")
        return _Header(cells, ends, index + 1)
    return None


def _short_ends(cells: list[str]) -> bool:
    return list(map(word, cells[:2])) in (["a", "b"], ["u", "v"], ["i", "j"])


def _words_over_numbers(cells: list[str], below: list[list[str]]) -> bool:
    """Two unknown words are a header if every node below them is a number."""
    numbered = len(below) > 1 and all(len(row) == 2 and all(map(is_number, row)) for row in below)
    return numbered and len(cells) == 2


def _commented_header(rows: list[Row], separator: str, builder: Builder) -> _Header | None:
    """A comment above the links is their header if it names the ends, and has a name for every column."""
    first = next((index for index, row in enumerate(rows) if not row.comment), len(rows))
    data = [row.cells for row in rows[first : first + HEADER_ROWS] if not row.comment]
    width = max(map(len, data), default=0)
    for line, names, _ in reversed(rows[max(0, first - HEADER_ROWS) : first]):
        if separator == " " or len(names) == 1:
            joined = ",".join(names) if any(" " in name for name in names[1:]) else " ".join(names)
            names = column_names(re.sub(r"^[\w ]*:", "", joined))  # as in `Columns: src dst`
        ends = end_columns(names) or ((0, 1) if _short_ends(names) else None)
        if not ends or any(name[:1].isdigit() for name in names):
            continue
        is_sentence = word(names[ends[1]]) == "to" and ends[1] > ends[0] + 1  # "from east to west"
        is_link = any(names[end] in link[:2] for end in ends for link in data)
        if (is_sentence and separator == " ") or is_link or max(ends) >= width:
            continue
        measures = [bool(field_of("link", name)) for name in names]
        if len(names) == width or (len(names) > width and (separator != " " or all(measures[2:]))):
            return _Header(names, ends, first)
        if width > 2 and any(measures) and end_columns(names[:2]):
            raise builder.error(
                line, f"ambiguous: this comment names {len(names)} columns, but the links have {width}"
            )
    return None


def _assumed_header(data: list[Row], builder: Builder) -> _Header:
    widest = max(data[:HEADER_ROWS], key=lambda row: len(row.cells), default=Row(1, []))
    width = len(widest.cells)
    if not 2 <= width <= len(_UNNAMED):
        raise builder.error(widest.line, f"not a topology in any known format; {_EXPECTED}")
    builder.notes.append(f"no header: the columns are {', '.join(_UNNAMED[:width])}")
    return _Header(_UNNAMED[:width], (0, 1), 0)


def _refuse_lookalikes(data: list[Row], separator: str, builder: Builder) -> None:
    """Without a header, prose, lists of nodes and adjacency lists can all pass for links."""
    unknown = "not a topology in any known format"
    if separator == " " and len(data) < 2:
        raise builder.error(data[0].line, f"{unknown}; {_EXPECTED}")
    for line, cells, _ in data:
        odd = [cell for cell in cells[:2] if _SYNTAX.search(cell)]
        odd += [cell for cell in cells[2:] if cell.isalpha() and cell.lower() not in BLANK]
        if odd:
            raise builder.error(line, f"{unknown}: {quoted(odd[0])} has no place in a link; {_ADD_HEADER}")
    if any(len(row.cells) < 2 for row in data):
        return  # the caller reports the short row
    first, widths = data[0], Counter(len(row.cells) for row in data)
    mentions = Counter(end for row in data for end in row.cells[:2])
    sources, targets = ([row.cells[column] for row in data] for column in (0, 1))
    doubt, line = "", first.line
    if len(data) > 1 and max(mentions.values()) == 1:
        doubt = "no two rows share a node"
    elif len(data) > 1 and all(map(is_number, targets)) and not any(map(is_number, sources)):
        doubt = "each row has a name and a number, as in a list of nodes"
    elif (
        len(widths) > 1
        and widths[len(first.cells)] == 1
        and mentions[sources[0]] == mentions[targets[0]] == 1
    ):
        doubt = "this row may be a title or a link"
    elif len(widths) > 1 and separator == " " and all(cell.isdigit() for row in data for cell in row.cells):
        line = next(row.line for row in data if len(row.cells) != len(first.cells))
        doubt = "rows of numbers differ in length, as in an adjacency list (name that FILE.adjlist)"
    elif _counts_up(sources) and any(map(str.__eq__, sources, targets)):
        doubt = "the first column may number the rows"
    if doubt:
        raise builder.error(line, f"ambiguous: {doubt}; {_ADD_HEADER}")


def _counts_up(cells: list[str]) -> bool:
    return len(cells) > 2 and any(cells == [str(start + n) for n in range(len(cells))] for start in (0, 1))


def _with_units(header: list[str], row: Row, builder: Builder) -> list[str]:
    """Add the units in the row under the header to the names of the columns."""
    names = list(header)
    for index, unit in enumerate(cell.strip("()[]-") for cell in row.cells[: len(header)]):
        if unit and (found := field_of("link", header[index])):
            names[index] = f"{found[0]} ({unit})"
            if not field_of("link", names[index]):
                raise builder.error(
                    row.line, f"this row has no ends, and {quoted(unit)} is no unit of {found[0]}"
                )
    return names


def _resolve_thousands(body: list[Row], columns: list[int], separator: str, builder: Builder) -> None:
    """Decide whether 10.000 is ten or ten thousand, from the decimal mark of the file's other numbers."""
    places = [(line, cells, n) for line, cells, _ in body for n in columns if n < len(cells)]
    ambiguous = [(line, cells, n) for line, cells, n in places if _AMBIGUOUS.match(cells[n])]
    clear = (_DECIMAL.match(cells[n]) for _, cells, n in places if not _AMBIGUOUS.match(cells[n]))
    marks = {found[1] for found in clear if found}
    for line, cells, n in ambiguous:
        if marks == {","}:
            cells[n] = cells[n].replace(".", "").replace(",", ".")
        elif marks == {"."}:
            cells[n] = cells[n].replace(",", "")
        elif "." in cells[n] and (marks or separator == ";"):
            advice = f"write {cells[n].replace('.', '')}, or {cells[n].replace('.', ',')} for a fraction"
            raise builder.error(line, f"{quoted(cells[n])} is ambiguous; {advice}")
