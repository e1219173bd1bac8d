"""`backstop lab`."""

from __future__ import annotations

import time
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from backstop.harness.lab_options import (
    DEMO,
    AllowCommands,
    Bandwidth,
    Bfd,
    Datapath,
    DatapathOption,
    Delay,
    NoStateSync,
    describe,
    lab_options,
)
from backstop.output import say, tell
from placement.scenario_file import load_scenario, require_network
from topologies.errors import InputError
from vnf_agent.interrupts import wake_on_signals
from vnf_agent.sockets import OPENFLOW_PORT, call

_PATIENCE = 45  # seconds


def lab(
    file: Annotated[
        Path,
        typer.Argument(metavar="[FILE]", help="The scenario; the demo's if left out.", show_default=False),
    ] = DEMO,
    port: Annotated[
        list[int] | None,
        typer.Option(
            min=1, max=65535, help=f"The controller's port on loopback ({OPENFLOW_PORT}); may repeat."
        ),
    ] = None,
    bfd: Bfd = None,
    bandwidth: Bandwidth = False,
    delay: Delay = False,
    no_state_sync: NoStateSync = False,
    allow_commands: AllowCommands = False,
    datapath: DatapathOption = Datapath.AUTO,
) -> None:
    """Start the network with Mininet's prompt, plus `fail` and `repair`, for a controller started apart.

    Example: backstop lab mininet_scenarios/scenarios/diamond.yaml
    """
    scenario = load_scenario(file)
    require_network(scenario, file)
    options = lab_options(scenario, bfd, bandwidth, delay, no_state_sync, allow_commands, datapath)
    ports = list(dict.fromkeys(port or [OPENFLOW_PORT]))

    from mininet_scenarios.lab import Lab
    from mininet_scenarios.lab.prompt import Prompt

    wake_on_signals()
    with Lab(scenario, ports, scenario_file=file, **options) as running:
        say(f"{describe(running.conditions())}.")
        tell(_await_controller(ports[0], len(running.switches)))
        say("`hosts` lists the hosts, `fail SPEC` and `repair` break and mend, `help` has the rest.")
        Prompt(running)


def _await_controller(port: int, switches: int) -> str:
    """If one of ours is running, wait for its rules, so that the first command typed or piped in works."""
    from backstop.harness.attached import own_controller

    deadline = time.monotonic() + _PATIENCE
    if path := own_controller(port):
        with suppress(OSError, InputError):
            while (status := call(path, "status")).get("role") != "standby" and not _serves(status, switches):
                if time.monotonic() > deadline:
                    return "The controller has not settled yet: see its log."
                time.sleep(0.1)
            return "The controller is ready."
    return (
        f"The switches are dialling 127.0.0.1:{port}. Nothing is forwarded until a controller answers there."
    )


def _serves(status: dict[str, Any], switches: int) -> bool:
    """A controller with no scenario is settled even before it has heard of the lab."""
    return (
        bool(status["settled"])
        and sum(switch["connected"] for switch in status["switches"].values()) >= switches
    )
