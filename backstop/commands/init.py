"""`backstop init`."""

from __future__ import annotations

import os
import shlex
import sys
from pathlib import Path
from typing import Annotated

import typer

from backstop.commands.topology import RunScripts
from backstop.output import say, write_text
from topologies.errors import InputError
from topologies.sources import file_of, read_source


def init(
    topology: Annotated[
        str, typer.Argument(metavar="TOPOLOGY", help="A file, or a name such as nsfnet or fat-tree/4.")
    ],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Write this new file, not standard output.")
    ] = None,
    run_scripts: RunScripts = False,
    chains: Annotated[
        int | None, typer.Option(metavar="N", min=1, max=10_000, help="Generate N chains in place of one.")
    ] = None,
    seed: Annotated[int | None, typer.Option(min=0, help="For the chains that --chains draws.")] = None,
    no_host_links: Annotated[
        bool, typer.Option("--no-host-links", help="Add no switches to stand for Mininet hosts' own links.")
    ] = False,
) -> None:
    """Write a commented scenario for a topology, ready to plan and run.

    Example: backstop init sndlib/polska --chains 10 -o polska.yaml
    """
    # NetworkX is slow to import, and --help loads this module.
    from backstop.commands._shared.starter import Starter

    if output and os.path.lexists(output):
        raise InputError(f"{output}: exists already; remove it, or choose another name")
    if seed is not None and not chains:
        raise InputError("--seed is for the chains that --chains N draws; add that")
    draft = read_source(topology, Path(), run_scripts)
    try:
        network = draft.network({}, {})
    except ValueError as error:
        raise InputError(f"{topology}: {error}") from None
    starter = Starter(network, chains, seed or 0, draft.demands, host_links=not no_host_links)
    name = shlex.quote(str(output)) if output else "FILE"
    text = starter.text(_reference(topology, output), name)
    if output:
        write_text(output, text)
        say(
            f"Wrote {output}. Next: sudo $(command -v backstop) run {name} --fail vnf:{starter.first_chain},1"
        )
    else:
        sys.stdout.buffer.write(text.encode())  # UTF-8, whatever the terminal's encoding


def _reference(topology: str, output: Path | None) -> str | None:
    """What to write in `from`. None for a script, which the scenario should not have to run again."""
    found = file_of(topology, Path())
    if not found:
        return topology
    path = found[0].resolve()
    if found[0].suffix.lower() == ".py" or not path.is_file():  # a pipe cannot be read again either
        return None
    # The path is relative only inside the scenario's folder, since the two files then move together.
    if output and path.is_relative_to(folder := output.resolve().parent):
        return str(path.relative_to(folder))
    return str(path)
