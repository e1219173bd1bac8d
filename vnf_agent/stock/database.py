"""Reading the bridges from Open vSwitch's database (RFC 7047)."""

from __future__ import annotations

import re
import socket
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from vnf_agent.ovs import rpc
from vnf_agent.sockets import OPENFLOW_PORT

__all__ = ["BridgeRow", "InterfaceRow", "controller_address", "read_bridges", "select"]

_COLUMNS = {
    "Bridge": ["name", "datapath_id", "datapath_type", "controller", "ports"],
    "Controller": ["target"],
    "Port": ["interfaces"],
    "Interface": ["name", "ofport", "bfd"],
}


@dataclass(frozen=True)
class InterfaceRow:
    """A port's interface. A row that is deleted and made again gets another `uuid`."""

    uuid: str
    name: str
    number: int  # its OpenFlow port; 0 or less while it has none
    bfd: dict[str, str]


@dataclass(frozen=True)
class BridgeRow:
    """A bridge that ovs-vswitchd has started."""

    uuid: str
    name: str
    datapath_id: int
    datapath: str
    targets: dict[str, str]  # of its controllers, by row
    interfaces: dict[str, InterfaceRow]


def select(folder: Path) -> Any:
    """The rows as the server gives them, which is cheap to compare. Raises OSError if it is not running."""
    queries = (
        {"op": "select", "table": table, "where": [], "columns": ["_uuid", *columns]}
        for table, columns in _COLUMNS.items()
    )
    if not (answer := rpc(folder / "db.sock", "transact", "Open_vSwitch", *queries)):
        raise ConnectionError("it has no Open_vSwitch database")
    return answer


def read_bridges(selected: Any) -> list[BridgeRow]:
    bridges, controllers, ports, interfaces = (
        {row["_uuid"][1]: row for row in table["rows"]} for table in selected
    )
    rows = {
        uuid: InterfaceRow(uuid, row["name"], max(_members(row["ofport"]), default=0), dict(row["bfd"][1]))
        for uuid, row in interfaces.items()
    }
    return [
        BridgeRow(
            uuid,
            row["name"],
            int(row["datapath_id"], 16),
            "userspace" if row["datapath_type"] == "netdev" else "kernel",
            {key: controllers[key]["target"] for key in _members(row["controller"])},
            {
                rows[key].name: rows[key]
                for port in _members(row["ports"])
                for key in _members(ports[port]["interfaces"])
            },
        )
        for uuid, row in bridges.items()
        if _members(row["datapath_id"])
    ]


def _members(value: Any) -> list[Any]:
    """A set of one is written as its member, and a reference as `["uuid", ...]`."""
    members = value[1] if isinstance(value, list) and value[0] == "set" else [value]
    return [member[1] if isinstance(member, list) else member for member in members]


def controller_address(target: str) -> tuple[bool, int] | None:
    """Whether a target that the switch dials is on this machine, and its port. None for any other target."""
    found = re.fullmatch(r"(?:tcp|ssl):(\[[^]]*\]|[^:]*)(?::([0-9]+))?", target)
    return (_is_local(found[1].strip("[]")), int(found[2] or OPENFLOW_PORT)) if found else None


@cache
def _is_local(address: str) -> bool:
    """Only an address of this machine can be bound."""
    try:
        flags = 0 if address == "localhost" else socket.AI_NUMERICHOST
        family, kind, _, _, where = socket.getaddrinfo(address, 0, type=socket.SOCK_DGRAM, flags=flags)[0]
        with socket.socket(family, kind) as trial:
            trial.bind(where)
    except (OSError, UnicodeError):
        return False
    return True
