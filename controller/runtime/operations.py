"""What clients can ask of the leading controller. Each public method is an `op` of its socket."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from pydantic import TypeAdapter, ValidationError

from controller.loop.controller import Controller
from controller.loop.scheduler import answer, run_task
from controller.model.allocation import Allocation
from controller.model.desired import Desired
from controller.model.installed import Installed
from controller.openflow.switch import SwitchError
from controller.support.worker import in_a_copy
from controller.verifier.explain import explain_label, explain_switch
from controller.verifier.trace import trace
from placement.model.addressing import dpids
from placement.model.ends import missing
from placement.model.failures import parse_failures
from placement.model.plan import ChainPlan
from placement.model.plan_file import plan_to_json
from placement.model.scenario import Chain, Scenario
from topologies.errors import InputError

_CHAINS, _SCENARIO = TypeAdapter(list[Chain]), TypeAdapter(Scenario)
_SEARCH = 2.0  # seconds for which a new chain waits for its hosts, its agent and the network to be found


def _plan_json(allocation: Allocation) -> dict[str, Any]:
    """A chain that waits for its hosts is shown as one that has no routes."""
    waiting = {
        name: ChainPlan(
            reason=allocation.misfits.get(name) or missing(chain) or "it is waiting for the network"
        )
        for name, chain in allocation.waiting.items()
    }
    return plan_to_json(replace(allocation.plan, chains={**allocation.plan.chains, **waiting}))


class Operations:
    """`reread` gives the scenario as its file has it now."""

    def __init__(self, controller: Controller, reread: Callable[[], Scenario]) -> None:
        self._controller, self._reread = controller, reread

    def status(self) -> dict[str, Any]:
        return self._controller.status().to_json()

    def plan(self) -> dict[str, Any] | None:
        installed = self._controller.installed
        return _plan_json(installed.allocation) if installed else None

    def scenario(self) -> Any:
        return _SCENARIO.dump_python(self._scenario(), mode="json")

    def _scenario(self) -> Scenario:
        if not (installed := self._controller.installed):
            return self._controller.desired.declared
        known = {**installed.allocation.scenario.chains, **installed.allocation.waiting}
        chains = {name: known[name] for name in installed.desired.scenario.chains}
        return replace(installed.allocation.scenario, chains=chains)

    def instances(self) -> dict[str, Any]:
        """What each instance really runs, as the agent has it. Nobody knows that of an appliance."""
        inventory = self._controller.observer.instances.inventory
        return {
            name: {**instance._asdict(), "definition": inventory.definitions.get(name)}
            for name, instance in inventory.instances.items()
        }

    # Changes

    def _apply(self, edit: Callable[[Desired], Desired], dry_run: bool = False) -> dict[str, Any]:
        return {"plan": _plan_json(self._controller.change(edit, dry_run))}

    def change(
        self, put: Sequence[Any] = (), remove: Sequence[str] = (), dry_run: bool = False
    ) -> dict[str, Any]:
        try:
            chains = _CHAINS.validate_python(put)
        except ValidationError as error:
            first = error.errors()[0]
            raise InputError(f"put.{'.'.join(map(str, first['loc']))}: {first['msg']}") from None

        def edit(desired: Desired) -> Desired:
            for name in remove:
                if name not in desired.scenario.chains:
                    raise InputError(f"there is no chain {name!r}")
            return desired.edited(dict.fromkeys(remove) | {chain.name: chain for chain in chains})

        self._controller.await_ends(chains, _SEARCH)
        return self._apply(edit, dry_run)

    def reload(self) -> dict[str, Any]:
        """Read the scenario again. Chains stay where they are, unless the network or a size differs."""

        def edit(desired: Desired) -> Desired:
            declared, old = self._reread(), desired.declared
            if (dpids(declared), declared.appliances, not declared.discovery) != (
                dpids(old),
                old.appliances,
                not old.discovery,
            ):
                raise InputError("the scenario's switches or appliances have changed; restart the controller")
            return replace(desired, declared=declared).edited({})

        applied, desired = self._apply(edit), self._controller.desired
        return applied | {"overridden": sorted(desired.edits.keys() & desired.declared.chains.keys())}

    def _element(self, text: str) -> str:
        failures = parse_failures(text, self._scenario())
        if len(failures) != 1 or failures[0].kind not in ("server", "link", "switch"):
            raise InputError(f"{text!r}: expected one of server:A, link:A,B or switch:A")
        return str(failures[0])

    def drain(self, element: str, dry_run: bool = False) -> dict[str, Any]:
        return self._apply(lambda old: replace(old, drained=old.drained | {self._element(element)}), dry_run)

    def undrain(self, element: str, dry_run: bool = False) -> dict[str, Any]:
        def edit(old: Desired) -> Desired:
            known = (
                element if element in old.drained else self._element(element)
            )  # it may have left the network
            return replace(old, drained=old.drained - {known})

        return self._apply(edit, dry_run)

    # Looking inside

    def audit(self) -> dict[str, Any]:
        return {"differences": self._controller.submit(self._controller.executor.audit)}

    def _inspect(
        self, function: Callable[..., dict[str, Any]], *arguments: Any, **options: Any
    ) -> dict[str, Any]:
        """Call one of the verifier's functions on what the switches hold."""
        known_tables, installed = self._controller.tables, self._installed()
        scenario = self._scenario()
        tables = {
            node: known_tables[node].rules if node in known_tables else {} for node in scenario.network.nodes
        }
        known = (scenario, installed.allocation.plan, installed.wiring, tables)
        return in_a_copy(partial(function, *known, *arguments, **options))

    def _installed(self) -> Installed:
        if not self._controller.installed:
            raise InputError("the controller is still waiting for its network")
        return self._controller.installed

    def trace(
        self,
        source: str,
        target: str,
        protocol: str | None = None,
        port: int | None = None,
        fail: str | None = None,
        vlan: int | None = None,
    ) -> dict[str, Any]:
        packet = {"source": source, "target": target, "protocol": protocol, "port": port, "vlan": vlan}
        return self._inspect(trace, self._controller.observer.faults.down, fail=fail, **packet)

    def label(self, label: str) -> dict[str, Any]:
        return self._inspect(explain_label, label)

    def tables(self, node: str) -> dict[str, Any]:
        installed, packets, cookies, counters = self._installed(), {}, {}, {}
        if node not in installed.allocation.scenario.network.nodes:
            raise InputError(f"there is no switch {node!r}")
        if switch := self._controller.observer.switches.answering(node):
            with suppress(SwitchError):
                found = run_task(self._controller.scheduler, switch.read())
                packets, cookies = {rule.key: count for rule, count in found.counted}, found.cookies
                counters = answer(self._controller.scheduler, switch.port_counters())
        peers = _peers(installed, node)
        ports = [
            {"port": number, **peers.get(number, {"peer": None, "link": None}), "up": state.live}
            | (counters[number]._asdict() if number in counters else {})
            for number, state in sorted(switch.connection.ports.items() if switch else ())
        ]
        return self._inspect(explain_switch, node, packets=packets, cookies=cookies) | {"ports": ports}


def _peers(installed: Installed, node: str) -> dict[int, dict[str, str | None]]:
    """What each port of a switch leads to."""
    wiring, allocation = installed.wiring, installed.allocation
    peers: dict[int, dict[str, str | None]] = {}
    for host in wiring.hosts:
        if host.node == node:
            peers[host.port] = {"peer": host.name or host.addresses[0], "link": None}
    for name, ports in wiring.instances.items():
        if allocation.instances[name].node == node:
            peers |= {port: {"peer": name, "link": None} for port in ports}
    for link in allocation.scenario.network.adjacent[node]:
        peers[wiring.port(link, node)] = {"peer": link.other(node), "link": link.name}
    return peers
