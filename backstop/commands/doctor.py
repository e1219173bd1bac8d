"""`backstop doctor`."""

from __future__ import annotations

import errno
import json
import os
import re
import shutil
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import typer
import yaml

from backstop.harness.lab_options import DEMO
from backstop.output import JsonFlag, print_json, print_table, say
from vnf_agent.sockets import OPENFLOW_PORT

_USER_NAMESPACE = ("unshare", "--map-root-user", "--net", "--pid", "--fork", "--mount-proc")
_DENIED = re.compile("not permitted|permission denied", re.IGNORECASE)
_PORTS = (OPENFLOW_PORT, 6633)  # Ryu listens on both
_PYTHON = r"\S*python\S* (-\w )*(\S*/)?"
_PROGRAMS = {  # patterns for the start of a command line
    "Mininet": r"bash --norc .*mininet:",
    "a controller": rf"{_PYTHON}(ryu-manager|osken-manager|controller.launcher) |\S*ovs-testcontroller ",
    "an agent or a lab": rf"{_PYTHON}backstop (agent|lab) ",
}
_WORDS = {True: "yes", False: "NO", None: "not tried"}


class Check(NamedTuple):
    """One row of the report. `works` is None for what could not be tried."""

    name: str
    works: bool | None
    needed_for: str
    cure: str | None
    error: str | None = None


def doctor(as_json: JsonFlag = False) -> None:
    """Try what the lab and the agent need of this machine, and give the cure for what fails.

    It needs no root, but only root can try everything. The status is 1 if the demo could not run.

    Example: backstop doctor
    """
    checks = {check.name: check for check in _checks()}
    can_run, in_use = _what_can_run(checks), [*_ports_in_use(), *_running()]
    if as_json:
        print_json(
            {"checks": [one._asdict() for one in checks.values()], "can_run": can_run, "notes": in_use}
        )
    else:
        rows = [(one.name, _WORDS[one.works], one.needed_for) for one in checks.values()]
        print_table(("check", "works", "needed for"), rows)
        say()
        for cure in dict.fromkeys(one.cure for one in checks.values() if one.cure):
            say(f"For {', '.join(one.name for one in checks.values() if one.cure == cure)}: {cure}.")
        for note in in_use:
            say(note, "yellow")
        for verdict, heading in {True: "Can run", None: "Can probably run", False: "Cannot run"}.items():
            if names := [name for name, works in can_run.items() if works is verdict]:
                say(f"{heading}: {', '.join(names)}.", "red" if verdict is False else "")
    raise typer.Exit(int(can_run["the demo"] is False))


def _checks() -> Iterator[Check]:
    from vnf_agent.prerequisites import FEATURES, PACKAGES, missing_programs

    is_root = os.geteuid() == 0
    if not is_root:
        os.environ["PATH"] = os.environ.get("PATH", "") + ":/usr/sbin:/sbin"  # sudo will look there too
    missing = missing_programs(PACKAGES)
    yield Check("programs", not missing, "the lab and the agent", missing and f"there is no {missing}")
    trials = [*(() if is_root else _USER_NAMESPACE), sys.executable, "-P", "-m", "vnf_agent.prerequisites"]
    failures = {}
    with suppress(OSError, ValueError):  # Ubuntu 24.04 gives users no user namespaces
        done = subprocess.run(trials, capture_output=True, env=os.environ | {"LC_ALL": "C"})
        failures = json.loads(done.stdout)
    for name, feature in FEATURES.items():
        error = failures.get(name)
        works: bool | None = None
        if name in failures and not error:
            works, cure = True, None
        elif missing:
            cure = "install the programs first"
        elif not is_root and (not error or _DENIED.search(error)):
            cure = "only root can try that, so run this command with sudo"
        elif name != "network namespaces" and failures.get("network namespaces"):
            cure = "get network namespaces to work first"
        else:
            works, cure = False, feature.cure
        yield Check(name, works, feature.needed_for, cure, error)


def _what_can_run(checks: dict[str, Check]) -> dict[str, bool | None]:
    from vnf_agent.prerequisites import KINDS, LAB

    def all_work(*names: str) -> bool | None:
        results = {checks[name].works for name in ("programs", *LAB, *names)}
        return False if False in results else None if None in results else True

    demo = [function["kind"] for function in yaml.safe_load(DEMO.read_text())["functions"].values()]
    return {
        "the demo": all_work("Open vSwitch", *(name for kind in demo for name in KINDS[kind])),
        "the lab": all_work("Open vSwitch"),
        **{kind: all_work(*KINDS.get(kind, ())) for kind in (*KINDS, "ids", "command") if kind != "merge"},
        "hitless chains": all_work(*KINDS["merge"]),
        "--delay": all_work("netem") or all_work("tc redirects" if shutil.which("wirefilter") else "netem"),
    }


def _ports_in_use() -> Iterator[str]:
    for port in _PORTS:
        try:
            socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            yield f"Port {port} is in use. Free it, or give `ryu-manager` another with --ofp-tcp-listen-port."


def _running() -> Iterator[str]:
    found: dict[str, str] = {}
    for file in Path("/proc").glob("[0-9]*/cmdline"):
        with suppress(OSError):  # the process has just ended
            line = file.read_text(errors="replace").replace("\0", " ")
            found |= {name: file.parent.name for name, start in _PROGRAMS.items() if re.match(start, line)}
    yield from (f"Already running: {name}, as process {pid}." for name, pid in found.items())
    with socket.socket(socket.AF_UNIX) as database:
        path = Path(os.environ.get("OVS_RUNDIR", "/var/run/openvswitch"), "db.sock")
        if database.connect_ex(str(path)) not in (0, errno.EACCES):
            yield "For `mn` and the agent, start Open vSwitch: `sudo service openvswitch-switch start`."
