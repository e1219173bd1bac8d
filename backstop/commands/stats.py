"""`backstop stats`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, Any

import typer

from backstop.harness.instances import instance_stats
from backstop.harness.lab_options import PortOption
from backstop.output import JsonFlag, print_json, print_table, say
from vnf_agent.sockets import OPENFLOW_PORT, ask_agent, lab_socket


def stats(
    instance: Annotated[
        str | None, typer.Argument(metavar="[INSTANCE]", help="Also list this one's alerts or flows.")
    ] = None,
    port: PortOption = OPENFLOW_PORT,
    as_json: JsonFlag = False,
) -> None:
    """Show the counters of the instances in a lab or under an agent, such as a firewall's drops.

    Example: backstop stats
    """
    found = instance_stats(ask_agent(lab_socket(port), "stats"), instance)
    if as_json:
        print_json(found)
    elif instance is not None:
        say(f"{instance}: {_counters(found)}")
        for rows in found.values():
            if rows and isinstance(rows, list):
                print_table(list(rows[0]), ([row.get(key) for key in rows[0]] for row in rows))
    elif found:
        print_table(["instance", "counters"], ([name, _counters(own)] for name, own in found.items()))
    else:
        say("No instance is running.")


def _counters(own: Mapping[str, Any]) -> str:
    if "output" in own:
        state = "running" if own["exit_status"] is None else f"exited with {own['exit_status']}"
        return f"{state}; `backstop logs` has its output"
    counts = {
        key: sum(row.get("count", 1) for row in value) if isinstance(value, list) else value
        for key, value in own.items()
    }
    return ", ".join(f"{key} {count}" for key, count in counts.items()) or "none"
