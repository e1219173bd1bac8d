"""A failure's steps for one chain, as a pure function of the moments that were recorded."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

from controller.decide.causes import culprit, root_of
from controller.model.failures import Moment, Step, StepKind
from controller.model.status import ChainStatus, RouteStatus
from controller.status import detours
from placement.model.elements import Element
from placement.model.plan import ChainPlan, Route
from placement.model.routing import Needs


def _placed(moment: Moment, name: str) -> ChainPlan:
    return moment.installed.allocation.plan.chains.get(name, ChainPlan())


def _in_use(moment: Moment, name: str) -> list[tuple[Route, Needs]]:
    """A hitless chain uses both of its routes, and a chain that was refused has none."""
    routing, placed = moment.installed.routing, _placed(moment, name)
    if not placed.admitted:
        return []
    numbers = (0, 1) if routing.scenario.chains[name].hitless else (moment.selection.route(name),)
    return [(placed.routes[n], routing.options[name][n][1]) for n in numbers if n < len(placed.routes)]


def _way(route: Route) -> tuple[tuple[str, ...], tuple[str, ...]]:
    return route.path, route.instances


def _step(
    kind: StepKind, text: str, moment: Moment, name: str, way: tuple[tuple[str, ...], ...] = ((), ())
) -> Step:
    plan, placed = moment.installed.allocation.plan, _placed(moment, name)
    instances = {instance: plan.instances[instance] for stage in placed.stages for instance in stage}
    part = replace(plan, instances=instances, chains={name: placed})
    used = tuple(RouteStatus(route.path, route.instances, None) for route, _ in _in_use(moment, name))
    both = used if len(used) > 1 else ()
    return Step(kind, moment.time, text, tuple(sorted(moment.down)), way[0], way[1], both, part)


def _arrows(path: Sequence[str]) -> str:
    return " › ".join(path)


def steps_of(name: str, moments: Sequence[Moment], outcome: tuple[float, ChainStatus] | None) -> list[Step]:
    """The first moment is from before the failure. A chain whose traffic it did not touch has no steps."""
    first, last, found = moments[0], moments[-1], list[Step]()
    for before, now in pairwise(moments):
        found += _failures(name, before, now, last)
        if found:
            found += _reactions(name, before, now, last, found[-1])
    if not (found and (routes := _in_use(first, name))):
        return []
    paths = " and on ".join(_arrows(route.path) for route, _ in routes)
    found.insert(0, _step("before", f"{name} is on {paths}.", first, name, _way(routes[0][0])))
    if outcome:
        time, chain = outcome
        text = f"{name} is {chain.state}" + (f": {chain.reason}." if chain.reason else ".")
        found.append(_step("outcome", text, last._replace(time=time), name, (chain.path, chain.instances)))
    return found


def _failures(name: str, before: Moment, now: Moment, last: Moment) -> Iterator[Step]:
    """A step for each route in use that was sound, and has a fault now."""
    routes = _in_use(before, name) if now.faults is not before.faults else []
    for route, needs in routes:
        if needs.elements.isdisjoint(now.faults) or not needs.elements.isdisjoint(before.faults):
            continue
        # A dead switch shows link by link, so only the failure's last moment knows the root of it.
        seen = min(needs.elements & now.faults.keys(), key=lambda element: (now.faults[element], element))
        root = culprit([{seen}], {seen, *last.faults}, now.faults, before.installed) or seen
        seen = root if root in now.faults else seen
        text = f"The controller finds that {seen} {'is down' if seen in now.down else 'loses packets'}."
        text += f" The cause turns out to be {root}." if root != seen else ""
        yield _step("failure", text, now._replace(installed=before.installed), name, _way(route))
        for other in (other for other, its in routes if other != route and its.met(now.faults.keys())):
            text = f"The chain is hitless, and its packets are already on {_arrows(other.path)} too."
            yield _step("other-route", text, now._replace(installed=before.installed), name, _way(other))


def _detour(name: str, now: Moment, last: Moment) -> Step:
    """Where the switches' rules sent the traffic, given the ports that they had found dead."""
    way = dict(detours(now.installed, {name: now.selection.route(name)}, now.down)).get(name)
    if not way:
        return _step("no-detour", "The switches have found no way round by themselves.", now, name)
    network = now.installed.allocation.scenario.network
    links = (link.name for a, b in pairwise(way[0]) for link in network.between(a, b))
    crossed = {*map(Element.switch, way[0]), *map(Element.link, links), *map(Element.instance, way[1])}
    if dead := crossed & {root_of(element, last.down, now.installed) for element in now.down} - now.down:
        return _step("no-detour", f"The switches' own way round needs {min(dead)}, so it fails.", now, name)
    text = f"The switches' own rules turn the traffic along {_arrows(way[0])}."
    if later := crossed & last.down - now.down:
        text += f" That crosses {min(later)}, which is later found to be down too."
    return _step("detour", text, now, name, way)


def _reactions(name: str, before: Moment, now: Moment, last: Moment, latest: Step) -> Iterator[Step]:
    old, new = _in_use(before, name), _in_use(now, name)
    if len(new) == 1:
        [(route, needs)] = new
        if now.is_left_to_switches and latest.kind == "failure" and not needs.met(now.down):
            yield _detour(name, now, last)
        if [_way(route)] != [_way(earlier) for earlier, _ in old] and needs.met(now.down):
            text = f"The controller moves both directions to {_arrows(route.path)}."
            yield _step("move", text, now, name, _way(route))
    was, placed = _placed(before, name), _placed(now, name)
    if new and (any(route not in was.routes for route in placed.routes)):
        known = {instance for stage in was.stages for instance in stage}
        instances = now.installed.allocation.instances
        added = [
            f"{instance} at {instances[instance].node}"
            for stage in placed.stages
            for instance in stage
            if instance not in known
        ]
        text = f"A new plan gives it {', '.join(added) or 'another route'}."
        yield _step("plan", text, now, name, _way(new[0][0]))
