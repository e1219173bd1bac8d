"""Settings: `BACKSTOP_NAME` in the environment, else `name` under `[backstop]` in Ryu's file."""

from __future__ import annotations

import hashlib
import math
import os
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any

from controller.framework import module
from topologies.errors import InputError
from vnf_agent.sockets import OPENFLOW_PORT, control_socket, lab_socket

_NAMES = ("scenario", "recovery", "state", "plan", "hold_down", "http", "etcd")
_RECOVERIES = ("in-switch", "controller", "reactive")


@dataclass(frozen=True)
class Settings:
    scenario: Path
    recovery: str
    state: Path
    plan: Path | None
    hold_down: float
    http: str | None  # None: the default address, if it is free
    etcd: str | None
    control_socket: Path
    lab_socket: Path


def read_settings(conf: Any) -> Settings:
    options = [module("cfg").StrOpt(name) for name in _NAMES]
    conf.register_opts(options, group="backstop")
    given = {name: os.environ.get(f"BACKSTOP_{name.upper()}") or conf.backstop[name] for name in _NAMES}
    port = (conf.ofp_ssl_listen_port if conf.ctl_cert else conf.ofp_tcp_listen_port) or OPENFLOW_PORT
    scenario = Path(given["scenario"] or str(files("mininet_scenarios") / "scenarios" / "demo.yaml"))
    recovery = (given["recovery"] or _RECOVERIES[0]).lower()
    if recovery not in _RECOVERIES:
        raise InputError(f"BACKSTOP_RECOVERY: expected one of {', '.join(_RECOVERIES)}, found {recovery!r}")
    return Settings(
        scenario=scenario,
        recovery=recovery,
        state=Path(given["state"]) if given["state"] else _default_state(scenario, port),
        plan=Path(given["plan"]) if given["plan"] else None,
        hold_down=_seconds(given["hold_down"] or "2"),
        http=given["http"],
        etcd=given["etcd"],
        control_socket=control_socket(port),
        lab_socket=lab_socket(port),
    )


def _default_state(scenario: Path, port: int) -> Path:
    folder = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "backstop"
    digest = hashlib.sha256(os.fsencode(scenario.resolve())).hexdigest()[:8]
    return folder / f"{scenario.stem}-{digest}-{port}.json"


def _seconds(text: str) -> float:
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not 0 <= seconds < math.inf:
        raise InputError(f"BACKSTOP_HOLD_DOWN: expected a number of seconds, found {text!r}")
    return seconds
