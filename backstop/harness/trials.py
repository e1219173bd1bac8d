"""Failure trials on a testbed: which to try, and what each did to the chains.

A failure has `happened` if the part was up before, and then sent nothing by the kernel's counters, or still
had its loss filter. Otherwise the trial has no outage.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from typing import Any

from backstop.harness.testbed import Status, Testbed
from mininet_scenarios.probes.service import Rates, TrialRequest
from placement.model.elements import Element
from placement.model.failures import parse_failures, spec_of
from placement.model.hitless import deployed_instances
from placement.model.plan import Plan
from placement.model.routing import Routing
from placement.model.scenario import Appliance, Scenario
from topologies.errors import InputError

__all__ = [
    "Trial",
    "check_specs",
    "choose_rates",
    "passed",
    "probe_load",
    "probe_through",
    "refuse_appliances",
    "run_trial",
    "single_failures",
    "specs_to_try",
    "timeline",
    "widest_failure",
]

Trial = dict[str, Any]
# Probing more chains or switches at the full rate would only measure how busy the machine is.
_MOST_FAST, _SWITCHES_PER_CORE = 5, 4
_CONNECTIONS, _MOST_CONNECTIONS = 20, 400  # for each chain, and in all
# Seconds to wait for a chain while the controller is idle. A failure that no switch reports takes longer.
_GRACE, _GRACE_UNREPORTED = 1.0, 8.0
_UNREPORTED = {"loss", "blackhole", "freeze", "rules"}
_MOST_RESTARTS = 3
_SETS = ("all", "survivable")
_KINDS = ("link", "switch", "server", "instance", "machine")


def single_failures(scenario: Scenario, plan: Plan, survivable: bool = False) -> dict[str, list[str]]:
    """Each element on a primary route, as a spec, with the chains that use it."""
    routing = Routing(scenario, plan)
    found = {}
    for element in sorted(routing.on_primary, key=lambda part: (_KINDS.index(Element(part).kind), part)):
        chains = routing.on_primary[element]
        if not (survivable and None in routing.single_moves[element].values()):
            found[spec_of(element, chains[0], plan.chains[chains[0]].routes[0].instances)] = chains
    return found


def widest_failure(scenario: Scenario, plan: Plan, kind: str) -> str:
    """The failure of a kind that touches most chains, of those that the plan says they all survive."""
    failures = single_failures(scenario, plan, survivable=True)
    of_kind = (spec for spec in failures if spec.startswith(f"{kind}:"))
    return max(of_kind, key=lambda spec: len(failures[spec]))


def passed(chain: Mapping[str, Any]) -> bool:
    """Whether a chain recovered, kept its connections, and skipped only `fail_open` functions."""
    skipped = chain["bypassed"] > chain.get("bypassed_fail_open", 0)
    dropped = chain.get("connections_broken") or chain.get("connections_unopened")
    return bool(chain["recovered"]) and not skipped and not dropped


def check_specs(given: Sequence[str], scenario: Scenario) -> None:
    """Raise InputError for a `--fail` that names nothing in the scenario."""
    for spec in given:
        if spec.lower() not in _SETS:
            parse_failures(spec, scenario)


def _appliance_in(spec: str, scenario: Scenario, plan: Plan) -> Appliance | None:
    """An appliance that the failure would have to kill or hang."""
    for failure in parse_failures(spec, scenario):
        names: Sequence[str] = [failure.name] if failure.kind == "instance" else []
        if failure.stage and (placed := plan.chains.get(failure.name)) and placed.admitted:
            names = placed.stages[failure.stage - 1]
        # A plan has names of its own for the appliances, so they are matched by function and switch.
        targets = [
            (plan.instances[name].function, plan.instances[name].node)
            for name in names[:1]
            if name in plan.instances
        ]
        for box in scenario.appliances.values():
            if (box.function, box.node) in targets or failure.element in (
                Element.server(box.node),
                Element.instance(box.name),
            ):
                return box
    return None


def refuse_appliances(spec: str, scenario: Scenario, plan: Plan) -> None:
    """Raise InputError for a failure of a function that is the user's own equipment."""
    if appliance := _appliance_in(spec, scenario, plan):
        raise InputError(
            f"failure {spec!r}: the {appliance.function} at {appliance.node} is an appliance, and the agent "
            "can break only the functions that it runs. Start `backstop measure` without --fail, and then "
            f"stop the appliance yourself, or unplug it from port {appliance.ports[0]} of {appliance.node}"
        )


def specs_to_try(
    given: Sequence[str], scenario: Scenario, plan: Plan, tell: Callable[[str], None]
) -> list[str | None]:
    """The trials that the `--fail` flags ask for. None is steady traffic."""
    if not any(chain.admitted for chain in plan.chains.values()):
        tell("no chain is admitted, so there is nothing to measure")
        return []
    specs: list[str | None] = []
    for spec in given:
        if spec.lower() in _SETS:
            for single in single_failures(scenario, plan, survivable=spec.lower() == "survivable"):
                if appliance := _appliance_in(single, scenario, plan):
                    tell(f"{single} is not tried, since the {appliance.function} there is an appliance")
                else:
                    specs.append(single)
            continue
        refuse_appliances(spec, scenario, plan)
        failures = parse_failures(spec, scenario)
        for failure in failures:
            if failure.kind == "instance" and failure.name not in deployed_instances(scenario, plan):
                raise InputError(f"failure {spec!r}: the plan has no instance {failure.name!r}")
        if any(failure.stage and not plan.chains[failure.name].admitted for failure in failures):
            tell(f"{spec} is not tried, since its chain is refused")
        else:
            specs.append(spec)
    return specs or [None]


