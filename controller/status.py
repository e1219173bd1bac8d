"""The status, as pure functions of what is installed and what has been observed.

`inferred` says what should be so, given the plan and the failures that are known. `confirmed` then holds
that to the evidence: a chain is said to deliver only while the controller's own checks get through.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import pairwise

from controller.decide.causes import culprit
from controller.decide.routes import taken_standbys
from controller.decide.unservable import partly_served
from controller.decide.ways import Ways
from controller.model.agent import START_AN_AGENT
from controller.model.desired import Desired
from controller.model.installed import Installed, Selection
from controller.model.network_state import ChainEvidence, Evidence, NetworkState
from controller.model.status import (
    Cause,
    ChainStatus,
    LaneStatus,
    RouteStatus,
    State,
    Status,
    SwitchStatus,
    warnings_about,
)
from controller.rules.places import Places
from placement.model.balancers import address_of, balancer_of
from placement.model.elements import Element, piece_numbers
from placement.model.ends import missing, unusable, written
from placement.model.gateways import reached_at
from placement.model.lanes import lanes_of
from placement.model.plan import ChainPlan, Plan, Route
from placement.model.prefixes import among
from placement.model.scenario import Chain

_DELIVERING = ("protected", "unprotected", "degraded")
_NO_AGENT = Cause("no-agent", START_AN_AGENT)
_SILENT = (
    "{} has not shown its route to the other end, so what it sends through a router is dropped; give it a "
    "route and let it answer pings, or run `sudo backstop agent`"
)
_FAIL_MODE = (
    "no agent holds the switches in fail mode secure: if the controller stops, a bridge in mode standalone "
    "forwards round every chain; run `backstop agent`, or `ovs-vsctl set-fail-mode BRIDGE secure`"
)


def overview(
    desired: Desired,
    installed: Installed | None,
    observed: NetworkState,
    switches: Mapping[str, SwitchStatus],
    chains: Mapping[str, ChainStatus],
) -> Status:
    """The status of a leader, but for its own progress. `switches` are those that answer."""
    nodes = (*desired.declared.network.nodes, *observed.dpids)
    return Status(
        recovery="controller" if installed and _lacks_detours(installed) else desired.recovery,
        role="leader",
        switches={node: switches.get(node, SwitchStatus()) for node in nodes},
        links=len(observed.links),
        hosts=observed.hosts,
        down=tuple(sorted(observed.down)),
        lossy=tuple(sorted(observed.lossy)),
        replaced=_replaced(installed, observed, chains) if installed else (),
        drained=tuple(sorted(desired.drained)),
        chains=chains,
    )


def _replaced(
    installed: Installed, observed: NetworkState, chains: Mapping[str, ChainStatus]
) -> tuple[str, ...]:
    """A dead instance is kept, so that its chains can revert. It counts as replaced once they are well."""
    dead = {element for element in observed.down if Element(element).kind == "instance"}
    for name, placed in installed.allocation.plan.chains.items() if dead else ():
        if name not in chains or chains[name].state not in ("protected", "unprotected"):
            dead -= {Element.instance(instance) for stage in placed.stages for instance in stage}
    return tuple(sorted(dead))


def _lacks_detours(installed: Installed) -> bool:
    return installed.desired.recovery == "in-switch" and not installed.style.detours


def notices(installed: Installed, observed: NetworkState) -> dict[str, list[str]]:
    """What users should know of the installed rules, by topic."""
    chains, lacking = (
        installed.allocation.plan.chains,
        "BFD" if observed.has_groups else "fast-failover groups",
    )
    falls_back = chains and _lacks_detours(installed)
    return {
        "recovery": [f"the switches lack {lacking}: using controller recovery"] if falls_back else [],
        "copies": [
            f"the copies of chain {name} take turns, because sharing the load needs Open vSwitch"
            for name, chain in chains.items()
            if (chain.lanes or chain.pools) and not installed.style.lanes
        ],
        "fail mode": [_FAIL_MODE] if chains and not observed.has_agent else [],
        "refused": [
            f"chain {name} is refused: {chain.reason}" for name, chain in chains.items() if chain.reason
        ],
    }


def _because(chain: ChainStatus, state: State, cause: Cause) -> ChainStatus:
    return replace(chain, state=state, reason=cause.text, cause=cause)


def inferred(
    installed: Installed, selection: Selection, observed: NetworkState
) -> Iterator[tuple[str, ChainStatus]]:
    """A chain is *protected* while no more single failures would stop it than its nominal plan allows."""
    allocation, routing = installed.allocation, installed.routing
    down = observed.down | (installed.unusable - installed.desired.drained)
    taken = taken_standbys(routing, selection)
    broken = {
        name: selection.route(name)
        for name, options in routing.options.items()
        if not options[selection.route(name)][1].met(down)
    }
    detoured, since = dict(detours(installed, broken, down)), observed.faulty_since
    scenario = allocation.scenario
    places = Places(scenario, installed.wiring.hosts, installed.wiring.edges)
    piece_of = piece_numbers(scenario.network, down)
    for name, placed in allocation.plan.chains.items():
        asked, number = scenario.chains[name], selection.route(name)
        chain = ChainStatus(
            availability=placed.availability, warnings=warnings_about(scenario, asked.through)
        )
        unnamed = _unnamed(asked, places) if scenario.discovery else None
        absent_backends = _absent_backends(asked, installed)
        if cause := (
            (not installed.hosts[name] and unnamed)
            or _refusal(installed, name, observed)
            or (not asked.backends and name not in broken and absent_backends)
        ):
            yield name, _because(chain, "down", cause)
            continue
        if installed.style.lanes and (placed.lanes or placed.pools):
            chain = replace(chain, lanes=tuple(_lanes(installed, name, number, down)))
        carrying, route = routing.carrying(name, number), placed.routes[number]
        failed, ends = carrying & down, installed.hosts[name]
        unplugged = not ends or any(
            all((at.node, at.port) in observed.unplugged for at in end) for end in ends
        )
        if name in broken:
            lost = [its.elements for _, its in routing.options[name]] if name in selection.stranded else []
            element = culprit(lost or [failed], down, since, installed)
            cause = _failure(installed, element or min(failed), observed)
            if standbys := sorted(taken.get(name, ())):
                in_use = f"other chains have taken its shared standby {Element(standbys[0]).name}"
                cause = replace(cause, text=f"{cause.text}, and {in_use}")
            chain = _because(chain, "down", cause)
            if name in detoured and not unplugged:
                chain = replace(chain, state="degraded", path=detoured[name][0], instances=detoured[name][1])
            elif observed.refusals and failed <= set(map(Element.switch, observed.connected)):
                # A switch that is back counts as down until a pass succeeds. Its old rules may still deliver.
                chain = _because(chain, "unknown", _refusing(min(observed.refusals), observed))
        elif unplugged:
            absent = Cause("host-missing", "a host at one of its ends is missing")
            chain = _because(chain, "down", unnamed or absent)
        else:
            on_primary = route == allocation.nominal.chains[name].routes[0]
            chain = replace(
                chain, route=number, path=route.path, instances=route.instances, on_primary=on_primary
            )
            if element := culprit([carrying], down if failed else observed.lossy, since, installed):
                chain = _because(chain, "degraded", _failure(installed, element, observed))
            elif refusing := [node for node in route.path if node in observed.refusals]:
                chain = _because(chain, "unknown", _refusing(refusing[0], observed))
            elif partly := unnamed or absent_backends or _cut_off(asked, installed, piece_of):
                chain = _because(chain, "degraded", partly)
            elif ends and (text := partly_served(asked, ends, installed.wiring)):
                chain = _because(chain, "degraded", Cause("partly-served", text))
            else:
                unavailable = down.union(observed.lossy, taken.get(name, ()), installed.desired.drained)
                chain = _with_protection(chain, installed, name, number, unavailable, since)
        yield name, chain
    for name, waiting in allocation.waiting.items():
        yield name, _because(ChainStatus(), "down", _waiting(installed, waiting, observed))


def _lanes(installed: Installed, name: str, number: int, down: frozenset[str]) -> Iterator[LaneStatus]:
    """Where each lane goes now. One that has left its own route is followed through the rules."""
    placed, avoided = installed.allocation.plan.chains[name], down | installed.chains[name].rule_set.avoided
    for lane in lanes_of(placed):
        route = lane.route(placed, number)
        way = route.path, route.instances
        if not installed.routing.options[name][lane.own_route or number][1].elements.isdisjoint(avoided):
            way = dict(detours(installed, {name: number}, down, lane.first)).get(name, ((), ()))
        yield LaneStatus(*way, round(lane.share, 4))


def _unnamed(chain: Chain, places: Places) -> Cause | None:
    """Why the guards stop more than the chain claims, if one of its hosts may be at a port with no name."""
    ends = zip(written(chain), places.of(chain), strict=True)
    if not (names := [text for text, place in ends if place and place.ports and not place.known]):
        return None
    text = f"no agent has said which port is {' or '.join(names)}, so what the chain may claim is dropped"
    return Cause("host-missing", f"{text} at every unnamed port; `sudo backstop agent` names the hosts")


def _cut_off(chain: Chain, installed: Installed, piece_of: Mapping[str, int]) -> Cause | None:
    """Which hosts of the chain's ends failures have parted from its route, if any."""
    hosts = (host for end in installed.hosts[chain.name] or () for host in end)
    lost = (host for host in hosts if piece_of.get(host.node) != piece_of[chain.source])
    names = list(dict.fromkeys(f"{host.label} at {host.node}" for host in lost))
    return Cause("host-missing", f"some of its hosts are cut off: {', '.join(names)}") if names else None


