"""Failures and their repair. Failures may overlap: a part works again once none of them holds it."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Mapping
from dataclasses import replace

from mininet_scenarios.lab.instances import Instances
from mininet_scenarios.lab.switch import Switch
from mininet_scenarios.lab.wires import Wire
from placement.model.failures import Failure, parse_failures
from placement.model.scenario import Chain, Scenario
from topologies.errors import InputError
from vnf_agent.processes import undisturbed

__all__ = ["Faults"]

Part = tuple[str, str]  # how it is broken, and its name


def _element(kind: str, name: str) -> str:
    kind = {"silent-link": "link", "hang": "instance"}.get(kind, kind)
    return f"{kind}:{name}" if name else kind


class Faults:
    def __init__(
        self,
        scenario: Scenario,
        switches: Mapping[str, Switch],
        wires: Mapping[str, Wire],
        instances: Instances,
        set_controller: Callable[[bool], None],
    ) -> None:
        self._scenario, self._instances = scenario, instances
        self._lock = threading.Lock()
        self.held: dict[str, list[Part]] = {}  # replaced whole, so that it can be read without the lock
        self._set_working: dict[str, Callable[[str, bool], None]] = {
            "controller": lambda _, up: set_controller(up),
            "link": lambda name, up: wires[name].set_carrier(up),
            "silent-link": lambda name, up: wires[name].set_passing(up),
            "switch": lambda name, up: switches[name].start() if up else switches[name].stop(),
            "server": instances.set_server,
            "instance": instances.set_alive,
            "hang": instances.set_passing,
        }

    def broken(self, *kinds: str) -> set[str]:
        return {name for kind, name in self._parts() if kind in kinds}

    def elements(self) -> dict[str, list[str]]:
        """What each failure has broken, as the controller would name it."""
        return {spec: [_element(*part) for part in parts] for spec, parts in self.held.items()}

    def hit_by(self, spec: str) -> set[str]:
        failures = self._parse(spec)
        return {_element(*part) for failure in failures for part in self._parts_of(failure)}

    def _parse(self, spec: str) -> tuple[Failure, ...]:
        """Chains that the controller has been given since we started are known by their seats."""
        stages: dict[str, int] = {}
        for instance in self._instances.running.values():
            for seat in instance.seats:
                stages[seat.chain] = max(stages.get(seat.chain, 0), seat.stage + 1)
        seated = {name: Chain(name, "", "", ("",) * length) for name, length in stages.items()}
        return parse_failures(spec, replace(self._scenario, chains={**self._scenario.chains, **seated}))

    def _parts(self) -> dict[Part, None]:
        return dict.fromkeys(part for parts in self.held.values() for part in parts)

    def _parts_of(self, failure: Failure) -> list[Part]:
        if failure.kind == "region":
            region = self._scenario.network.regions[failure.name]
            return [
                *(("link", name) for name, chance in region.links.items() if chance),
                *(("switch", name) for name, chance in region.nodes.items() if chance),
            ]
        if failure.kind in ("vnf", "hang"):
            name = self._instances.active(failure.name, failure.stage - 1)
            if name is None:
                raise InputError(
                    f"failure {str(failure)!r}: no instance of it is running; "
                    f"is the controller up, and chain {failure.name} admitted?"
                )
            return [("instance" if failure.kind == "vnf" else "hang", name)]
        if failure.kind == "instance" and failure.name not in self._instances.running:
            raise InputError(f"failure {str(failure)!r}: there is no instance {failure.name!r}")
        return [(failure.kind, failure.name)]

    def fail(self, spec: str) -> float:
        """Returns the time just before the first part was broken."""
        failures = self._parse(spec)
        with self._lock:
            hit = {str(failure): self._parts_of(failure) for failure in failures}
            before = self._parts()
            self.held = self.held | {key: [*self.held.get(key, ()), *parts] for key, parts in hit.items()}
            fresh = [part for part in self._parts() if part not in before]
            fresh.sort(key=lambda part: part[0] != "controller")  # or it might still see the others
            with undisturbed():  # or the switches, reacting to the first part, would hold up the rest
                moment = time.time()
                for kind, name in fresh:
                    self._set_working[kind](name, False)
        return moment

    def repair(self, spec: str | None) -> None:
        named = None if spec is None else {spec} & self.held.keys() or set(map(str, self._parse(spec)))
        with self._lock:
            before = self._parts()
            left = {key: parts for key, parts in self.held.items() if named is not None and key not in named}
            for kind, name in reversed(before):
                if not any((kind, name) in parts for parts in left.values()):
                    self._set_working[kind](name, True)
            self.held = left
