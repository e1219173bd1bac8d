"""Failures on request, and their repair. They may overlap: a part works again once none of them holds it."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial

from placement.model.elements import Element, parts_of
from placement.model.failures import Failure, parse_failures
from placement.model.scenario import Chain, Scenario
from topologies.errors import InputError
from vnf_agent import drops
from vnf_agent.fabric import Bridge, Cable, Port, by_bridge
from vnf_agent.instances import Instances, chains_of
from vnf_agent.names import Names
from vnf_agent.processes import real_time_priority

__all__ = ["Faults"]

_LATE_PACKETS = 3  # packets that may still leave a broken port, having waited in its queue


@dataclass(frozen=True)
class _Damage:
    """One part, broken in one way. A region's failure is several of these."""

    kind: str
    part: object  # the cable or bridge itself, or an instance's name
    percent: float
    element: str = field(compare=False)  # the part, as the controller would name it
    set_working: Callable[[bool], None] = field(compare=False)
    already: bool = field(default=False, compare=False)  # the part was not working even before


class Faults:
    """The failures in force, each under the text by which `repair` knows it."""

    def __init__(
        self,
        names: Names,
        instances: Instances,
        set_controller: Callable[[bool], None],
        chains: Collection[Chain] = (),
    ) -> None:
        self._names, self._instances, self._set_controller = names, instances, set_controller
        self._chains = {chain.name: chain for chain in chains}
        self._lock = threading.Lock()
        self.held: dict[str, list[_Damage]] = {}  # replaced whole, so that it can be read without the lock

    def damaged(self, *kinds: str) -> set[object]:
        """The cables or bridges that these kinds of failure are holding."""
        return {damage.part for damage in self._damages() if damage.kind in kinds}

    def elements(self) -> dict[str, list[str]]:
        """What each failure keeps broken. For `rules` that is nothing: the controller may put them back."""
        return {
            spec: [damage.element for damage in damages if damage.kind != "rules"]
            for spec, damages in self.held.items()
        }

    def hit_by(self, spec: str) -> set[str]:
        return {damage.element for failure in self._parse(spec) for damage in self._damages_of(failure)}

    def fail(self, spec: str) -> float:
        """Returns the time just before the first part was broken."""
        failures = self._parse(spec)
        with self._lock:
            hit = {str(failure): self._damages_of(failure) for failure in failures}
            held, before = self.held, self._damages()
            self.held = held | {
                key: list(dict.fromkeys([*held.get(key, ()), *new])) for key, new in hit.items()
            }
            asked = dict.fromkeys(damage for damages in hit.values() for damage in damages)
            fresh = [damage for damage in asked if damage not in before or damage.kind == "rules"]
            # The controller fails first, so that it cannot see the other failures.
            fresh.sort(key=lambda damage: damage.kind != "controller")
            try:
                # Otherwise the switches' reaction to the first part would delay the other parts.
                with real_time_priority():
                    moment = time.time()
                    for damage in fresh:
                        damage.set_working(False)
            except (OSError, InputError) as error:
                _mend(fresh)
                self.held = held
                raise InputError(f"failure {spec!r} could not be made: {error}") from None
        return moment

    def repair(self, spec: str | None) -> None:
        named = (
            self.held.keys()
            if spec is None
            else {spec} & self.held.keys() or set(map(str, self._parse(spec)))
        )
        with self._lock:
            left = {key: damages for key, damages in self.held.items() if key not in named}
            still = {damage for damages in left.values() for damage in damages}
            _mend(damage for damage in self._damages() if damage not in still)
            self.held = left

    def audit(self) -> Callable[[], str | None]:
        """Begin to check that the failures are real. Later, the function returned says why one is not.

        A part that is really dead sends nothing, and the kernel's counters show whether it did.
        """
        silent = {port: damage for damage in self._damages() for port in self._silenced_by(damage)}
        before = _packets_sent(silent)

        def doubt() -> str | None:
            for port, sent in _packets_sent(silent).items():
                if (more := sent - before.get(port, sent)) > _LATE_PACKETS:
                    return f"{silent[port].element} went on sending: {more} packets left {port.interface}"
            return next(filter(None, map(self._doubt, self._damages())), None)

        return doubt

    def _silenced_by(self, damage: _Damage) -> list[Port]:
        part, running = damage.part, self._instances.running.values()
        if isinstance(part, Cable):
            return part.near_ports if damage.kind in ("link", "silent-link") else []
        if isinstance(part, Bridge) and damage.kind in ("switch", "freeze"):
            return [Port(part, name, number) for name, number in part.port_numbers().items()]
        on_server = part if damage.kind == "server" else None
        struck = (instance for instance in running if instance.name == part or instance.bridge is on_server)
        return [port for instance in struck for port in instance.plugs]

    def _doubt(self, damage: _Damage) -> str | None:
        if damage.already:
            return f"{damage.element} was down already"
        if isinstance(damage.part, Cable) and damage.kind in ("loss", "blackhole"):
            for bridge, interface, _ in damage.part.near_ports:
                listing = ("tc", "filter", "show", "dev", interface, "egress")
                if "bpf" not in bridge.namespace.run(*listing, check=False):
                    return f"the filter that drops frames has gone from {interface}"
        return None

    def _damages(self) -> dict[_Damage, None]:
        return dict.fromkeys(damage for damages in self.held.values() for damage in damages)

    def _parse(self, spec: str) -> tuple[Failure, ...]:
        served = chains_of(self._instances.holders())
        return parse_failures(spec, Scenario(self._names.network(), {}, self._chains | served))

    def _damages_of(self, failure: Failure) -> list[_Damage]:
        kind, name = failure.kind, failure.name
        if kind == "controller":
            return [_Damage(kind, None, 0, kind, self._set_controller)]
        if kind == "region":
            region, network = self._names.regions[name], self._names.network()
            parts = [
                *(Failure("link", link) for link in network.links if region.links.get(link)),
                *(Failure("switch", node) for node in self._names.bridges() if region.nodes.get(node)),
            ]
            return [damage for part in parts for damage in self._damages_of(part)]
        if kind == "machine":
            on_it = parts_of(self._names.network(), str(failure))
            return [damage for part in on_it for damage in self._damages_of(Failure(part.kind, part.name))]
        if kind in ("vnf", "hang", "instance"):
            return [self._of_instance(failure)]
        element = failure.element
        assert element
        if element.kind == "link":
            cable = self._names.cables()[name]
            return [
                _Damage(
                    kind,
                    cable,
                    failure.percent,
                    element,
                    partial(_set_cable, cable, failure),
                    not cable.has_carrier,
                )
            ]
        bridge = self._names.bridges()[name]
        set_working: dict[str, Callable[[bool], None]] = {
            "server": partial(self._instances.set_server, bridge.datapath_id),
            "switch": bridge.set_alive,
            "freeze": lambda working: bridge.set_frozen(not working),
            "rules": partial(_set_rules, bridge),
        }
        return [_Damage(kind, bridge, 0, element, set_working[kind], not bridge.running)]

    def _of_instance(self, failure: Failure) -> _Damage:
        name = self._instances.active(failure.name, failure.stage - 1) if failure.stage else failure.name
        if name is None:
            raise InputError(
                f"failure {str(failure)!r}: no instance of it is running; "
                f"is the controller up, and chain {failure.name} admitted?"
            )
        if name not in self._instances.running:
            raise InputError(f"failure {str(failure)!r}: there is no instance {name!r}")
        hang = failure.kind == "hang"
        set_working = partial(self._instances.set_passing if hang else self._instances.set_alive, name)
        return _Damage(
            "hang" if hang else "instance",
            name,
            0,
            Element.instance(name),
            set_working,
            not self._instances.running[name].working,
        )


def _packets_sent(ports: Iterable[Port]) -> dict[Port, int]:
    found: dict[Port, int] = {}
    for bridge, own in by_bridge(ports).items():
        sent = bridge.namespace.packets_sent()
        found |= {port: sent[port.interface] for port in own if port.interface in sent}
    return found


def _mend(damages: Iterable[_Damage]) -> None:
    for damage in reversed(list(damages)):
        with suppress(OSError):  # the part has gone
            damage.set_working(True)


def _set_cable(cable: Cable, failure: Failure, working: bool) -> None:
    if failure.kind == "link":
        cable.set_carrier(working)
    else:
        filters = {"silent-link": drops.EVERYTHING, "blackhole": drops.ALL_BUT_LIVENESS}
        dropped = filters.get(failure.kind) or drops.share(failure.percent / 100)
        cable.drop(str(failure), None if working else dropped)


def _set_rules(bridge: Bridge, working: bool) -> None:
    """Only the controller can put rules back."""
    if not working and bridge.running:
        bridge.delete_rules()