def _absent_backends(chain: Chain, installed: Installed) -> Cause | None:
    if not (balancer := balancer_of(chain, installed.allocation.scenario)):
        return None
    stations = [host.station for host in installed.wiring.hosts]
    hosts = (installed.hosts[chain.name] or ((), ()))[1]
    reached = [part for host in hosts for part in reached_at(chain, 1, host.addresses)]
    present = among(chain.backends, reached)
    absent = [name for name in balancer.backends if address_of(name, balancer, stations) not in present]
    text = f"{balancer.name} cannot reach these back ends: {', '.join(absent)}"
    return Cause("host-missing", text) if absent else None


def _refusal(installed: Installed, name: str, observed: NetworkState) -> Cause | None:
    """Why a chain that is in the plan has no rules that carry it."""
    scenario, reason = installed.allocation.scenario, installed.allocation.plan.chains[name].reason
    has_servers = observed.has_agent or scenario.appliances or scenario.network.servers
    if reason:
        return Cause("refused", reason) if has_servers or not scenario.chains[name].through else _NO_AGENT
    problem = installed.chains[name].problem
    return Cause("unproved", problem) if problem else None


def _waiting(installed: Installed, chain: Chain, observed: NetworkState) -> Cause:
    """Why a chain is not in the plan."""
    if misfit := installed.allocation.misfits.get(chain.name):
        return Cause("misfit", misfit)
    scenario, causes = installed.allocation.scenario, []
    if text := missing(chain):
        causes.append(Cause("host-missing", text))
    elif text := unusable(chain, scenario):
        causes.append(Cause("refused", text))
    for node in (chain.source, chain.target):
        if node and node not in scenario.network.nodes:
            causes.append(Cause("host-missing", f"switch {node} has left the network", Element.switch(node)))
    if chain.through and not (observed.has_agent or scenario.appliances):
        causes.append(_NO_AGENT)
    if not causes:
        return Cause("discovering", "the network is being discovered")
    return replace(causes[0], text="; ".join(cause.text for cause in causes))


