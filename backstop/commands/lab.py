"""`backstop lab`."""

from __future__ import annotations

import os
import tempfile
import time
from pathlib import Path
from typing import Annotated

import typer

from backstop.lab_options import (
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
from vnf_agent.sockets import OPENFLOW_PORT, call, control_socket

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

    with Lab(scenario, ports, scenario_file=file, **options) as running:
        say(f"{describe(running.conditions())}.")
        tell(_await_controller(ports[0]))
        say("`hosts` lists the hosts, `fail SPEC` and `repair` break and mend, `help` has the rest.")
        Prompt(running)


def _await_controller(port: int) -> str:
    """If one of ours is running, wait for its rules, so that the first command typed or piped in works."""
    own = control_socket(port)
    users = Path(tempfile.gettempdir(), f"backstop-{os.environ.get('SUDO_UID', 0)}", own.name)
    deadline = time.monotonic() + _PATIENCE
    for path in (own, users):
        try:
            while (status := call(path, "status")).get("role") != "standby" and not status["settled"]:
                if time.monotonic() > deadline:
                    return "The controller has not settled yet: see its log."
                time.sleep(0.1)
        except (OSError, InputError):
            continue
        return "The controller is ready."
    return (
        f"The switches are dialling 127.0.0.1:{port}. Nothing is forwarded until a controller answers there."
    )
