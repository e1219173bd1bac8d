"""The Python API for running networks. Import these names from `backstop`."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from backstop.harness.attached import joined
from backstop.harness.lab_options import Datapath, Recovery, lab_options
from backstop.harness.live import LiveNetwork, checked_definition
from placement.scenario_file import load_scenario
from topologies.errors import InputError
from vnf_agent.sockets import OPENFLOW_PORT

__all__ = ["LiveNetwork", "attach", "connect", "lab"]


def attach(
    net: Any,
    functions: Mapping[str, Any] | None = None,
    chains: Mapping[str, Any] | None = None,
    *,
    recovery: str = "in-switch",
    bfd: int | None = None,
    allow_commands: bool = False,
) -> LiveNetwork:
    """Start a controller and an agent for your own Mininet network. Needs root.

    Args:
        net: A `Mininet` that has been started, with Open vSwitch and a `RemoteController` at 127.0.0.1.
        functions, chains: Those sections of a scenario file. Without `functions`, there are the default ones.
        recovery: Who acts first on a failure: `in-switch`, `controller` or `reactive`.
        bfd: Use BFD alone at this interval in ms, without heartbeats; 0 for neither.
        allow_commands: Whether `command` and `container` functions may run, as root.

    Returns:
        A running `LiveNetwork`. When it is closed, or its `with` block ends in any way, the controller and
        the agent stop, and the agent undoes its changes. Stopping `net` is left to you.

    Example:
        >>> with backstop.attach(net, functions={"fw": {"kind": "firewall"}}) as live:  # doctest: +SKIP
        ...     live.add_chain("web", {"from": "h1", "to": "h2", "through": ["fw"]})
    """
    from backstop.harness.own_mininet import OwnMininet

    _check(recovery, bfd)
    sections = {"functions": functions, "chains": chains}
    document = {name: checked_definition(given) for name, given in sections.items() if given is not None}
    return OwnMininet(net, {"version": 1, **document}, recovery, bfd, allow_commands).__enter__()


def lab(
    scenario: str | os.PathLike[str],
    *,
    recovery: str = "in-switch",
    bfd: int | None = None,
    bandwidth: bool = False,
    delay: bool = False,
    allow_commands: bool = False,
) -> LiveNetwork:
    """Build a scenario's network, and start a controller for it, as `backstop run` does. Needs root.

    Args:
        scenario: The scenario file.
        recovery, bfd, allow_commands: As for `attach`.
        bandwidth, delay: Whether the links are as slow as the scenario says.

    Returns:
        A running `LiveNetwork`, with its chains installed. `close` or the end of a `with` block stops it.

    Example:
        >>> with backstop.lab("diamond.yaml") as live:  # doctest: +SKIP
        ...     print(live.measure("switch:upper", repeat=10)["summary"])
    """
    from backstop.harness.deployment import Deployment

    _check(recovery, bfd)
    if not isinstance(scenario, str | os.PathLike):
        raise InputError(f"scenario: expected the name of a scenario file, not {type(scenario).__name__}")
    file = Path(scenario)
    options = lab_options(load_scenario(file), bfd, bandwidth, delay, False, allow_commands, Datapath.AUTO)
    return Deployment(file, recovery, environment={"BACKSTOP_HTTP": "127.0.0.1:0"}, **options).__enter__()


def connect(url: str | None = None, *, port: int = OPENFLOW_PORT) -> LiveNetwork:
    """Join a running controller. Failures, `measure` and `stats` need its agent or lab on this machine.

    Args:
        url: The address that the controller printed, with its token. Else `BACKSTOP_URL`, or your own.
        port: The controller's OpenFlow port, by which its agent is found.

    Returns:
        A `LiveNetwork`. Closing it stops nothing.

    Example:
        >>> backstop.connect().status()["ready"]  # doctest: +SKIP
        True
    """
    if not isinstance(url, str | None):
        raise InputError(f"url: expected http://HOST:PORT, found {url!r}")
    url = url or os.environ.get("BACKSTOP_URL")
    live = joined(port, url)
    live.status()
    return live


def _check(recovery: str, bfd: int | None) -> None:
    if recovery not in list(Recovery):
        raise InputError(f"recovery: expected one of {', '.join(Recovery)}, found {recovery!r}")
    if bfd is not None and not (isinstance(bfd, int) and 0 <= bfd <= 10_000):
        raise InputError(f"bfd: expected a whole number of ms from 0 to 10000, found {bfd!r}")
