"""The system's own Mininet and Open vSwitch, with the controller and the agent, as a user runs them."""

from __future__ import annotations

import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from backstop.harness.sandbox import Program, Sandbox
from topologies.errors import InputError
from vnf_agent.netns import CommandError
from vnf_agent.prerequisites import datapath
from vnf_agent.sockets import OPENFLOW_PORT, call

__all__ = ["Mininet", "Stock", "succeeded"]

T = TypeVar("T")
_PATIENCE = 120  # seconds
_PYTHON = ("env", f"PYTHONPATH={Path(__file__).parents[2]}", sys.executable, "-P", "-m")
_OPEN_VSWITCH = """
mkdir /run/openvswitch
ovsdb-tool create /run/openvswitch/conf.db
ovsdb-server /run/openvswitch/conf.db --remote=punix:/run/openvswitch/db.sock --pidfile --detach -vsyslog:off
ovs-vsctl --no-wait init
ovs-vswitchd --pidfile --detach -vsyslog:off --log-file="$PWD/ovs-vswitchd.log"
"""


def succeeded(done: subprocess.CompletedProcess[str], what: str) -> None:
    if done.returncode:
        raise InputError(f"`{what}` ended with status {done.returncode}: {done.stderr.strip()}")


class Mininet(Program):
    """Mininet's prompt. Call it with a line to type: `mn("h1 ping -c1 h2")` returns what was printed."""

    def __init__(self, sandbox: Sandbox) -> None:
        super().__init__(sandbox, "mn")

    def start(self, *arguments: object, env: dict[str, str] | None = None, wait: bool = True) -> None:
        """Run `mn ARGUMENTS` with a remote controller, on the datapath that this kernel has."""
        switch = "ovs" if datapath() == "kernel" else "ovs,datapath=user"
        remote = f"remote,ip=127.0.0.1,port={OPENFLOW_PORT}"
        super().start("mn", "--switch", switch, "--controller", remote, *arguments, env=env)
        if wait:
            self("")

    def start_script(self, *command: object) -> None:
        """Run a program that ends in Mininet's prompt, such as `python3 my_network.py`."""
        super().start(*command)
        self("")

    def __call__(self, line: str, seconds: float = _PATIENCE) -> str:
        assert self.process and self.process.stdin
        before, deadline = len(self.log()), time.monotonic() + seconds
        print(f"{line}\npy 'end of ' + 'answer'", file=self.process.stdin, flush=True)
        while "end of answer" not in (printed := self.log()[before:]):
            if not self.running or time.monotonic() > deadline:
                raise CommandError(f"Mininet did not finish {line!r}; it printed:\n{printed[-2000:]}")
            time.sleep(0.02)
        return printed.partition("end of answer")[0].replace("mininet> ", "")

    def stop(self) -> int | None:
        """Type `exit`."""
        if self.process and self.running:
            print("exit", file=self.process.stdin, flush=True)
        return self.wait(_PATIENCE)


class Stock(Sandbox):
    """A sandbox with Open vSwitch running. `mn`, `controller` and `agent` wait to be started, in any order.

    Every socket and port is at its default, so commands find the controller and the agent by themselves.
    """

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self.mn = Mininet(self)
        self.controller = self.ryu_app("controller.app", "controller")
        self.agent = self.program("agent", "agent")
        self.controller_socket = self.path(f"/tmp/backstop-0/controller-{OPENFLOW_PORT}.sock")
        self.agent_socket = self.path(f"/run/backstop/lab-{OPENFLOW_PORT}.sock")
        started = self.run("sh", "-ec", f"exec >ovs.log 2>&1\n{_OPEN_VSWITCH}")
        if started.returncode:
            self.close()
            raise CommandError(f"Open vSwitch did not start: {(self.folder / 'ovs.log').read_text()}")

    def ryu_app(self, module: str, name: str = "app") -> Program:
        return Program(self, name, *_PYTHON, "controller.launcher", module)

    def program(self, name: str, *arguments: object, under: Sequence[str] = ()) -> Program:
        """`backstop ARGUMENTS` as a program to start and stop, with its output in NAME.log."""
        return Program(self, name, *under, *_PYTHON, "backstop", *arguments)

    def backstop(self, *arguments: object, timeout: float = _PATIENCE) -> subprocess.CompletedProcess[str]:
        """Run `backstop ARGUMENTS` to its end."""
        return self.run(*_PYTHON, "backstop", *arguments, timeout=timeout)

    def ask_controller(self, op: str, **arguments: Any) -> Any:
        return call(self.controller_socket, op, **arguments)

    def ask_agent(self, op: str, **arguments: Any) -> Any:
        return call(self.agent_socket, op, **arguments)

    def until(self, condition: Callable[[], T], what: str, seconds: float = 60) -> T:
        """The condition's first true value. A socket that does not answer yet counts as false."""
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            try:
                if value := condition():
                    return value
            except OSError:
                pass
            time.sleep(0.05)
        logs = (f"{program.name}:\n{program.log()[-2000:]}" for program in (self.controller, self.agent))
        raise InputError(f"waited {seconds:g} s for {what}; the logs end:\n" + "\n".join(logs))

    def wait_status(
        self, condition: Callable[[dict[str, Any]], object], what: str, seconds: float = 60
    ) -> dict[str, Any]:
        """The controller's first status that meets a condition."""

        def met() -> dict[str, Any]:
            status = self.ask_controller("status")
            return dict(status) if status.get("ready") and condition(status) else {}

        return self.until(met, what, seconds)