def _refusing(node: str, observed: NetworkState) -> Cause:
    text = f"switch {node} refuses rules: {observed.refusals[node]}"
    return Cause("rules-refused", text, Element.switch(node))


def _failure(installed: Installed, element: str, observed: NetworkState) -> Cause:
    if element in observed.lossy:
        return Cause("lossy", f"{element} loses packets", element)
    kind, name = Element(element).kind, Element(element).name
    if kind == "instance" and not observed.has_agent and not installed.allocation.scenario.appliances:
        return Cause("no-agent", f"{element} is not running; {START_AN_AGENT}", element)
    if kind == "switch" and name not in observed.connected and not observed.has_bfd:
        text = f"{element} is down, or has lost its control channel: without BFD they look alike"
        return Cause("failed", text, element)
    if element in observed.down:
        return Cause("failed", f"{element} is down", element)
    why = installed.start_failures.get(name)
    return Cause("not-running", f"{element} could not be started" + (f": {why}" if why else ""), element)


def _with_protection(
    chain: ChainStatus,
    installed: Installed,
    name: str,
    number: int,
    unavailable: frozenset[str],
    since: Mapping[str, float],
) -> ChainStatus:
    """The state of a chain on an intact route, by the backups that it has left."""
    options, nominal = installed.routing.options[name], installed.allocation.nominal.chains[name]
    intact = [needs for _, needs in options if needs.met(unavailable)] or [options[number][1]]
    exposed = frozenset.intersection(*(needs.all_of for needs in intact))
    had_backups = len(nominal.routes) > 1 or nominal.pools
    if had_backups and len(exposed) > len(nominal.unprotected):
        present = [needs.elements for _, needs in options]
        planned_around = [_elements_of(installed.allocation.nominal, route) for route in nominal.routes]
        element = culprit(present, unavailable, since, installed) or culprit(
            planned_around, unavailable, since, installed
        )
        text = "a backup is lost" + (f" with {element}" if element else "")
        return _because(chain, "degraded", Cause("backup-lost", text, element))
    has_backups = len(intact) > 1 or installed.allocation.plan.chains[name].pools
    return replace(chain, state="protected" if has_backups else "unprotected")


def _elements_of(plan: Plan, route: Route) -> set[str]:
    legs, names = route.legs, route.instances
    return {
        *(Element.link(link) for leg in legs for link in leg.links),
        *(Element.switch(node) for leg in legs for node in leg.nodes),
        *map(Element.instance, names),
        *(Element.server(plan.instances[name].node) for name in names),
    }


