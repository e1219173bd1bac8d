"""`backstop reproduce`."""

from __future__ import annotations

from pathlib import Path
from tempfile import TemporaryFile
from typing import Annotated

import typer

from backstop.output import JsonFlag, print_json, print_table, say, tell
from backstop.studies.reproductions import PAPERS, runner
from backstop.studies.reproductions.results import Reproduction
from backstop.sweep import JobsOption, SchedulerOption, open_sweep
from topologies.errors import InputError

_STYLES = {"reproduced": "green", "differs": "yellow", "cannot be determined": "cyan"}


def reproduce(
    paper: Annotated[str, typer.Argument(help=", ".join(PAPERS))],
    quick: Annotated[bool, typer.Option("--quick", help="Fewer and smaller cases: about a minute.")] = False,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where to write; results/PAPER if left out.")
    ] = None,
    jobs: JobsOption = None,
    scheduler: SchedulerOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Rerun a paper's experiments, and set its published values beside ours.

    Example: backstop reproduce thiruvasagam --quick
    """
    paper = paper.lower()
    if paper not in PAPERS:
        raise InputError(f"there is no paper {paper!r}; choose from {', '.join(PAPERS)}")
    folder = out or Path("results", paper)
    try:  # this must fail now, and not after an hour of solving
        folder.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"{folder}: cannot write: {error.strerror}") from None
    from backstop.studies.reproductions import files  # matplotlib is slow to load

    if not quick:
        tell("running the full experiments; Ctrl-C keeps what is done, and --quick takes about a minute")
    with open_sweep(jobs, scheduler) as sweep:
        result = runner.reproduce(paper, sweep, quick)
        document = files.as_json(paper, quick, result)
        files.write_files(folder, result, document)
    if as_json:
        print_json(document)
    else:
        _show(result)
    tell(f"tables, plots and CSV are in {folder}; start with report.md")


def _show(result: Reproduction) -> None:
    say(result.citation, "bold")
    for table in result.tables:
        say(f"\n{table.title}", "bold")
        print_table(table.columns, ([row.get(column) for column in table.columns] for row in table.rows))
        if table.note:
            say(table.note)
    if result.assumptions:
        say("\nAssumptions", "bold")
    for assumption in result.assumptions:
        say(f"- {assumption}")
    say("\nClaims", "bold")
    for claim in result.claims:
        say(f"{claim.verdict}: {claim.claim}", _STYLES[claim.verdict])
        say(f"  published: {claim.published}; ours: {claim.ours}")
        if claim.why:
            say(f"  {claim.why}")
