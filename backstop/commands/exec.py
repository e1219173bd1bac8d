"""`backstop exec`."""

from __future__ import annotations

import os
from typing import Annotated

import typer

from backstop.harness.instances import InstanceName, instance_named
from backstop.harness.lab_options import PortOption
from topologies.errors import InputError
from vnf_agent.sockets import OPENFLOW_PORT, ask_agent, own_socket


def exec(
    instance: InstanceName,
    command: Annotated[list[str], typer.Argument(metavar="-- COMMAND", help="A program and its arguments.")],
    port: PortOption = OPENFLOW_PORT,
) -> None:
    """Run one of this machine's programs in an instance's network, and exit with its status. Needs root.

    Example: sudo backstop exec INSTANCE -- nft list ruleset
    """
    if os.geteuid() != 0:
        raise InputError("exec enters an instance's namespaces, which needs root: run the command with sudo")
    holder = instance_named(instance, ask_agent(own_socket(port), "namespaces"))
    if not holder:
        raise InputError(f"instance {instance!r} is down")
    # In the instance's PID namespace the program ends with the instance, and so cannot keep its ports alive.
    os.execvp("nsenter", ["nsenter", f"--target={holder}", "--net", "--pid", "--", *command])
