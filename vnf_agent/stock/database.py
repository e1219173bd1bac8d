"""The bridges in Open vSwitch's database, from the replica that its own Python library keeps."""

from __future__ import annotations

import re
import socket
import sys
import time
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

from vnf_agent.ovs import rpc
from vnf_agent.sockets import OPENFLOW_PORT

__all__ = ["BridgeRow", "Database", "InterfaceRow", "controller_address", "is_local"]

_COLUMNS = {
    "Bridge": ["name", "datapath_id", "datapath_type", "controller", "ports", "fail_mode", "external_ids"],
    "Controller": ["target"],
    "Port": ["interfaces"],
    "Interface": ["name", "ofport", "bfd", "type", "options"],
}
_PATIENCE = 10  # seconds for a server to send its tables


@dataclass(frozen=True)
class InterfaceRow:
    """A port's interface. A row that is deleted and made again gets another `uuid`."""

    uuid: str
    name: str
    number: int  # its OpenFlow port; 0 or less while it has none
    bfd: dict[str, str]
    kind: str  # such as patch or vxlan; empty for an interface of the machine
    options: dict[str, str]


@dataclass(frozen=True)
class BridgeRow:
    """A bridge in the database."""

    uuid: str
    name: str
    datapath_id: int  # 0 until ovs-vswitchd has started the bridge
    datapath: str
    targets: dict[str, str]  # of its controllers, by row
    interfaces: dict[str, InterfaceRow]
    fail_mode: str | None
    external_ids: dict[str, str]


class Database:
    """The library reconnects by itself after the server has restarted. One thread at a time may use this."""

    def __init__(self, folder: Path) -> None:
        self._socket = folder / "db.sock"
        self._replica: Any = None
        self._version = 0
        self._rows: list[BridgeRow] = []

    def bridges(self) -> list[BridgeRow]:
        """The same list as last time if nothing has changed. Raises OSError if the server does not answer."""
        replica = self._replica = self._replica or self._open()
        deadline = time.monotonic() + _PATIENCE
        while True:
            changed, is_late = replica.run(), time.monotonic() > deadline
            is_connected = replica._session.is_connected()  # the library has no public way to say this
            if is_connected and replica.state == replica.IDL_S_MONITORING:
                if not changed or is_late:
                    break
            elif is_late or (replica.has_ever_connected() and not is_connected):
                raise ConnectionError(f"{self._socket} does not answer")
            time.sleep(0.001)
        if replica.change_seqno != self._version:
            # The server does not store datapath ids, so after a restart it lacks them for a while.
            known = {row.uuid: row.datapath_id for row in self._rows}
            found = replica.tables["Bridge"].rows.values()
            self._rows = [_bridge(row, known.get(str(row.uuid), 0)) for row in found]
            self._version = replica.change_seqno
        return self._rows

    def _open(self) -> Any:
        if not (schema := rpc(self._socket, "get_schema", "Open_vSwitch")):
            raise ConnectionError(f"{self._socket} has no Open_vSwitch database")
        # The library imports eventlet if it can, which is slow and prints a warning. The agent needs none.
        sys.modules.setdefault("eventlet", None)  # type: ignore[arg-type]
        idl = import_module("ovs.db.idl")
        wanted = idl.SchemaHelper(schema_json=schema)
        for table, columns in _COLUMNS.items():
            wanted.register_columns(table, columns)
        return idl.Idl(f"unix:{self._socket}", wanted)


def _bridge(row: Any, last_datapath_id: int) -> BridgeRow:
    """The library gives an optional value as a list."""
    return BridgeRow(
        str(row.uuid),
        row.name,
        int(row.datapath_id[0], 16) if row.datapath_id else last_datapath_id,
        "userspace" if row.datapath_type == "netdev" else "kernel",
        {str(controller.uuid): controller.target for controller in row.controller},
        {
            found.name: InterfaceRow(
                str(found.uuid),
                found.name,
                max(found.ofport, default=0),
                found.bfd,
                found.type,
                found.options,
            )
            for port in row.ports
            for found in port.interfaces
        },
        row.fail_mode[0] if row.fail_mode else None,
        row.external_ids,
    )


def controller_address(target: str) -> tuple[str, int] | None:
    """The host and the port of a target that the switch dials. None for any other target."""
    found = re.fullmatch(r"(?:tcp|ssl):(\[[^]]*\]|[^:]*)(?::([0-9]+))?", target)
    return (found[1].strip("[]"), int(found[2] or OPENFLOW_PORT)) if found else None


@cache
def is_local(address: str) -> bool:
    """Only an address of this machine can be bound."""
    try:
        flags = 0 if address == "localhost" else socket.AI_NUMERICHOST
        family, kind, _, _, where = socket.getaddrinfo(address, 0, type=socket.SOCK_DGRAM, flags=flags)[0]
        with socket.socket(family, kind) as trial:
            trial.bind(where)
    except (OSError, UnicodeError):
        return False
    return True
