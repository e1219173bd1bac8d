"""A reproduction as files: CSV for every table and plot, PNG plots, JSON, and one page that has it all.

`claims.csv` has the columns `claim`, `published`, `ours`, `verdict` and `why`. `results.json` has the keys
`version`, `paper`, `quick`, `citation`, `tables`, `plots`, `claims` and `assumptions`.
"""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from backstop.output import write_csv, write_text
from backstop.reports import plotting
from backstop.studies.reproductions.results import Plot, Reproduction, Table

_VERSION = 1


def as_json(paper: str, quick: bool, result: Reproduction) -> dict[str, Any]:
    document = {"version": _VERSION, "paper": paper, "quick": quick, **asdict(result)}
    # JSON has no infinity, and NumPy's numbers are not JSON's.
    return json.loads(json.dumps(document, default=lambda cell: cell.item()), parse_constant=lambda _: None)


def claims_table(result: Reproduction) -> Table:
    return Table("claims", "Claims", [asdict(claim) for claim in result.claims])


def write_files(folder: Path, result: Reproduction, document: Mapping[str, Any]) -> None:
    tables = [claims_table(result), *result.tables]
    for plot in result.plots:
        _draw(plot, folder / f"{plot.name}.png")
        points = [
            {"series": name, plot.x_label: x, plot.y_label: y}
            for name, series in plot.series.items()
            for x, y in series
        ]
        write_csv(folder / f"{plot.name}.csv", points)
    for table in tables:  # after the plots, so that a table that shares a plot's name is the one kept
        write_csv(folder / f"{table.name}.csv", table.rows)
    write_text(folder / "results.json", json.dumps(document, indent=2) + "\n")
    page = [f"# {result.citation}"]
    if document["quick"]:
        page.append("A quick run, with fewer and smaller cases than the full one.")
    page += map(_markdown, tables)
    page += [f"## {plot.title}\n\n![{plot.title}]({plot.name}.png)" for plot in result.plots]
    if result.assumptions:
        page.append("## Assumptions\n\n" + "\n".join(f"- {assumption}" for assumption in result.assumptions))
    write_text(folder / "report.md", "\n\n".join(page) + "\n")


def _markdown(table: Table) -> str:
    columns = table.columns
    rows: list[Sequence[object]] = [columns, ["---"] * len(columns)]
    rows += ([row.get(column) for column in columns] for row in table.rows)
    lines = (
        " | ".join("" if cell is None else str(cell).replace("|", r"\|") for cell in row) for row in rows
    )
    return "\n".join([f"## {table.title}", "", *(f"| {line} |" for line in lines), "", table.note]).rstrip()


def _draw(plot: Plot, path: Path) -> None:
    published = [name for name in plot.series if "published" in name.lower()]
    with plotting.styled():
        figure = plotting.series_figure(
            plot.series,
            plot.x_label,
            plot.y_label,
            title=plot.title,
            kind=plot.kind,
            log_y=plot.log_y,
            dashed=published,
        )
        plotting.save(figure, path)
