"""Where a controller begins: from stored state if that still fits the scenario, else from nothing."""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Mapping
from dataclasses import replace

from controller.events import Events
from controller.intent import Intent, edited
from controller.reconcile.decisions import validate
from controller.reconcile.instances import running_in
from controller.runtime.settings import Settings
from controller.vnf_manager import LabManager, StaticManager, VnfManager
from placement.model.plan import Plan
from placement.model.scenario import Chain, Scenario
from topologies.errors import InputError


def starting_point(
    declared: Scenario, given: Plan | None, stored: Intent | None, recovery: str, events: Events
) -> tuple[Intent, bool]:
    """The first intent, and whether it is the stored one. A new one keeps the chains changed at run time."""
    if stored and stored.declared == declared and stored.recovery == recovery:
        homes = {name: chain.routes for name, chain in stored.home.chains.items()}
        if (
            given is None
            or stored.edits
            or homes == {name: chain.routes for name, chain in given.chains.items()}
        ):
            events.add("notice", "resuming from the stored state")
            return stored, True
    edits: Mapping[str, Chain | None] = {}
    if stored:
        events.add("notice", "the scenario or settings differ from the stored state: planning anew")
        for name, chain in stored.edits.items():
            try:
                validate(edited(declared, {**edits, name: chain}))
                edits = {**edits, name: chain}
            except InputError as error:
                events.add("error", f"a chain added at run time no longer fits the scenario: {error}")
    nothing = Plan(declared.placement.strategy, "infeasible", {}, {})
    empty = replace(declared, network=replace(declared.network, nodes={}, links={}))
    return Intent(declared, empty, nothing, nothing, edits=edits, recovery=recovery), False


def manager_for(settings: Settings, intent: Intent, generation: int | None) -> VnfManager:
    appliances = intent.declared.appliances
    return (
        StaticManager(appliances, running_in(intent))
        if appliances
        else LabManager(settings.lab_socket, generation)
    )


def start_web_server(settings: Settings) -> subprocess.Popen[bytes] | None:
    """In a process of its own, so that no client can delay a failover."""
    if (settings.http or "").lower() == "off":
        return None
    listen = ["--listen", settings.http] if settings.http else ["--or-any-port"]
    sockets = ["--control", str(settings.control_socket), "--lab", str(settings.lab_socket)]
    command = [sys.executable, "-P", "-m", "controller.web", *sockets, *listen]
    return subprocess.Popen(command, stdin=subprocess.DEVNULL, start_new_session=True)
