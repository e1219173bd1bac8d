"""What clients can ask of the leading controller. Each public method is an `op` of its socket."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from typing import Any, TypeVar

from pydantic import TypeAdapter, ValidationError

from controller.decide import effects
from controller.loop.controller import Controller
from controller.loop.scheduler import answer, run_task
from controller.model.allocation import Allocation
from controller.model.desired import CHANGED_MEANWHILE, NEEDS_CONFIRMING, Desired
from controller.model.installed import Installed
from controller.openflow.switch import SwitchError
from controller.support.worker import in_a_copy
from controller.verifier.explain import explain_label, explain_switch
from controller.verifier.trace import trace
from placement.model.addressing import dpids
from placement.model.elements import parts_of
from placement.model.ends import missing
from placement.model.failures import parse_failures
from placement.model.plan import ChainPlan
from placement.model.plan_file import plan_to_json
from placement.model.routing import Routing
from placement.model.scenario import Chain, Function, Scenario
from placement.scenario_file import chain_definition
from topologies.errors import InputError

T = TypeVar("T")
_CHAINS, _SCENARIO = TypeAdapter(list[Chain]), TypeAdapter(Scenario)
_FUNCTION: TypeAdapter[Function | None] = TypeAdapter(Function | None)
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


def _read(adapter: TypeAdapter[T], data: object, where: str) -> T:
    try:
        return adapter.validate_python(data)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{'.'.join(map(str, (where, *first['loc'])))}: {first['msg']}") from None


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

    def failures(self) -> list[dict[str, Any]]:
        return [asdict(failure) for failure in self._controller.failover.history.failures()]

    def failure(self, number: int) -> dict[str, Any] | None:
        """The recorded steps of each chain that the failure hit. None if it is not kept."""
        if (chains := self._controller.failover.history.steps(number)) is None:
            return None
        return {
            name: [asdict(step) | {"plan": plan_to_json(step.plan)} for step in steps]
            for name, steps in self._controller.scheduler.yielding(chains.items())
        }

    # Changes

    def _apply(
        self, edit: Callable[[Desired], Desired], dry_run: bool = False, confirmed: bool = True
    ) -> dict[str, Any]:
        """`edit` runs between two passes, so nothing can change between what it checks and what it does."""
        controller, seen = self._controller, []

        def noted(before: Desired) -> Desired:
            after, observed = edit(before), controller.observer.state()
            coverage = list(effects.on_coverage(before, after, observed))
            uncovering = {effect.chain for effect in coverage if effect.kind == "stops-covering"}
            emptied = {effect.chain for effect in coverage if effect.kind == "no-host"} & uncovering
            if emptied and not (confirmed or dry_run):
                texts = [
                    effect.text
                    for effect in coverage
                    if effect.chain in emptied and effect.kind != "no-rules"
                ]
                raise InputError(f"{'; '.join(texts)}; {NEEDS_CONFIRMING}")
            seen.append((self._installed(), after, observed.down | observed.lossy, coverage))
            return after

        allocation = controller.change(noted, dry_run)
        old, desired, faulty, found = seen[-1]
        routing = Routing(allocation.scenario, allocation.plan) if dry_run else self._installed().routing
        found += effects.on_protection(
            old.routing, faulty | old.desired.drained, routing, faulty | desired.drained
        )
        return {"plan": _plan_json(allocation), "effects": [asdict(effect) for effect in found]}

    def change(
        self,
        put: Sequence[Any] = (),
        remove: Sequence[str] = (),
        dry_run: bool = False,
        expected: Sequence[Any] = (),
        confirmed: bool = True,
    ) -> dict[str, Any]:
        """It is refused unless the `expected` chains are as given. So is an edit that leaves an end with no
        known host, unless it is `confirmed`."""
        chains, as_read = _read(_CHAINS, put, "put"), _read(_CHAINS, expected, "expected")

        def edit(desired: Desired) -> Desired:
            for chain in as_read:
                present = desired.scenario.chains.get(chain.name)
                if not present or chain_definition(present) != chain_definition(chain):
                    raise InputError(f"chain {chain.name!r} {CHANGED_MEANWHILE}")
            for name in remove:
                if name not in desired.scenario.chains:
                    raise InputError(f"there is no chain {name!r}")
            return desired.edited(dict.fromkeys(remove) | {chain.name: chain for chain in chains})

        self._controller.await_ends(chains, _SEARCH)
        return self._apply(edit, dry_run, confirmed)

    def change_function(
        self,
        name: str,
        put: Mapping[str, Any] | None,
        dry_run: bool = False,
        expected: Mapping[str, Any] | None = None,
    ) -> dict[str, Any]:
        """With nothing to `put`, the function is removed. It is refused unless it is as `expected`."""
        function, as_read = _read(_FUNCTION, put, "put"), _read(_FUNCTION, expected, "expected")

        def edit(desired: Desired) -> Desired:
            scenario = desired.scenario
            if as_read and scenario.functions.get(name) != as_read:
                raise InputError(f"function {name!r} {CHANGED_MEANWHILE}")
            if scenario.appliances:
                raise InputError("this network's functions are appliances, which have settings of their own")
            users = [chain.name for chain in scenario.chains.values() if name in chain.through]
            if users and not function:
                raise InputError(
                    f"function {name!r} is used by {', '.join(users)}; change or remove those first"
                )
            return desired.edited({}, {name: function})

        self._controller.await_ends((), _SEARCH)
        return self._apply(edit, dry_run)

    def reload(self) -> dict[str, Any]:
        """Read the scenario again. Chains stay where they are, unless the network or a size differs."""

        def edit(desired: Desired) -> Desired:
            declared, old = self._reread(), desired.declared
            if declared.appliances != old.appliances or not self._has_same_switches(declared, old):
                raise InputError("the scenario's switches or appliances have changed; restart the controller")
            return replace(desired, declared=declared).edited({})

        applied, desired = self._apply(edit), self._controller.desired
        return applied | {
            "overridden": sorted(desired.edits.keys() & desired.declared.chains.keys()),
            "overridden_functions": sorted(desired.function_edits.keys() & desired.declared.functions.keys()),
        }

    def _has_same_switches(self, new: Scenario, old: Scenario) -> bool:
        """A discovered network may list other switches, as long as each that is connected keeps its name."""
        if not (new.discovery and old.discovery):
            return (dpids(new), not new.discovery) == (dpids(old), not old.discovery)
        switches = self._controller.observer.switches
        return all(switches.name_for(switch.connection, new) == node for node, switch in switches.items())

    def _elements(self, text: str) -> set[str]:
        """To drain a machine is to drain its switches and servers."""
        scenario = self._scenario()
        failures = parse_failures(text, scenario)
        if len(failures) != 1 or failures[0].kind not in ("server", "link", "switch", "machine"):
            raise InputError(f"{text!r}: expected one of server:A, link:A,B, switch:A or machine:NAME")
        return set(parts_of(scenario.network, str(failures[0])))

    def drain(self, element: str, dry_run: bool = False) -> dict[str, Any]:
        return self._apply(lambda old: replace(old, drained=old.drained | self._elements(element)), dry_run)

    def undrain(self, element: str, dry_run: bool = False) -> dict[str, Any]:
        def edit(old: Desired) -> Desired:
            # A drained element may have left the network, and then its name no longer parses.
            known = {element} if element in old.drained else self._elements(element)
            return replace(old, drained=old.drained - known)

        return self._apply(edit, dry_run)

    def clear_hold_downs(self) -> None:
        """Let chains go back at once to what has been repaired."""
        self._controller.observer.faults.dampening.clear()
        self._controller.passes.wake()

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
