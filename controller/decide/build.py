"""Compiling and proving the rule sets that are out of date. The `build_` functions run in the worker."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from controller.decide.routes import choose_routes, taken_standbys
from controller.model.installed import Built
from controller.model.network_state import NetworkState
from controller.model.rule_set import RuleSet, Style, Tables
from controller.model.wiring import Attachment, Wiring
from controller.rules.chain import outer_nat
from controller.rules.compiler import Compiler, add_to
from controller.rules.pipeline import CLASSIFY
from controller.support.worker import side_by_side
from controller.verifier.proof import verify
from placement.model.elements import Element
from placement.model.hitless import merge_points_of
from placement.model.plan import Plan
from placement.model.routing import Routing
from placement.model.scenario import Scenario
from topologies.network import Network

Job = tuple[int, frozenset[str]]  # a chain's route, and the elements to keep away from

_SHARE, _MOST_CORES = 25, 4  # a process of its own is worth starting for this many chains


def inputs_of(compiler: Compiler, chain: str) -> Any:
    plan, scenario, wiring = compiler.routing.plan, compiler.scenario, compiler.wiring
    placed = plan.chains[chain]
    instances = [(name, plan.instances[name]) for stage in placed.stages for name in stage]
    return (
        (scenario.chains[chain], placed.routes, placed.pools, compiler.hosts(chain)),
        [
            (scenario.functions[at.function], at.node, wiring.instances.get(name), wiring.routers.get(name))
            for name, at in instances
        ],
        [(contender, plan.chains[contender.name].admitted) for contender in compiler.contenders[chain]],
        [wiring.instances.get(name) for name in merge_points_of(scenario.chains[chain])],
        (compiler.style, wiring.links, outer_nat(scenario, plan, chain, wiring)),
    )


def is_outdated(rule_set: RuleSet, down: frozenset[str], dampened: frozenset[str]) -> bool:
    """It relies on something that has failed, or goes round something that is well again."""
    mended = rule_set.avoided - down
    return not rule_set.touches.isdisjoint(down - rule_set.avoided) or bool(
        mended - dampened if rule_set.intact else mended
    )


def chain_jobs(
    compiler: Compiler,
    holding: Mapping[str, int],
    unusable: frozenset[str],
    built: Mapping[str, Built],
    observed: NetworkState,
    avoidable: frozenset[str],
    urgent: bool,
) -> Iterator[tuple[str, Job | None]]:
    """Each chain, with its job if it must be compiled. `avoidable` are the lossy elements to go round.

    A chain keeps its rules if it has no intact route, or if it crosses a switch that cannot be reached. In an
    `urgent` step it also keeps them if they can carry it on its route.
    """
    routing, broken, dampened = compiler.routing, observed.down | unusable, frozenset(observed.dampened)
    routes = choose_routes(routing, broken, observed.lossy, holding)
    taken = taken_standbys(routing, routes)
    for name, placed in routing.plan.chains.items():
        route = routes.get(name, 0)
        held = holding.get(name, 0) if route is None else route
        used = routing.options[name][held][1].elements if placed.admitted else frozenset()
        own = {Element.instance(instance) for stage in placed.stages for instance in stage}
        own.update(map(Element.instance, merge_points_of(compiler.scenario.chains[name])))
        down = frozenset(
            element
            for element in broken.union(avoidable - used, taken.get(name, ()))
            if element in own or Element(element).kind != "instance"
        )
        old, cut_off = built.get(name), not used.isdisjoint(observed.unreachable)
        keep = False
        if old and old.inputs == inputs_of(compiler, name):
            stranded = route is None and taken.get(name, frozenset()) <= old.rule_set.avoided
            shunned = down | (observed.unreachable & old.rule_set.avoided)
            current = old.rule_set.route == held and not is_outdated(old.rule_set, shunned, dampened)
            can_wait = urgent and old.rule_set.intact and held in (old.rule_set.route, *old.rule_set.moves)
            keep = not placed.admitted or cut_off or stranded or current or can_wait
        yield name, None if keep else (held, down if cut_off else down | observed.unreachable)


def build_chains(
    scenario: Scenario, plan: Plan, wiring: Wiring, style: Style, jobs: Mapping[str, Job]
) -> Iterator[tuple[str, Built]]:
    """Each chain's rule set. Many chains are shared out among the cores."""
    compiler = Compiler(Routing(scenario, plan), wiring, style)
    tables = compiler.tables(())
    shares = max(1, min(len(jobs) // _SHARE, len(os.sched_getaffinity(0)), _MOST_CORES))
    # Chains that contend for the same traffic are proved together.
    groups: dict[str, dict[str, Job]] = {}
    for name, job in jobs.items():
        first = min([name, *(contender.name for contender in compiler.contenders[name])])
        groups.setdefault(first, {})[name] = job
    parts: list[dict[str, Job]] = [{} for _ in range(shares)]
    for group in groups.values():
        min(parts, key=len).update(group)
    for built in side_by_side([partial(_build, compiler, tables, part) for part in parts if part]):
        yield from built


def _build(compiler: Compiler, tables: Tables, jobs: Mapping[str, Job]) -> list[tuple[str, Built]]:
    """A rule set that fails verification is replaced by rules that drop the chain's traffic."""
    rule_sets = {name: compiler.chain(name, route, down) for name, (route, down) in jobs.items()}
    contenders = {contender.name for name in jobs for contender in compiler.contenders[name]} - jobs.keys()
    for rule_set in (
        *(compiler.chain(name, refuse=True) for name in sorted(contenders)),
        *rule_sets.values(),
    ):
        add_to(tables, rule_set.rules(rule_set.route))
    downs = {name: down for name, (_, down) in jobs.items()}
    verdict = verify(compiler, tables, downs, depth=int(compiler.style.detours))
    problems = {violation.chain: str(violation) for violation in reversed(verdict.violations)}
    built = []
    for name, rule_set in rule_sets.items():
        watched = map(Element, verdict.watched.get(name, ()))
        proved = compiler.chain(name, refuse=True) if name in problems else rule_set
        links = frozenset(element.name for element in watched if element.kind == "link")
        counted = tuple((node, rule.key) for node, rule in proved.entries if rule.table == CLASSIFY)
        built.append((name, Built(proved, problems.get(name), links, counted)))
    return built


def build_plain(
    network: Network, wiring: Wiring, hosts: Sequence[Attachment], down: frozenset[str]
) -> Iterator[tuple[Attachment, RuleSet]]:
    nothing = Routing(Scenario(network, {}, {}), Plan("none", "infeasible", {}, {}))
    compiler = Compiler(nothing, wiring, Style())
    for host in hosts:
        yield host, compiler.plain(host, down)
