"""Settings: `BACKSTOP_NAME` in the environment, else `name` under `[backstop]` in Ryu's file."""

from __future__ import annotations

import hashlib
import math
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from controller.support.framework import module
from topologies.errors import InputError
from vnf_agent.sockets import OPENFLOW_PORT, control_socket, own_socket

_NAMES = ("scenario", "recovery", "plain", "state", "plan", "hold_down", "http", "etcd", "agents")
_RECOVERIES = ("in-switch", "controller", "reactive")
_FORWARDERS = ("backstop", "app")


@dataclass(frozen=True)
class Settings:
    """What the user has set. docs/controller.md describes each."""

    scenario: Path | None
    recovery: str
    plain: str
    state: Path | None
    plan: Path | None
    hold_down: float
    http: str | None  # None: the default address, if it is free
    etcd: str | None
    agents: dict[str, str]  # the URL of each other machine, by its name
    control_socket: Path
    lab_socket: Path  # of this machine's agent
    port: int

    def state_file(self, scenario: Path | None) -> Path:
        """Unless it is set, there is one for each scenario file and port."""
        if self.state:
            return self.state
        folder = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "backstop"
        if scenario is None:
            return folder / f"discovered-{self.port}.json"
        digest = hashlib.sha256(os.fsencode(scenario.resolve())).hexdigest()[:8]
        return folder / f"{scenario.stem}-{digest}-{self.port}.json"


def read_settings(conf: Any) -> Settings:
    options = [module("cfg").StrOpt(name) for name in _NAMES]
    conf.register_opts(options, group="backstop")
    given = {name: os.environ.get(f"BACKSTOP_{name.upper()}") or conf.backstop[name] for name in _NAMES}
    port = (conf.ofp_ssl_listen_port if conf.ctl_cert else conf.ofp_tcp_listen_port) or OPENFLOW_PORT
    return Settings(
        scenario=Path(given["scenario"]) if given["scenario"] else None,
        recovery=_choice("RECOVERY", given["recovery"], _RECOVERIES),
        plain=_choice("PLAIN", given["plain"], _FORWARDERS),
        state=Path(given["state"]) if given["state"] else None,
        plan=Path(given["plan"]) if given["plan"] else None,
        hold_down=_seconds(given["hold_down"] or "2"),
        http=given["http"],
        etcd=given["etcd"],
        agents=_machines(given["agents"] or ""),
        control_socket=control_socket(port),
        lab_socket=own_socket(port),
        port=port,
    )


def _choice(name: str, given: str | None, choices: tuple[str, ...]) -> str:
    """The first of the choices is the default."""
    chosen = (given or choices[0]).lower()
    if chosen not in choices:
        raise InputError(f"BACKSTOP_{name}: expected one of {', '.join(choices)}, found {chosen!r}")
    return chosen


def _machines(text: str) -> dict[str, str]:
    """A machine is named as its URL names it."""
    found = {}
    for url in filter(None, map(str.strip, text.split(","))):
        if not (
            parts := re.fullmatch(r"ssh://(?:\w[\w.@-]*@)?((?:\w[\w.-]*|\[[0-9a-f:]+\])(?::[0-9]+)?)/?", url)
        ):
            raise InputError(f"BACKSTOP_AGENTS: expected ssh://USER@MACHINE, found {url!r}")
        if parts[1] in found:
            raise InputError(f"BACKSTOP_AGENTS: {parts[1]} is there twice")
        found[parts[1]] = url.rstrip("/")
    return found


def _seconds(text: str) -> float:
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not 0 <= seconds < math.inf:
        raise InputError(f"BACKSTOP_HOLD_DOWN: expected a number of seconds, found {text!r}")
    return seconds
