"""`backstop chaos`."""

from __future__ import annotations

from typing import Annotated

import typer

from backstop.harness.lab_options import AllowCommands, Bfd, Datapath, DatapathOption
from backstop.output import JsonFlag, ScenarioFile, print_json, print_table, say, tell


def chaos(
    file: ScenarioFile,
    seed: Annotated[int, typer.Option(metavar="N", help="The same seed gives the same faults.")] = 0,
    faults: Annotated[int, typer.Option(metavar="N", min=1, help="How many.")] = 40,
    gray: Annotated[bool, typer.Option(help="Include loss, blackhole, freeze and rules.")] = True,
    bfd: Bfd = None,
    allow_commands: AllowCommands = False,
    datapath: DatapathOption = Datapath.AUTO,
    as_json: JsonFlag = False,
) -> None:
    """Run a storm of overlapping faults on the lab, and check that the controller copes.

    Example: backstop chaos mininet_scenarios/scenarios/diamond.yaml --faults 40
    """
    from backstop.harness.chaos.storm import Storm
    from backstop.harness.deployment import Deployment

    with Deployment(file, bfd_ms=bfd, allow_commands=allow_commands, datapath=datapath.value) as deployment:
        result = Storm(deployment, seed, tell, gray).run(faults)
    if as_json:
        print_json(result)
    else:
        say(f"{result['faults']} faults with seed {seed}: {len(result['violations'])} violations", "bold")
        say(", ".join(f"{kind} {count}" for kind, count in sorted(result["actions"].items())))
        say(f"{result['checks']} checks of every chain; {result['probes_delivered']} probes delivered")
        say(f"a reported state disagreed with the packets for at most {result['longest_wrong_seconds']} s")
        before, after = result["before"], result["after"]
        print_table(
            ["", "before", "after"], ((key.replace("_", " "), before[key], after[key]) for key in before)
        )
        for violation in result["violations"]:
            say(violation, "red")
        if result["violations"]:
            say(f"the last actions: {'; '.join(result['log'][-20:])}")
    if result["violations"]:
        raise typer.Exit(1)