def detours(
    installed: Installed, routes: Mapping[str, int], down: frozenset[str], hashed: int = 0
) -> Iterator[tuple[str, tuple[tuple[str, ...], tuple[str, ...]]]]:
    """Of these chains on broken routes, those that the switches still deliver: nodes, and instances."""
    if not routes:
        return
    rules = (rule for name, route in routes.items() for rule in installed.chains[name].rule_set.rules(route))
    ways = Ways(installed.routing, installed.wiring, installed.contenders, rules)
    network = installed.allocation.scenario.network
    for name in routes:
        hosts = installed.hosts[name]
        journeys = ways.there_and_back(name, (hosts[0][0], hosts[1][0]), hashed, down)[:2] if hosts else []
        if {journey.ending for journey in journeys} == {"delivered"}:
            nodes = tuple(stop for stop in journeys[0].trail if stop in network.nodes)
            yield name, (nodes, tuple(visit[0] for visit in journeys[0].visits))


def confirmed(
    installed: Installed,
    name: str,
    chain: ChainStatus,
    observed: NetworkState,
    evidence: Evidence,
    moves: int,
) -> ChainStatus:
    """An inferred state, with the evidence for it, and corrected where that is lacking or against it."""
    found = evidence.chains.get(name, ChainEvidence())
    when = found.confirmed_at
    if chain.state == "degraded" and not any(
        check.route == chain.route for check in installed.chains[name].rule_set.checks
    ):
        when = max(when or 0.0, _passed(installed, chain, evidence)) or None
    age = None if when is None else max(0.0, observed.taken_at - when)
    loss = 1.0 if chain.state == "down" and name in evidence.chains else found.loss
    chain = replace(
        chain,
        confirmed_ms_ago=None if age is None else round(1000 * age),
        loss=loss and round(loss, 4),
        failovers=moves,
        packets=evidence.packets.get(name, 0),
    )
    if (planned := installed.allocation.scenario.chains.get(name)) and planned.hitless:
        chain = _with_both_routes(chain, installed.allocation.plan.chains[name], found)
    if not observed.connected:
        return _because(replace(chain, loss=None), "unknown", Cause("switch-silent", "no switch answers"))
    if chain.state not in _DELIVERING:
        return chain
    if age is None or age > evidence.fresh_for:
        # A user's own function may pass real traffic and drop checks. So lost checks prove nothing until one
        # has passed.
        if chain.route in found.failing and age is not None:
            return _because(
                replace(chain, loss=1.0), "down", Cause("checks-lost", "its checks do not get through")
            )
        cause = Cause("no-evidence", "no check has come through lately")
        if silent := [node for node in (*chain.path[:1], *chain.path[-1:]) if node not in observed.connected]:
            cause = Cause("switch-silent", f"switch {silent[0]} does not answer", Element.switch(silent[0]))
        return _because(replace(chain, loss=None), "unknown", cause)
    if (host := evidence.silent.get(name)) and chain.state != "degraded":
        return _because(chain, "unknown", Cause("no-evidence", _SILENT.format(host.label)))
    if chain.state == "protected" and (failing := found.failing - {chain.route}):
        passing = [needs.all_of for number, needs in installed.routing.options[name] if number not in failing]
        if len(frozenset.intersection(*passing)) > len(installed.allocation.plan.chains[name].unprotected):
            return _because(chain, "degraded", Cause("checks-lost", "a backup does not pass its checks"))
    return chain


def _with_both_routes(chain: ChainStatus, placed: ChainPlan, found: ChainEvidence) -> ChainStatus:
    routes = tuple(
        RouteStatus(route.path, route.instances, share and round(share, 4))
        for number, route in enumerate(placed.routes)
        for share in [found.route_losses.get(number)]
    )
    # Either route confirms the chain, so the one that is named as active may be the one that fails.
    if chain.state == "protected" and found.failing:
        chain = _because(
            chain, "degraded", Cause("checks-lost", "one of its routes does not pass its checks")
        )
    return replace(chain, routes=routes)


def _passed(installed: Installed, chain: ChainStatus, evidence: Evidence) -> float:
    """A detour has no checks of its own. This is when all its links and instances had last passed a probe."""
    network = installed.allocation.scenario.network
    hops = [[Element.link(link.name) for link in network.between(a, b)] for a, b in pairwise(chain.path)]
    hops += [[Element.instance(name)] for name in chain.instances]
    times = (max((evidence.elements.get(element, 0.0) for element in hop), default=0.0) for hop in hops)
    # A fail-open function that is being passed by never passes a probe.
    return min((time for time in times if time), default=0.0)
