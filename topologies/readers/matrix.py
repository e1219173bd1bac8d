"""Adjacency matrices, with or without the nodes' names along the top and the side.

Without names the nodes are 0, 1, 2 and so on. A matrix of four or more nodes with a value for every pair is
refused unless it says what its values are, since it probably holds traffic.
"""

from __future__ import annotations

from topologies.draft import Draft
from topologies.hints import quoted
from topologies.readers.attributes import BLANK, field_of
from topologies.readers.builder import Builder
from topologies.readers.rows import Row, end_columns, is_number
from topologies.text import tidy_name

__all__ = ["read_matrix"]

_NO_LINK = {*BLANK, "0", "0.0", "-1", "-1.0", "inf", "infinity", "∞", "false"}


def _is_link(cell: str) -> bool:
    return cell.lower() not in _NO_LINK and not (is_number(cell) and _value(cell) == 0)


def _value(cell: str) -> float:
    return float(cell.replace(",", ".")) if is_number(cell) else float(cell.lower() == "true")


def _is_binary(cell: str) -> bool:
    return not _is_link(cell) or _value(cell) == 1


def read_matrix(rows: list[Row], builder: Builder) -> Draft | None:
    """Return None if the rows are not a matrix."""
    data = [row for row in rows if not row.comment]
    start = next((index for index, row in enumerate(data) if len(row.cells) > 1), len(data))
    titles, data = [row.cells[0] for row in data[:start]], data[start:]
    if len(data) < 3:
        return None
    if found := _square(data):
        names, body, corner = found
        comments = [" ".join(row.cells) for row in rows if row.comment]
        return _read(names, body, [corner, *titles, *comments], builder)
    if all(len(row.cells) > 2 and all(cell in ("0", "1") for cell in row.cells) for row in data):
        odd = next(row for row in data if len(row.cells) != len(data))
        shape = f"{len(data)} rows, but {len(odd.cells)} columns here"
        raise builder.error(odd.line, f"a matrix with {shape}; an adjacency matrix must be square")
    return None


def _square(data: list[Row]) -> tuple[list[str], list[Row], str] | None:
    """The nodes' names, the rows without those names, and the text in the top left corner."""
    top, size = data[0].cells, len(data) - 1
    side = [row.cells[0] for row in data]
    unnamed = len(top) == len(data) and (_has_no_loops(data) or _all_binary(data))
    column = {name.casefold(): index for index, name in enumerate(top[-size:])}
    if (
        len(top) - size in (0, 1)
        and len(column) == size
        and column.keys() == {name.casefold() for name in side[1:]}
    ):
        corner = top[0] if len(top) > size else ""
        # A spreadsheet leaves out the empty cells at a row's end.
        body = [Row(line, cells[1:] + [""] * (size + 1 - len(cells))) for line, cells, _ in data[1:]]
        order = [column[name.casefold()] for name in side[1:]]
        body = [Row(line, [cells[index] for index in order] + cells[size:]) for line, cells, _ in body]
        # Under `0 1 2 3`, only a body of ones and zeros shows that those numbers are names.
        if unnamed:
            named = size > 2 and _all_binary(body)
        elif len(top) == size:
            named = all(len(row.cells) == size + 1 for row in data[1:])
        else:
            named = not corner or _has_no_loops(body)
        if named:
            return side[1:], body, corner
    if unnamed:
        return [str(index) for index in range(len(data))], data, ""
    if (
        len(top) == size > 2
        and not any(map(is_number, top))
        and not end_columns(top)
        and _has_no_loops(data[1:])
    ):
        return top, data[1:], ""
    if len(top) == len(data) + 1 and not any(map(is_number, side)):
        body = [Row(line, cells[1:]) for line, cells, _ in data]
        if _has_no_loops(body):
            return side, body, ""
    return None


def _all_binary(body: list[Row]) -> bool:
    return all(len(row.cells) == len(body) and all(map(_is_binary, row.cells)) for row in body)


def _has_no_loops(body: list[Row]) -> bool:
    """An empty diagonal tells a matrix from an edge list, in which no bandwidth is 0."""
    return all(len(row.cells) == len(body) and not _is_link(row.cells[n]) for n, row in enumerate(body))


def _read(names: list[str], body: list[Row], titles: list[str], builder: Builder) -> Draft:
    meaning = next((title for title in titles if field_of("link", title)), None)
    for index, name in enumerate(names):
        builder.node(tidy_name(name), {}, body[index].line)
    entries = []
    for a, (line, cells, _) in zip(builder.nodes, body, strict=True):
        if len(cells) != len(names):
            raise builder.error(line, f"a matrix of {len(names)} nodes, but {len(cells)} entries here")
        entries += [
            (a, b, cell, line) for b, cell in zip(builder.nodes, cells, strict=True) if _is_link(cell)
        ]
    if not meaning:
        for _, _, cell, line in entries:
            if not is_number(cell) and not _is_binary(cell):
                raise builder.error(line, f"{quoted(cell)} in a matrix is not a number")
    weighted = not all(_is_binary(cell) for _, _, cell, _ in entries)
    advice = "to say what they are, put a line such as `delay` or `bandwidth (Gbit/s)` above the matrix"
    if weighted and not meaning:
        if len(names) > 3 and len(entries) >= len(names) * (len(names) - 1):
            doubt = "this matrix has a number for every pair of nodes, as one of traffic or distances has"
            raise builder.error(
                body[0].line, f"ambiguous: {doubt}; write 0 where there is no link, or {advice}"
            )
        builder.unused.append(f"not used: the matrix's values; {advice}")
    for a, b, cell, line in entries:
        builder.link(a, b, {meaning: cell} if meaning else {}, line)
    builder.notes.append("an adjacency matrix: each entry that is not 0 or empty is a link")
    return builder.finish(directed=True)
