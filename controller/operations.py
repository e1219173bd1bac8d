"""What clients can ask of the leading controller. Each public method is an `op` of its socket."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

from pydantic import TypeAdapter, ValidationError

from controller.core import Controller
from controller.framework import parser
from controller.intent import Intent
from controller.openflow import codec
from controller.openflow.switch import SwitchError
from controller.reconcile import decisions
from controller.reconcile.decisions import Conditions
from controller.reconcile.install import Installer, politely
from controller.reconcile.reconciler import Change
from controller.rules.model import Key
from controller.rules.pipeline import CLASSIFY
from placement.model.addressing import dpids
from placement.model.failures import parse_failures
from placement.model.plan_file import plan_to_json
from placement.model.scenario import Chain, Scenario
from placement.scenario_file import load_scenario
from topologies.errors import InputError

_CHAINS, _SCENARIO = TypeAdapter(list[Chain]), TypeAdapter(Scenario)
STANDING_BY: dict[str, Any] = {
    **dict.fromkeys(("ready", "settled"), False),
    **dict.fromkeys(("generation", "links", "solver_seconds"), 0),
    **{name: {} for name in ("switches", "chains")},
    **{name: [] for name in ("hosts", "down", "drained")},
}
_COUNT_EVERY = 1.0  # seconds, however often clients ask


class Operations:
    def __init__(self, controller: Controller) -> None:
        self._controller = controller
        self._counted_at = 0.0
        self._counters: dict[tuple[str, Key], int] = {}
        self._packets: Counter[str] = Counter()

    def status(self) -> dict[str, Any]:
        controller = self._controller
        self._count_packets()
        states, intent, steering = controller.states.refresh(), controller.intent(), controller.steering
        return {
            "ready": controller.ready,
            "settled": controller.settled,
            "recovery": controller.recovery,
            "generation": controller.reconciler.generation,
            "switches": {
                node: {"connected": True, "rules": len(switch.rules), "groups": len(switch.groups)}
                if (switch := controller.switches.get(node))
                else {"connected": False, "rules": 0, "groups": 0}
                for node in (*intent.declared.network.nodes, *controller.survey.seen)
            },
            "links": len(controller.survey.links.peer) // 2,
            "hosts": [vars(host) for host in controller.survey.hosts.at.values()],
            "down": sorted(controller.health.down),
            "drained": sorted(intent.drained),
            "chains": {
                name: {**state, "failovers": steering.failovers[name], "packets": self._packets[name]}
                for name, state in states.items()
            },
            "solver_seconds": round(controller.reconciler.solver_seconds, 4),
        }

    def _count_packets(self) -> None:
        """Add what each chain's classifiers have matched since the last look."""
        controller = self._controller
        if time.monotonic() - self._counted_at < _COUNT_EVERY or not controller.settled:
            return
        self._counted_at = float("inf")
        owners = {
            (node, rule.key): name
            for name, built in politely(list(controller.steering.chains.items()))
            for node, rule in built.bundle.entries
            if rule.table == CLASSIFY
        }
        counters = {key: count for key, count in self._counters.items() if key in owners}
        for switch in filter(None, map(controller.switches.get, {node for node, _ in owners})):
            with suppress(SwitchError):
                for stats in switch.ask(
                    parser.OFPFlowStatsRequest(switch.datapath, table_id=CLASSIFY)
                ).wait():
                    if (key := (switch.node, codec.read_rule(stats, {}).key)) in owners:
                        before, counters[key] = counters.get(key, 0), stats.packet_count
                        self._packets[owners[key]] += stats.packet_count - (
                            before if before <= stats.packet_count else 0
                        )
        self._packets = Counter({name: self._packets[name] for name in owners.values()})
        self._counters, self._counted_at = counters, time.monotonic()

    def plan(self) -> dict[str, Any] | None:
        intent = self._controller.steering.intent
        return plan_to_json(intent.plan) if intent else None

    def scenario(self) -> Any:
        intent = self._controller.intent()
        return _SCENARIO.dump_python(
            intent.scenario if self._controller.steering.intent else intent.declared, mode="json"
        )

    def _apply(self, change: Change, dry_run: bool = False) -> dict[str, Any]:
        controller = self._controller

        def work() -> Intent:
            if dry_run:
                return change(controller.intent(), controller.reconciler.conditions())
            controller.run_pass(change)
            return controller.intent()

        return {"plan": plan_to_json(controller.submit(work).plan)}

    def change(
        self, put: Sequence[Any] = (), remove: Sequence[str] = (), dry_run: bool = False
    ) -> dict[str, Any]:
        try:
            chains = _CHAINS.validate_python(put)
        except ValidationError as error:
            first = error.errors()[0]
            raise InputError(f"put.{'.'.join(map(str, first['loc']))}: {first['msg']}") from None

        def amend(intent: Intent, now: Conditions) -> Intent:
            edits = dict(intent.edits)
            for name in remove:
                if name not in intent.scenario.chains:
                    raise InputError(f"there is no chain {name!r}")
                edits[name] = None
            edits |= {chain.name: chain for chain in chains}
            edits = {
                name: chain for name, chain in edits.items() if chain != intent.declared.chains.get(name)
            }
            return self._controller.worker.call(decisions.amend, intent, intent.declared, edits, now)

        return self._apply(amend, dry_run)

    def reload(self) -> dict[str, Any]:
        """Read the scenario again. If only chains differ, the others stay where they are."""
        controller = self._controller

        def reread(intent: Intent, now: Conditions) -> Intent:
            path = controller.settings.scenario
            declared = controller.worker.call(load_scenario, path)
            if replace(declared, chains={}) == replace(intent.declared, chains={}):
                return controller.worker.call(decisions.amend, intent, declared, intent.edits, now)
            if dpids(declared) != dpids(intent.declared) or declared.appliances != intent.declared.appliances:
                raise InputError(f"{path}: its switches or appliances have changed; restart the controller")
            return controller.reconciler.afresh(replace(intent, declared=declared))

        return self._apply(reread)

    def _element(self, text: str) -> str:
        failures = parse_failures(text, self._controller.intent().scenario)
        if len(failures) != 1 or failures[0].kind not in ("server", "link", "switch"):
            raise InputError(f"{text!r}: expected one of server:A, link:A,B or switch:A")
        return str(failures[0])

    def drain(self, element: str) -> dict[str, Any]:
        worker = self._controller.worker
        return self._apply(
            lambda intent, now: worker.call(decisions.drain, intent, self._element(element), now)
        )

    def undrain(self, element: str) -> dict[str, Any]:
        return self._apply(
            lambda intent, _: replace(intent, drained=intent.drained - {self._element(element)})
        )

    def audit(self) -> dict[str, Any]:
        controller = self._controller
        return {
            "differences": controller.submit(
                lambda: Installer(controller.switches, controller.steering).audit()
            )
        }
