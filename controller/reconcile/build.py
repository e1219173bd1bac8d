"""Compiling and verifying the bundles that are out of date."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from controller.intent import Intent
from controller.reconcile.decisions import Conditions, barred
from controller.rules.bundle import Bundle
from controller.rules.chain import Style
from controller.rules.compiler import Compiler, add_to
from controller.rules.wiring import Attachment, Wiring
from controller.verifier.proof import verify
from placement.model.elements import Element
from placement.model.plan import Plan
from placement.model.routing import Routing
from placement.model.scenario import Scenario

Job = tuple[int, frozenset[str]]  # a chain's route, and the elements to keep away from


@dataclass(frozen=True)
class Built:
    bundle: Bundle
    problem: str | None  # why it failed verification
    watched: frozenset[str]  # the links whose loss its switches must see at once
    inputs: Any = None  # all that it was compiled from, but for its job


def inputs_of(compiler: Compiler, chain: str) -> Any:
    plan, scenario = compiler.routing.plan, compiler.scenario
    placed = plan.chains[chain]
    instances = [
        (plan.instances[name], compiler.wiring.instances.get(name))
        for stage in placed.stages
        for name in stage
    ]
    return (
        (scenario.chains[chain], placed.routes, placed.pools, compiler.ends(chain)),
        [(scenario.functions[each.function], each.node, ports) for each, ports in instances],
        [(rival, plan.chains[rival.name].admitted) for rival in compiler.rivals[chain]],
        (compiler.style, compiler.wiring.links),
    )


def is_outdated(bundle: Bundle, down: frozenset[str], shaky: frozenset[str]) -> bool:
    """It relies on something that has failed, or goes round something that is well again."""
    mended = bundle.avoided - down
    return not bundle.touches.isdisjoint(down - bundle.avoided) or bool(
        mended - shaky if bundle.intact else mended
    )


def chain_jobs(
    compiler: Compiler, intent: Intent, built: Mapping[str, Built], now: Conditions
) -> Iterator[tuple[str, Job | None]]:
    """Each chain, with its job if it must be compiled. One that is beyond help or reach keeps its rules."""
    routing, plan = compiler.routing, intent.plan
    broken = now.down | intent.drained | intent.unstarted
    routes = routing.moves(broken, intent.active)
    lost_seats = barred(routing, routes)
    for name, placed in plan.chains.items():
        route = routes.get(name, 0)
        own = {Element.instance(each) for stage in placed.stages for each in stage}
        down = frozenset(
            each
            for each in broken | lost_seats.get(name, set())
            if each in own or Element(each).kind != "instance"
        )
        old, inputs = built.get(name), inputs_of(compiler, name)
        held = intent.active.get(name, 0) if route is None else route
        cut_off = placed.admitted and not routing.options[name][held][1].elements.isdisjoint(now.unreachable)
        keep = False
        if old and old.inputs == inputs:
            helpless = route is None and lost_seats.get(name, set()) <= old.bundle.avoided
            shunned = down | (now.unreachable & old.bundle.avoided)
            current = old.bundle.route == held and not is_outdated(old.bundle, shunned, now.shaky)
            keep = not placed.admitted or cut_off or helpless or current
        yield name, None if keep else (held, down if cut_off else down | now.unreachable)


def build_chains(
    scenario: Scenario, plan: Plan, wiring: Wiring, style: Style, jobs: Mapping[str, Job]
) -> Iterator[tuple[str, Built]]:
    """Each chain's bundle. One that fails verification is replaced by rules that drop its traffic."""
    compiler = Compiler(Routing(scenario, plan), wiring, style)
    bundles = {name: compiler.chain(name, route, down) for name, (route, down) in jobs.items()}
    tables = compiler.tables(
        compiler.chain(each.name, refuse=True) for name in jobs for each in compiler.rivals[name]
    )
    for bundle in bundles.values():
        add_to(tables, bundle.rules(bundle.route))
    verdict = verify(
        compiler, tables, {name: down for name, (_, down) in jobs.items()}, depth=int(style.detours)
    )
    problems = {each.chain: str(each) for each in reversed(verdict.violations)}
    for name, bundle in bundles.items():
        links = (Element(each).name for each in verdict.watched.get(name, ()) if Element(each).kind == "link")
        checked = compiler.chain(name, refuse=True) if name in problems else bundle
        yield name, Built(checked, problems.get(name), frozenset(links))


def build_plain(
    scenario: Scenario, wiring: Wiring, hosts: Sequence[Attachment], down: frozenset[str]
) -> Iterator[tuple[Attachment, Bundle]]:
    compiler = Compiler(Routing(scenario, Plan("none", "infeasible", {}, {})), wiring, Style())
    for host in hosts:
        yield host, compiler.plain(host, down)
