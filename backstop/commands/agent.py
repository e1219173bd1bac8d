"""`backstop agent`."""

from __future__ import annotations

import fcntl
import json
import re
import signal
import socket
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from queue import SimpleQueue
from typing import Annotated

import typer

from backstop.harness.lab_options import AllowCommands, Bfd, NoStateSync, PortOption
from backstop.output import JsonFlag, say
from topologies.errors import InputError
from vnf_agent.interrupts import wake_on_signals
from vnf_agent.sockets import OPENFLOW_PORT, own_socket

_FOLDER = Path("/run/backstop")
_RETRY = 0.5  # seconds
_PROGRAMS = ("ovs-vsctl", "ip", "tc", "nft", "ethtool")


def agent(
    controller: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="The controller's, if it is on another machine.")
    ] = None,
    port: PortOption = OPENFLOW_PORT,
    bfd: Bfd = None,
    allow_commands: AllowCommands = False,
    no_state_sync: NoStateSync = False,
    as_json: JsonFlag = False,
) -> None:
    """Run functions beside the Open vSwitch bridges that point at the controller, until Ctrl-C. Needs root.

    Example: sudo backstop agent
    """
    addresses, port = _located(controller, port) if controller else ([], port)
    ending: SimpleQueue[int] = SimpleQueue()  # a handler that sets an Event can deadlock with its `wait`
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):  # nothing may interrupt putting things back
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # as under `nohup`
            signal.signal(number, lambda received, _: ending.put(received))
    wake_on_signals()

    from mininet_scenarios.probes.service import Measurements
    from vnf_agent.agent import Agent
    from vnf_agent.journal import Journal
    from vnf_agent.prerequisites import check_programs
    from vnf_agent.processes import raise_file_limit
    from vnf_agent.service import serving
    from vnf_agent.stock import StockFabric

    def report(text: str) -> None:
        with suppress(OSError, SystemExit):  # the terminal may have gone
            print(json.dumps({"message": text}), flush=True) if as_json else say(text)

    check_programs("the agent", _PROGRAMS)
    raise_file_limit()
    _FOLDER.mkdir(mode=0o755, exist_ok=True)
    with (_FOLDER / f"agent-{port}.lock").open("w") as lock, ExitStack() as stack:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"another agent serves port {port}: stop it, or give this one another --port"
            ) from None
        fabric = StockFabric(port, Journal(_FOLDER / f"agent-{port}.json"), report, addresses)
        served = Agent(fabric, bfd_ms=bfd, state_sync=not no_state_sync, allow_commands=allow_commands)
        fabric.connected = served.names.knows
        measurements = Measurements(served)
        for close in (fabric.close, served.instances.close, served.repair, measurements.close):
            stack.callback(close)
        start_answering = stack.enter_context(
            serving(own_socket(port), served.operations(measurements.operations()))
        )
        # Adopting before the bridges have been seen would remove every instance as an orphan.
        while not served.look() and served.instances.has_leftovers:
            time.sleep(_RETRY)
            if not ending.empty():
                return
        served.instances.adopt()
        served.look()
        if adopted := served.instances.running:
            report(f"adopted {len(adopted)} instances that the last agent left")
        stack.enter_context(served.following())
        start_answering()
        ending.get()
    if fabric.watched_tunnels:
        report("BFD stays on in the tunnels to other machines, since their far ends would take them for dead")
    if secure := fabric.left_secure():
        report(
            f"left in secure fail mode, since a chain may still claim their traffic: {', '.join(secure)}; "
            "undo that with `ovs-vsctl set-fail-mode BRIDGE standalone`. Everything else is put back"
        )
    else:
        report("everything is put back")


def _located(controller: str, port: int) -> tuple[list[str], int]:
    """The controller's IP addresses and port. It may be written as a bridge's target is: `tcp:HOST:PORT`."""
    parts = re.fullmatch(r"(?:tcp:|ssl:)?(\[.*\]|[^:]+)(?::([1-9][0-9]{0,4}))?", controller)
    host, given = (parts[1].strip("[]"), int(parts[2] or port)) if parts else (controller, port)
    try:
        return sorted({str(found[4][0]) for found in socket.getaddrinfo(host, given)}), given
    except (OSError, UnicodeError, OverflowError):
        raise InputError(
            f"--controller: expected an address or a host's name, found {controller!r}"
        ) from None