def run_trial(
    testbed: Testbed,
    spec: str | None,
    *,
    stop_controller: bool = False,
    traffic: str = "udp",
    fast: int = _MOST_FAST,
    seconds: float = 1.0,
) -> Trial:
    """Probe every chain until `seconds` after the failure, which stays in place.

    At most `fast` chains get the full rate. A false alarm before the failure starts the trial again.
    """
    restarts = 0
    while not (
        trial := _attempt(testbed, spec, restarts < _MOST_RESTARTS, stop_controller, traffic, fast, seconds)
    ):
        restarts += 1
        testbed.set_frozen(False)
    return {**trial, "restarts": restarts}


def _attempt(
    testbed: Testbed,
    spec: str | None,
    if_calm: bool,
    stop_controller: bool,
    traffic: str,
    fast: int,
    seconds: float,
) -> Trial | None:
    """One attempt at a trial. Returns None if a false alarm came before the failure."""
    status = testbed.settle()
    scenario, plan = testbed.discovered(), testbed.plan()
    routing = Routing(scenario, plan)
    kinds = {failure.kind for failure in parse_failures(spec, scenario)} if spec else set()
    hit = set(testbed.ask_agent("hit_by", spec=spec)) if spec else set()
    touched = {
        name
        for name, options in routing.options.items()
        for number, needs in options
        if number == (status["chains"][name]["route"] or 0) or scenario.chains[name].hitless
        if not hit.isdisjoint(needs.elements)
    }
    last_event = testbed.last_event()
    bfd_ms = testbed.ask_agent("conditions")["bfd_ms"]
    connections = max(1, min(_CONNECTIONS, _MOST_CONNECTIONS // max(1, len(routing.order))))
    request = TrialRequest(
        scenario,
        choose_rates(routing.order, touched, status, fast),
        spec,
        seconds,
        grace=_GRACE_UNREPORTED if kinds & _UNREPORTED else _GRACE,
        lossless="loss" in kinds,
        connections=connections if traffic == "tcp" else 0,
        if_calm=if_calm,
    )
    if stop_controller:
        testbed.set_frozen(True)
    measured = probe_through(testbed, request)
    if measured.get("false_alarm"):
        return None
    events = testbed.events(last_event) if testbed.awake else []
    broken = [element for held in testbed.ask_agent("status")["broken"].values() for element in held]
    moves = routing.moves({*status["down"], *broken})
    chains = {
        name: {
            **measured["chains"][name],
            "touched": name in touched,
            "protected": moves.get(name, 0) is not None,
        }
        for name in plan.chains
        if name in measured["chains"]
    }
    for chain in chains.values() if measured["doubt"] else ():
        chain |= dict.fromkeys(("outage_ms", "forward_outage_ms", "reverse_outage_ms"))
        chain |= {"recovered": False, "reason": f"the failure did not happen: {measured['doubt']}"}
    return {
        "failure": spec,
        "time": measured["time"],
        "happened": not measured["doubt"],
        "probing_seconds": measured["seconds"],
        "chains": chains,
        "controller": timeline(events, measured["time"]),
        "bfd_ms": bfd_ms,
        "false_alarms": sum(event["kind"] == "down" and event["time"] < measured["time"] for event in events),
    }


def probe_through(testbed: Testbed, request: TrialRequest) -> dict[str, Any]:
    """Have the agent make the trial, and keep it waiting for as long as the controller is at work."""
    testbed.ask_agent("begin_trial", request=asdict(request))
    try:
        busy = False
        while not (progress := testbed.ask_agent("poll_trial", busy=busy))["result"]:
            busy = False
            with suppress(OSError):  # a controller that does not answer is not counted as busy
                busy = bool(progress["stopped"]) and testbed.awake and not testbed.status()["settled"]
        return dict(progress["result"])
    finally:
        with suppress(InputError):
            testbed.ask_agent("end_trial")


def choose_rates(
    chains: Sequence[str], touched: Collection[str], status: Status, fast: int = _MOST_FAST
) -> Rates:
    """How often to probe each chain. Those that the failure will touch get the highest rates."""
    names = sorted(chains, key=lambda name: name not in touched)
    quick = _affordable({name: status["chains"][name]["path"] for name in names[:fast]})
    rest = tuple(names[quick:])
    return Rates(tuple(names[:quick]), tuple(name for name in rest if name in touched), rest)


def probe_load(switches: Collection[str]) -> float:
    """The share of this machine that full-rate probes take. The cost lies in waking each switch."""
    return len(set(switches)) / (_SWITCHES_PER_CORE * len(os.sched_getaffinity(0)))


def _affordable(paths: Mapping[str, Sequence[str]]) -> int:
    """How many of the first chains this machine can probe at the full rate."""
    woken: set[str] = set()
    for count, path in enumerate(paths.values()):
        woken.update(path)
        if count and probe_load(woken) > 1:
            return count
    return len(paths)


def timeline(events: Sequence[Mapping[str, Any]], failed: float) -> dict[str, Any]:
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
            {"ms": since(event["time"]), "kind": event["kind"], "text": event["text"]} for event in events
        ],
    }
