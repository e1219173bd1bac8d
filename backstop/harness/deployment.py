"""A lab and its controller, started together."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from backstop.harness.controller_process import ControllerProcess
from backstop.harness.live import LiveNetwork
from backstop.harness.testbed import PATIENCE, Status, faulty
from controller.web.access import page_url
from mininet_scenarios.lab import Lab
from placement.model.plan import Plan
from placement.model.plan_file import plan_to_json
from placement.scenario_file import load_scenario, require_network
from topologies.errors import InputError
from vnf_agent.prerequisites import check_machine
from vnf_agent.processes import scratch_folder

__all__ = ["Deployment"]

_SECONDS_A_SWITCH = 3  # more seconds of patience for each switch, for the sake of a slow machine
_MANY, _SLOW_BFD = 25, 100  # switches and chains for each core; ms


class Deployment(LiveNetwork):
    """A context manager. Inside it the controller has installed its plan, unless `wait` is False.

    `plan` is deployed in place of the controller's own. `environment` is added to the controller's.
    The switches also dial `more_ports`. Other options are `Lab`'s.
    """

    def __init__(
        self,
        scenario_file: str | Path,
        recovery: str = "in-switch",
        *,
        plan: Plan | None = None,
        hold_down: float = 0.3,
        environment: Mapping[str, str] | None = None,
        more_ports: Sequence[int] = (),
        wait: bool = True,
        **lab_options: Any,
    ) -> None:
        self.file = Path(scenario_file)
        self.scenario = load_scenario(self.file)
        require_network(self.scenario, self.file)
        check_machine(lab_options.get("datapath", "auto"))
        lab_options["scenario_file"] = self.file
        self.recovery = recovery
        self._given, self._more_ports, self._wait, self._lab_options = plan, more_ports, wait, lab_options
        self._environment = {
            "BACKSTOP_SCENARIO": str(self.file.absolute()),
            "BACKSTOP_RECOVERY": recovery,
            "BACKSTOP_HOLD_DOWN": str(hold_down),
            "BACKSTOP_HTTP": "off",
            **(environment or {}),
        }

    def _start(self, stack: ExitStack) -> None:
        stack.callback(setattr, self, "_is_closed", True)
        self.folder = stack.enter_context(scratch_folder())
        files = {"BACKSTOP_STATE": "state.json", "BACKSTOP_LAB_SOCKET": "lab.sock"}
        if self._given:
            files["BACKSTOP_PLAN"] = "plan.json"
            (self.folder / "plan.json").write_text(json.dumps(plan_to_json(self._given)))
        environment = {name: str(self.folder / file) for name, file in files.items()} | self._environment
        self.controller = stack.enter_context(ControllerProcess(self.folder, environment, self._is_large))
        ports = (self.controller.port, *self._more_ports)
        self.agent_socket = self.folder / "lab.sock"
        self.lab = Lab(self.scenario, ports, socket=self.agent_socket, **self._lab_options)
        self.lab.set_controller = lambda up: self.controller.start() if up else self.controller.kill()
        self.controller.start()  # the controller plans while the lab starts
        stack.enter_context(self.lab)
        stack.callback(self.controller.kill)  # or it would react to the lab's shutdown
        if self._wait:
            self.wait_ready()
            for name, reason in self.lab.instances.unstartable.items():
                raise InputError(f"instance {name} could not be started: {reason}")
            self.settle()

    @property
    def _is_large(self) -> bool:
        """Whether the controller needs more CPU than one switch gets. Fast BFD could not spare that."""
        size = min(len(self.scenario.network.nodes), len(self.scenario.chains))
        is_slow = (self._lab_options.get("bfd_ms") or _SLOW_BFD) >= _SLOW_BFD
        return size > _MANY * len(os.sched_getaffinity(0)) and is_slow

    @property
    def _patience(self) -> float:
        return PATIENCE + _SECONDS_A_SWITCH * len(self.scenario.network.nodes)

    def wait_ready(self) -> Status:
        """Wait until the first plan is installed."""
        return self.wait_until(bool, "ready", self._patience + (self.scenario.placement.time_limit or 0))

    @property
    def url(self) -> str:
        self.wait_until(lambda _: page_url(self.controller.socket), "serving its page", 30)
        return str(page_url(self.controller.socket))

    def _call(self, op: str, **arguments: Any) -> Any:
        return self.controller.call(op, **arguments)

    @property
    def awake(self) -> bool:
        return self.controller.running and not self.controller.frozen

    def set_frozen(self, frozen: bool) -> None:
        (self.controller.freeze if frozen else self.controller.thaw)()

    def _reason_to_give_up(self, status: Status | None) -> str | None:
        if status and not status.get("ready") and status.get("errors", 0) > 1:
            return "cannot install its plan"
        return None if self.controller.running else "has stopped"

    def _error(self, problem: str) -> InputError:
        return self.controller.error(problem)

    def settle(self) -> Status:
        """Wait until the controller has nothing left to do. With nothing failed, primaries are in use."""
        intact = not self.lab.status()["failed"]
        self.lab.wait_live()
        return self.wait_until(
            lambda status: status["settled"] and not (intact and faulty(status)), "settled", self._patience
        )

    def repair(self, spec: str | None = None) -> Status:
        """Undo a failure, or all of them, and settle."""
        self._check_open()
        self.lab.repair(spec)
        self.controller.thaw()
        return self.settle()

    @contextmanager
    def without_controller(self) -> Iterator[None]:
        """End the controller, and start it again after the block. It then puts its own rules back."""
        self.controller.kill()
        self.lab.set_channels(False)  # or the relay would keep the machine busy by dialling it
        yield
        self.lab.set_channels(True)
        self.controller.start()
