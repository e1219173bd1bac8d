"""The system's own Mininet in a sandbox, as a `LiveNetwork`."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

from backstop.harness.attached import Attached
from backstop.harness.stock import Stock, succeeded
from placement.model.scenario import Chain
from vnf_agent.prerequisites import check_machine
from vnf_agent.processes import scratch_folder


@contextmanager
def machine(**environment: str) -> Iterator[Stock]:
    """A sandbox whose controller is running already, so that its start-up is not counted."""
    check_machine()
    with scratch_folder() as folder, Stock(folder) as made:
        made.environment |= environment
        made.controller.start()
        made.until(lambda: made.ask_controller("status"), "the controller")
        yield made


class StockNetwork(Attached):
    """Runs `mn ARGUMENTS` and an agent on the machine. Its chains go from host `source` to host `target`."""

    _is_ours = True

    def __init__(self, machine: Stock, source: str, target: str, *arguments: str) -> None:
        self.machine, self.hosts = machine, (source, target)
        machine.mn.start(*arguments)
        machine.agent.start()
        machine.until(lambda: machine.ask_agent("status")["liveness"], "the agent")
        machine.wait_status(lambda status: status["settled"] and status["recovery"] == "in-switch", "BFD")
        super().__init__(machine.agent_socket, machine.controller_socket)
        self.scenario = self.discovered()
        self.lab = _Wiring(self)

    @property
    def awake(self) -> bool:
        return self.machine.controller.running

    @contextmanager
    def without_controller(self) -> Iterator[None]:
        self.machine.controller.kill()
        yield
        self.machine.controller.start()  # it puts its own rules back

    def type(self, *words: str) -> None:
        """Run `backstop WORDS`, as a user does."""
        succeeded(self.machine.backstop(*words), " ".join(words[:2]))

    def type_chain_add(self, name: str, through: str) -> None:
        """Add a chain by the command, and wait until it is protected."""
        source, target = self.hosts
        self.type("chain", "add", name, "--from", source, "--to", target, "--through", through)
        self.wait(name, "protected")
        self.scenario = self.discovered()


class _Wiring:
    """A stock Mininet as `StaticRoute` needs to see it."""

    def __init__(self, live: StockNetwork) -> None:
        self._live, self.scenario = live, live.scenario
        self.switches = {node: _Switch(live.machine, node) for node in self.scenario.network.nodes}
        self._ports: dict[tuple[str, str], int] = {}
        for a, first, b, second in re.findall(r"(\w+)-eth(\d+)<->(\w+)-eth(\d+)", live.machine.mn("links")):
            self._ports |= {(a, b): int(first), (b, a): int(second)}

    def link_port(self, node: str, link: str) -> int:
        return self._ports[node, self.scenario.network.links[link].other(node)]

    def ends(self, chain: Chain) -> tuple[Any, Any]:
        hosts = {host["name"]: SimpleNamespace(**host) for host in self.status()["hosts"]}
        return hosts[self._live.hosts[0]], hosts[self._live.hosts[1]]

    def status(self) -> dict[str, Any]:
        return dict(self._live.ask_agent("status"))


@dataclass(frozen=True)
class _Switch:
    machine: Stock
    name: str

    def ofctl(self, command: str, *arguments: str, input: str = "") -> None:
        (self.machine.folder / "flows").write_text(input)
        files = ("flows" if word == "-" else word for word in arguments)
        succeeded(self.machine.run("ovs-ofctl", "-O", "OpenFlow13", command, self.name, *files), "ovs-ofctl")
