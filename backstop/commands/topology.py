"""`backstop topology`."""

from __future__ import annotations

from typing import Annotated, Any

import typer

from backstop.output import JsonFlag, print_json, print_table, say
from topologies import load_topology
from topologies.draft import some
from topologies.errors import InputError
from topologies.network import Network
from topologies.pieces import pieces

RunScripts = Annotated[
    bool, typer.Option("--run-scripts", help="Run a Mininet script to read it. No network starts.")
]


def topology(
    sources: Annotated[
        list[str],
        typer.Argument(metavar="SOURCE...", help="Files, or names such as nsfnet, fat-tree/4 or tree,2,2."),
    ],
    listing: Annotated[bool, typer.Option("--list", help="Also list the nodes and links by name.")] = False,
    run_scripts: RunScripts = False,
    as_json: JsonFlag = False,
) -> None:
    """Read topologies, and say what was found, assumed and not used.

    Example: backstop topology sndlib/polska tree,2,2 --list
    """
    found, errors = [], []
    for source in sources:
        try:
            found.append(_describe(source, load_topology(source, run_scripts=run_scripts), listing))
        except InputError as error:
            errors.append(str(error))
    if not as_json:
        for description in found:
            _print(description)
    elif found:
        print_json(found)
    if errors:
        raise InputError("\n".join(errors))


def _describe(source: str, network: Network, listing: bool) -> dict[str, Any]:
    description = {
        "source": source,
        "nodes": len(network.nodes),
        "links": len(network.links),
        "pieces": len(pieces(network)),
        "assumptions": [*network.assumptions, *network.unused],
    }
    if listing:
        description["node_names"] = list(network.nodes)
        description["link_list"] = [
            {"name": name, "between": [link.a, link.b], "bandwidth": link.bandwidth, "delay_ms": link.delay}
            | ({"loss": link.loss} if link.loss else {})
            for name, link in network.links.items()
        ]
        if network.attachments:
            description["host_list"] = [
                {
                    "name": host.name,
                    "role": host.role,
                    "node": host.node,
                    "address": host.address,
                    "ports": host.ports,
                    "bandwidth": host.bandwidth,
                    "delay_ms": host.delay,
                }
                for host in network.attachments
            ]
    return description


def _print(found: dict[str, Any]) -> None:
    apart = f", in {found['pieces']} disconnected pieces" if found["pieces"] > 1 else ""
    say(f"{found['source']}: {some(found['nodes'], 'node')}, {some(found['links'], 'link')}{apart}", "bold")
    for assumption in found["assumptions"]:
        say(f"  {assumption}")
    if "node_names" in found:
        print_table(["node"], ([name] for name in found["node_names"]))
        rows = ([link["name"], link["bandwidth"], link["delay_ms"]] for link in found["link_list"])
        print_table(["link", "Mbit/s", "ms"], rows)
    if "host_list" in found:
        hosts = (host | {"ports": " ".join(map(str, host["ports"]))} for host in found["host_list"])
        columns = ["host", "role", "node", "address", "ports", "Mbit/s", "ms"]
        print_table(columns, (list(host.values()) for host in hosts))
