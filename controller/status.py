"""Each chain's state, as pure functions of what is installed and what has been observed.

`inferred` says what should be so, given the plan and the failures that are known. `confirmed` then holds
that to the evidence: a chain is said to deliver only while the controller's own checks get through.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from itertools import pairwise
from typing import Any

from controller.decide.routes import taken_standbys
from controller.model.installed import Installed
from controller.model.network_state import ChainEvidence, Evidence, NetworkState
from controller.observe.agent import START_AN_AGENT
from controller.rules.compiler import add_to, base_tables
from controller.verifier.samples import flows
from controller.verifier.walk import Walker
from placement.model.elements import Element
from placement.model.ends import missing, unusable
from placement.model.plan import ChainPlan, Plan
from placement.model.scenario import Chain

State = dict[str, Any]
_DELIVERING = ("protected", "unprotected", "degraded")
_CAUSES = (
    "switch",
    "server",
    "link",
    "instance",
)  # a dead switch takes its links with it, and not the reverse


def _stopped(reason: str | None, availability: float | None = None) -> State:
    return {
        "state": "down",
        "reason": reason,
        "route": None,
        "path": [],
        "instances": [],
        "on_primary": False,
        "availability": availability,
    }


def root_cause(elements: Iterable[str]) -> str:
    return min(elements, key=lambda element: (_CAUSES.index(Element(element).kind), element))


def waiting_reason(installed: Installed, chain: Chain, observed: NetworkState) -> str:
    """Why a chain is not in the plan."""
    scenario = installed.allocation.scenario
    gone = [node for node in (chain.source, chain.target) if node and node not in scenario.network.nodes]
    reasons = [missing(chain) or unusable(chain, scenario)]
    reasons += [f"switch {node} has left the network" for node in gone]
    if chain.through and not (observed.has_agent or scenario.appliances):
        reasons.append(START_AN_AGENT)
    return "; ".join(filter(None, reasons)) or "the network is being discovered"


def inferred(
    installed: Installed, routes: Mapping[str, int], stranded: frozenset[str], observed: NetworkState
) -> Iterator[tuple[str, State]]:
    """A chain is *protected* while no more single failures would stop it than its nominal plan allows."""
    allocation, routing = installed.allocation, installed.routing
    down = observed.down | (installed.unusable - installed.desired.drained)
    taken = taken_standbys(routing, {**routes, **dict.fromkeys(stranded)})
    broken = {
        name: routes.get(name, 0)
        for name, options in routing.options.items()
        if not options[routes.get(name, 0)][1].met(down)
    }
    detoured = dict(_detours(installed, broken, down))
    no_servers = not (
        observed.has_agent or allocation.scenario.appliances or allocation.scenario.network.servers
    )
    for name, placed in allocation.plan.chains.items():
        ends, number = installed.compiler.hosts(name), routes.get(name, 0)
        state = _stopped(placed.reason or installed.chains[name].problem, placed.availability)
        if placed.reason and no_servers and allocation.scenario.chains[name].through:
            state["reason"] = START_AN_AGENT
        if state["reason"]:
            yield name, state
            continue
        needs, route = routing.options[name][number][1], placed.routes[number]
        failed = needs.elements & down
        refusing = [node for node in route.path if node in observed.refusals]
        unplugged = not ends or any(
            all((at.node, at.port) in observed.unplugged for at in end) for end in ends
        )
        if name in broken:
            state["reason"] = _failure(installed, root_cause(failed), observed)
            if standbys := sorted(taken.get(name, ())):
                state["reason"] += (
                    f", and other chains have taken its shared standby {Element(standbys[0]).name}"
                )
            if name in detoured and not unplugged:
                state |= {"state": "degraded", "path": detoured[name][0], "instances": detoured[name][1]}
            elif observed.refusals and failed <= set(map(Element.switch, observed.connected)):
                # A switch that is back counts as down until a pass succeeds. Its old rules may still deliver.
                state |= _refused(min(observed.refusals), observed)
        elif unplugged:
            state["reason"] = "a host at one of its ends is missing"
        else:
            state |= {"route": number, "path": list(route.path), "instances": list(route.instances)}
            state["on_primary"] = route == allocation.nominal.chains[name].routes[0]
            shut = down.union(observed.lossy, taken.get(name, ()), installed.desired.drained)
            state |= _protection(installed, name, number, shut)
            if failed or needs.elements & observed.lossy:
                cause = root_cause(failed or needs.elements & observed.lossy)
                state |= {"state": "degraded", "reason": _failure(installed, cause, observed)}
            elif refusing:
                state |= _refused(refusing[0], observed)
        yield name, state
    for name, chain in allocation.waiting.items():
        yield name, _stopped(waiting_reason(installed, chain, observed))


def _refused(node: str, observed: NetworkState) -> State:
    return {"state": "unknown", "reason": f"switch {node} refuses rules: {observed.refusals[node]}"}


def _failure(installed: Installed, element: str, observed: NetworkState) -> str:
    if element in observed.lossy:
        return f"{element} loses packets"
    kind, name = Element(element).kind, Element(element).name
    if kind == "instance" and not observed.has_agent and not installed.allocation.scenario.appliances:
        return f"{element} is not running; {START_AN_AGENT}"
    if kind == "switch" and name not in observed.connected and not observed.has_bfd:
        return f"{element} is down, or has lost its control channel: without BFD they look alike"
    if element in observed.down:
        return f"{element} is down"
    why = installed.start_failures.get(name)
    return f"{element} could not be started" + (f": {why}" if why else "")


def _protection(installed: Installed, name: str, number: int, shut: frozenset[str]) -> State:
    """The state of a chain on an intact route, by the backups that it has left."""
    options, nominal = installed.routing.options[name], installed.allocation.nominal.chains[name]
    intact = [needs for _, needs in options if needs.met(shut)] or [options[number][1]]
    exposed = frozenset.intersection(*(needs.all_of for needs in intact))
    had_backups = len(nominal.routes) > 1 or nominal.pools
    if had_backups and len(exposed) > len(nominal.unprotected):
        lost = shut & frozenset().union(*(needs.elements for _, needs in options))
        lost = lost or shut & _elements_of(installed.allocation.nominal, nominal)  # planned around since
        return {
            "state": "degraded",
            "reason": "a backup is lost" + (f" with {root_cause(lost)}" if lost else ""),
        }
    has_backups = len(intact) > 1 or installed.allocation.plan.chains[name].pools
    return {"state": "protected" if has_backups else "unprotected"}


def _elements_of(plan: Plan, placed: ChainPlan) -> set[str]:
    legs = [leg for route in placed.routes for leg in route.legs]
    names = [name for stage in placed.stages for name in stage]
    return {
        *(Element.link(link) for leg in legs for link in leg.links),
        *(Element.switch(node) for leg in legs for node in leg.nodes),
        *map(Element.instance, names),
        *(Element.server(plan.instances[name].node) for name in names),
    }


def _detours(
    installed: Installed, routes: Mapping[str, int], down: frozenset[str]
) -> Iterator[tuple[str, tuple[list[str], list[str]]]]:
    """Of these chains on broken routes, those that the switches still deliver: nodes, and instances."""
    scenario, compiler = installed.allocation.scenario, installed.compiler
    if not routes:
        return
    tables = base_tables(scenario.network, installed.wiring, {})
    for name, route in routes.items():
        add_to(tables, installed.chains[name].rule_set.rules(route))
    walker = Walker(scenario, installed.allocation.plan, installed.wiring, tables)
    for name in routes:
        if not (ends := compiler.ends(name)):
            continue
        for flow in flows(scenario.chains[name], compiler.contenders[name], ends, scenario)[:1]:
            there = walker.walk(ends[0], flow.packet(ends[0].mac, ends[1].mac), down)
            back = walker.walk(ends[1], flow.reply().packet(ends[1].mac, ends[0].mac), down)
            if there.ending == back.ending == "delivered":
                nodes = [stop for stop in there.trail if stop in scenario.network.nodes]
                yield name, (nodes, [visit[0] for visit in there.visits])


def confirmed(
    installed: Installed, name: str, state: State, observed: NetworkState, evidence: Evidence
) -> State:
    """An inferred state, with the evidence for it, and corrected where that is lacking or against it."""
    found = evidence.chains.get(name, ChainEvidence())
    when = found.confirmed_at
    if state["state"] == "degraded" and not any(
        check.route == state["route"] for check in installed.chains[name].rule_set.checks
    ):
        when = max(when or 0.0, _passed(installed, state, evidence)) or None
    age = None if when is None else max(0.0, observed.taken_at - when)
    loss = 1.0 if state["state"] == "down" and name in evidence.chains else found.loss
    state = {
        **state,
        "confirmed_ms_ago": None if age is None else round(1000 * age),
        "loss": loss and round(loss, 4),
    }
    if (chain := installed.allocation.scenario.chains.get(name)) and chain.hitless:
        state["routes"] = [
            {"path": list(route.path), "instances": list(route.instances), "loss": share and round(share, 4)}
            for number, route in enumerate(installed.allocation.plan.chains[name].routes)
            for share in [found.route_losses.get(number)]
        ]
        # Either route confirms the chain, so the one that is named as active may be the one that fails.
        if state["state"] == "protected" and found.failing:
            state |= {"state": "degraded", "reason": "one of its routes does not pass its checks"}
    if not observed.connected:
        return state | {"state": "unknown", "reason": "no switch answers", "loss": None}
    if state["state"] not in _DELIVERING:
        return state
    if age is None or age > evidence.fresh_for:
        # A user's own function may pass real traffic and drop checks, so that proves nothing until one has
        # passed.
        if state["route"] in found.failing and age is not None:
            return state | {"state": "down", "reason": "its checks do not get through", "loss": 1.0}
        silent = [
            node for node in (*state["path"][:1], *state["path"][-1:]) if node not in observed.connected
        ]
        reason = f"switch {silent[0]} does not answer" if silent else "no check has come through lately"
        return state | {"state": "unknown", "reason": reason, "loss": None}
    if state["state"] == "protected" and (rotten := found.failing - {state["route"]}):
        options = installed.routing.options[name]
        sound = [needs.all_of for number, needs in options if number not in rotten]
        if len(frozenset.intersection(*sound)) > len(installed.allocation.plan.chains[name].unprotected):
            return state | {"state": "degraded", "reason": "a backup does not pass its checks"}
    return state


def _passed(installed: Installed, state: State, evidence: Evidence) -> float:
    """A detour has no checks of its own. This is when all its links and instances had last passed a probe."""
    network = installed.allocation.scenario.network
    hops = [[Element.link(link.name) for link in network.between(a, b)] for a, b in pairwise(state["path"])]
    hops += [[Element.instance(name)] for name in state["instances"]]
    times = (max((evidence.elements.get(element, 0.0) for element in hop), default=0.0) for hop in hops)
    # A fail-open function that is being passed by never passes a probe.
    return min((time for time in times if time), default=0.0)
