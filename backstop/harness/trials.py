"""Failure trials on a deployment: which to try, and what each did to the chains."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import TYPE_CHECKING, Any

from mininet_scenarios.connections import Connections
from mininet_scenarios.lab import Lab
from mininet_scenarios.probes import measure
from placement.model.failures import spec_of
from placement.model.plan import Plan
from placement.model.routing import Routing
from placement.model.scenario import Scenario

if TYPE_CHECKING:
    from backstop.harness.deployment import Deployment

__all__ = ["FalseAlarmError", "fail_if_calm", "passed", "probe_load", "run_trial", "single_failures"]

Trial = dict[str, Any]
# Probing more at the full rate would measure how busy the machine is.
_MOST_FAST, _SWITCHES_PER_CORE = 5, 4
_CONNECTIONS, _MOST_CONNECTIONS = 20, 400  # for each chain, and in all
_PATIENCE, _HOPELESS = 60.0, 1.0  # seconds: while the controller is at work, and once it is not
_MOST_RESTARTS = 3
_KINDS = ("link", "switch", "server", "instance")


def single_failures(scenario: Scenario, plan: Plan, survivable: bool = False) -> dict[str, list[str]]:
    """Each link, switch, server and instance on a primary route, as a spec, with the chains that use it."""
    routing = Routing(scenario, plan)
    found = {}
    for element in sorted(routing.on_primary, key=lambda each: (_KINDS.index(each.partition(":")[0]), each)):
        chains = routing.on_primary[element]
        if not (survivable and None in routing.single_moves[element].values()):
            found[spec_of(element, chains[0], plan.chains[chains[0]].routes[0].instances)] = chains
    return found


def passed(chain: Mapping[str, Any]) -> bool:
    """It recovered with its connections, and skipped no function that it may not."""
    skipped = chain["bypassed"] > chain.get("bypassed_fail_open", 0)
    dropped = chain.get("connections_broken") or chain.get("connections_unopened")
    return bool(chain["recovered"]) and not skipped and not dropped


class FalseAlarmError(Exception):
    """Something looked dead already, so the failure would not have been the first."""


def fail_if_calm(lab: Lab, spec: str) -> float:
    if lab.false_alarms():
        raise FalseAlarmError
    return lab.fail(spec)


def run_trial(
    deployment: Deployment,
    spec: str | None,
    *,
    stop_controller: bool = False,
    traffic: str = "udp",
    fast: int = _MOST_FAST,
    seconds: float = 1.0,
    repair: bool = True,
) -> Trial:
    """Probe every chain until `seconds` after the failure: at most `fast` at the full rate, touched first.

    A false alarm before the failure starts the trial again, a few times.
    """
    restarts = 0
    while True:
        fail = fail_if_calm if restarts < _MOST_RESTARTS else Lab.fail
        try:
            trial = _attempt(deployment, spec, fail, stop_controller, traffic, fast, seconds)
        except FalseAlarmError:
            restarts += 1
            deployment.controller.thaw()
            if restarts > 1:
                deployment.relax()
        else:
            if repair:
                deployment.repair()
            return {**trial, "restarts": restarts}


def _attempt(
    deployment: Deployment,
    spec: str | None,
    fail: Callable[[Lab, str], float],
    stop_controller: bool,
    traffic: str,
    fast: int,
    seconds: float,
) -> Trial:
    lab, controller = deployment.lab, deployment.controller
    status = deployment.settle()
    scenario, plan = deployment.discovered(), deployment.plan()
    routing = Routing(scenario, plan)
    down = {*status["down"], *(hit := lab.hit_by(spec) if spec else set())}
    touched = {
        name
        for name, options in routing.options.items()
        if not hit.isdisjoint(options[status["chains"][name]["route"] or 0][1].elements)
    }
    names = sorted(routing.order, key=lambda name: name not in touched)
    quick = _affordable({name: status["chains"][name]["path"] for name in names[:fast]})
    last_event = max((event["id"] for event in deployment.events()), default=0)
    bfd_ms, busy_at = lab.liveness.busy_ms, 0.0

    def enough(stopped: Collection[str]) -> bool:
        nonlocal busy_at
        awake = controller.running and not controller.frozen
        if not busy_at or (stopped and awake and not deployment.status()["settled"]):
            busy_at = time.monotonic()
        return not stopped or time.monotonic() > busy_at + _HOPELESS

    with ExitStack() as stack:
        if traffic == "tcp":
            ends = {name: lab.ends(scenario.chains[name]) for name in names}
            spaces = {name: (source.namespace, target.namespace) for name, (source, target) in ends.items()}
            count = max(1, min(_CONNECTIONS, _MOST_CONNECTIONS // max(1, len(names))))
            tcp = stack.enter_context(Connections(scenario, spaces, count))
        if stop_controller:
            controller.freeze()
        measured = measure(
            lab,
            partial(fail, lab, spec) if spec else None,
            names[:quick],
            names[quick:],
            brisk=touched.intersection(names[quick:]),
            scenario=scenario,
            after=seconds,
            patience=_PATIENCE,
            enough=enough,
        )
        connections = tcp.finish() if traffic == "tcp" else {}
    events = deployment.events(last_event) if controller.running and not controller.frozen else []
    moves = routing.moves(down)
    chains = {
        name: {
            **measured["chains"][name],
            **connections.get(name, {}),
            "touched": name in touched,
            "protected": moves.get(name, 0) is not None,
        }
        for name in plan.chains
        if name in measured["chains"]
    }
    return {
        "failure": spec,
        "chains": chains,
        "controller": _timeline(events, measured["time"]),
        "bfd_ms": bfd_ms,
        "false_alarms": sum(each["kind"] == "down" and each["time"] < measured["time"] for each in events),
    }


def probe_load(switches: Collection[str]) -> float:
    """The share of this machine that full-rate probes through these take. What costs is waking a switch."""
    return len(set(switches)) / (_SWITCHES_PER_CORE * len(os.sched_getaffinity(0)))


def _affordable(paths: Mapping[str, Sequence[str]]) -> int:
    """How many of the first chains this machine can probe at the full rate."""
    woken: set[str] = set()
    for count, path in enumerate(paths.values()):
        woken.update(path)
        if count and probe_load(woken) > 1:
            return count
    return len(paths)


def _timeline(events: Sequence[Mapping[str, Any]], failed: float) -> dict[str, Any]:
    """The controller's own account, in ms after the failure."""

    def since(moment: float) -> float:
        return round(1000 * (moment - failed), 2)

    moves = [event for event in events if event["kind"] == "failover" and event["notified"] >= failed]
    steps = {
        f"{step}_ms": since(moves[0][step]) if moves else None for step in ("notified", "sent", "confirmed")
    }
    return {
        "by": moves[0]["by"] if moves else None,
        **steps,
        "events": [
            {"ms": since(each["time"]), "kind": each["kind"], "text": each["text"]} for each in events
        ],
    }
