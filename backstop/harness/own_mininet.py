"""A controller and an agent for the network of a user's Mininet script.

Both are child processes, so they neither change the script's process nor wait for its interpreter.
"""

from __future__ import annotations

import json
import socket
import subprocess
import sys
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from backstop.harness.attached import Attached
from backstop.harness.controller_process import ControllerProcess
from backstop.harness.testbed import PATIENCE, Status
from placement.scenario_file import parse_scenario
from topologies.errors import InputError
from vnf_agent.functions import check_commands
from vnf_agent.prerequisites import check_programs
from vnf_agent.processes import listening, scratch_folder
from vnf_agent.sockets import control_socket, lab_socket

__all__ = ["OwnMininet"]


class OwnMininet(Attached):
    """A context manager. Inside it the controller has found the network, and has installed its plan.

    The sockets are at their usual places, so commands in another terminal find this controller and agent.
    """

    _is_ours = True

    def __init__(
        self, net: Any, document: Mapping[str, Any], recovery: str, bfd_ms: int | None, allow_commands: bool
    ) -> None:
        self._port, self._net = _controller_port(net), net
        scenario = parse_scenario(document)
        check_commands(scenario, allow_commands)
        # The controller reads the document from another folder, so it needs the commands' paths in full.
        for name, function in scenario.functions.items():
            if function.command and name in document.get("functions", ()):
                document["functions"][name]["command"] = function.command
        check_programs("the agent", ())
        self._document, self._recovery = document, recovery
        self._flags = [f"--port={self._port}", *["--allow-commands"] * allow_commands]
        self._flags += [] if bfd_ms is None else [f"--bfd={bfd_ms}"]
        super().__init__(lab_socket(self._port), control_socket(self._port))

    def _start(self, stack: ExitStack) -> None:
        stack.callback(setattr, self, "_is_closed", True)
        with socket.socket() as trial:
            if trial.connect_ex(("127.0.0.1", self._port)) == 0 or listening(self.agent_socket):
                raise InputError(
                    f"a controller or an agent serves port {self._port} already: "
                    "stop it, or join it with backstop.connect()"
                )
        folder = stack.enter_context(scratch_folder())
        environment = {
            "BACKSTOP_STATE": str(folder / "state.json"),
            "BACKSTOP_LAB_SOCKET": str(self.agent_socket),
            "BACKSTOP_RECOVERY": self._recovery,
            "BACKSTOP_HOLD_DOWN": "0.3",
            "BACKSTOP_HTTP": "127.0.0.1:0",
            "BACKSTOP_SCENARIO": str(folder / "scenario.yaml"),
        }
        (folder / "scenario.yaml").write_text(json.dumps(self._document))
        self._start_agent(stack, folder / "agent.log")
        # The controller ends first, or it would try to repair what the agent undoes.
        self._controller = stack.enter_context(ControllerProcess(folder, environment, port=self._port))
        self._controller.start()
        self._await_network()

    def _start_agent(self, stack: ExitStack, log: Path) -> None:
        """If the script is killed, the agent gets SIGTERM, and so still puts everything back."""
        parent = stack.enter_context(ThreadPoolExecutor(1))  # Linux signals when the parent *thread* ends
        command = ["setpriv", "--pdeathsig", "TERM", sys.executable, "-P", "-m", "backstop", "agent"]
        self._agent_log = log
        with log.open("wb") as output:
            self._agent = parent.submit(
                subprocess.Popen,
                [*command, *self._flags],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            ).result()
        stack.callback(self._agent.wait)
        stack.callback(self._agent.terminate)

    def _await_network(self) -> None:
        switches = {int(switch.dpid, 16) for switch in self._net.switches}

        def found(status: Status) -> bool:
            connected = sum(switch["connected"] for switch in status["switches"].values())
            if connected < len(switches) or not self.url or not listening(self.agent_socket):
                return False
            agent = self.ask_agent("status")
            return bool(
                switches.issubset(agent["switches"])
                and len(status["hosts"]) >= len(agent["hosts"])
                and status["settled"]
            )

        self.wait_until(found, f"serving all {len(switches)} switches", PATIENCE)
        self.settle()

    def _reason_to_give_up(self, status: Status | None) -> str | None:
        if self._agent.poll() is not None:
            raise InputError(f"the agent has stopped: {self._agent_log.read_text(errors='replace')[-2000:]}")
        return None if self._controller.running else "has stopped"

    def _error(self, problem: str) -> InputError:
        return self._controller.error(problem)


def _controller_port(net: Any) -> int:
    """The port that the network's switches dial."""
    if not hasattr(net, "switches") or not hasattr(net, "controllers"):
        raise InputError(f"net: expected a Mininet, not {type(net).__name__}")
    ports = [each.port for each in net.controllers if each.IP() in ("127.0.0.1", "localhost")]
    if not ports or not net.switches:
        raise InputError("net: expected switches, and a RemoteController at 127.0.0.1")
    if not net.switches[0].cmd("ovs-vsctl get-controller", net.switches[0]).startswith(("tcp:", "ptcp:")):
        raise InputError("net: expected Open vSwitch switches that are running; call net.start() first")
    return int(ports[0])
