"""What the commands that start a lab, or use an agent, have in common."""

from __future__ import annotations

from collections.abc import Mapping
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from placement.model.failures import FORMS
from placement.model.scenario import Scenario
from topologies.errors import InputError

DEMO = Path(__file__).parents[2] / "mininet_scenarios" / "scenarios" / "demo.yaml"


class Datapath(StrEnum):
    """Where Open vSwitch forwards packets."""

    AUTO = "auto"
    KERNEL = "kernel"
    USER = "user"


DatapathOption = Annotated[
    Datapath,
    typer.Option(
        "--datapath", case_sensitive=False, help="Open vSwitch's; auto is the kernel's if it has one."
    ),
]
PortOption = Annotated[
    int, typer.Option("--port", min=1, max=65535, help="The OpenFlow port of the controller.")
]
CsvFile = Annotated[
    Path | None, typer.Option("--csv", metavar="FILE", help="Also write a row a chain and trial.")
]
SummaryCsvFile = Annotated[
    Path | None, typer.Option("--summary-csv", metavar="FILE", help="Also write the summary's rows.")
]
Repeat = Annotated[int, typer.Option("--repeat", metavar="N", min=1, help="Trials of each failure.")]
FailOption = Annotated[
    list[str] | None,
    typer.Option(
        "--fail",
        metavar="SPEC",
        help=f"One trial: {FORMS}, joined by + if at once. Or all, or survivable, for many.",
    ),
]


class Recovery(StrEnum):
    """Who acts first on a failure."""

    IN_SWITCH = "in-switch"
    CONTROLLER = "controller"
    REACTIVE = "reactive"


class Traffic(StrEnum):
    """What a trial sends."""

    UDP = "udp"
    TCP = "tcp"


TrafficOption = Annotated[
    Traffic, typer.Option("--traffic", case_sensitive=False, help="tcp adds real connections to the probes.")
]
Bfd = Annotated[
    int | None,
    typer.Option(
        "--bfd",
        metavar="MS",
        min=0,
        max=10_000,
        help="BFD alone at this interval, without heartbeats; 0 for neither.",
    ),
]
Bandwidth = Annotated[bool, typer.Option("--bandwidth", help="Enforce each link's bandwidth.")]
Delay = Annotated[bool, typer.Option("--delay", help="Emulate each link's delay.")]
NoStateSync = Annotated[bool, typer.Option("--no-state-sync", help="Do not copy connections to standbys.")]
AllowCommands = Annotated[
    bool, typer.Option("--allow-commands", help="Run `command` and `container` functions, as root.")
]


def lab_options(
    scenario: Scenario,
    bfd: int | None,
    bandwidth: bool,
    delay: bool,
    no_state_sync: bool,
    allow_commands: bool,
    datapath: Datapath,
) -> dict[str, Any]:
    """The flags as `Lab`'s options, once it is known that this machine can run them."""
    from vnf_agent.functions import check_commands
    from vnf_agent.prerequisites import check_machine, check_scenario, delay_method

    if scenario.appliances:
        raise InputError(
            "appliances: they are cabled to your own switches, so the lab cannot run this scenario"
        )
    check_commands(scenario, allow_commands)
    check_machine(datapath.value)
    check_scenario(scenario, bandwidth)
    if delay:
        delay_method()
    return {
        "bfd_ms": bfd,
        "bandwidth": bandwidth,
        "delay": delay,
        "state_sync": not no_state_sync,
        "allow_commands": allow_commands,
        "datapath": datapath.value,
    }


def describe(conditions: Mapping[str, Any]) -> str:
    """`Agent.conditions` in a line."""
    interval, delay = conditions["bfd_ms"], conditions["delay"]
    bfd = f"BFD every {interval} ms" if interval else "no BFD"
    if heartbeat := conditions.get("heartbeat_ms"):
        bfd = f"heartbeats every {heartbeat} ms"
    links = (
        f"bandwidth {'enforced' if conditions['bandwidth'] == 'enforced' else 'modelled only'}, "
        f"delay {'modelled only' if delay == 'modelled' else f'emulated by {delay}'}"
    )
    if delay == "as built":
        links = "bandwidth and delay as you built them"
    return f"{conditions['switches']} switches, {conditions['datapath']} datapath, {bfd}; {links}"
