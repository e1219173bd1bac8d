"""Which chains' rules are out of date, and compiling and proving them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping

from controller.decide.plain import avoidable
from controller.decide.routes import taken_standbys
from controller.decide.ways import with_size_checks
from controller.model.allocation import Allocation
from controller.model.desired import Desired
from controller.model.installed import Built, Installed, Job, Selection
from controller.model.network_state import NetworkState
from controller.model.rule_set import Guards, Style
from controller.model.wiring import Wiring
from controller.rules import classify, reassembly
from controller.rules.chain import outer_nat
from controller.rules.compiler import Compiler
from controller.rules.pipeline import CHAIN_MAC
from controller.rules.users_app import LABEL_PREFIX
from controller.verifier.proof import IndexedGuards, verify
from placement.model.elements import Element
from placement.model.hitless import merge_points_of
from placement.model.scenario import Chain


def style_for(desired: Desired, observed: NetworkState) -> Style:
    """The switches fail over by themselves only where they have the groups for it, and BFD."""
    detours = desired.recovery == "in-switch" and observed.has_groups and observed.has_bfd
    label_prefix = LABEL_PREFIX if desired.plain_by_app else b""
    return Style(detours, observed.has_groups, observed.has_extensions, label_prefix)


def wiring_for(allocation: Allocation, observed: NetworkState) -> Wiring:
    running = observed.running
    ports = {
        name: running[name].ports
        for name, instance in allocation.instances.items()
        if name in running and running[name][:2] == (instance.function, instance.node)
    }
    return Wiring(
        links=observed.links,
        instances=ports,
        hosts=observed.hosts,
        edges=observed.edges,
        nat_origins=allocation.nat_origins,
        routers={name: macs for name, macs in observed.routers.items() if name in ports},
        strays=observed.strays,
        bridges=observed.bridges,
        mtus=observed.mtus if observed.has_extensions else {},
    )


def function_macs(allocation: Allocation, wiring: Wiring) -> dict[str, tuple[str, str]]:
    """The controller answers for these addresses wherever working links lead to the chain's source."""
    chains = allocation.scenario.chains.values()
    return {chain.offered: (CHAIN_MAC, chain.source) for chain in chains if chain.offered} | {
        address: (nat.mac(True), allocation.scenario.chains[name].source)
        for name in allocation.plan.chains
        if (nat := outer_nat(allocation.scenario, allocation.plan, name, wiring))
        for address in (nat.nat_ipv4, nat.nat_ipv6)
    }


def inputs_of(compiler: Compiler, chain: str) -> object:
    """All that a chain's rules depend on, but for its job."""
    plan, scenario, wiring = compiler.routing.plan, compiler.scenario, compiler.wiring
    placed = plan.chains[chain]
    instances = [(name, plan.instances[name]) for stage in placed.stages for name in stage]
    return (
        (scenario.chains[chain], placed.routes, placed.pools, placed.lanes, compiler.hosts(chain)),
        [
            (scenario.functions[at.function], at.node, wiring.instances.get(name), wiring.routers.get(name))
            for name, at in instances
        ],
        [(contender, plan.chains[contender.name].admitted) for contender in compiler.contenders[chain]],
        [wiring.instances.get(name) for name in merge_points_of(scenario.chains[chain])],
        (compiler.style, wiring.links, wiring.mtus, outer_nat(scenario, plan, chain, wiring)),
    )


def chain_jobs(
    compiler: Compiler,
    target: Installed,
    selection: Selection,
    earlier: Mapping[str, Built],
    observed: NetworkState,
    is_urgent: bool,
) -> Iterator[tuple[str, Job, object]]:
    """Each chain, with its job and its inputs. A chain whose rules can stay keeps its earlier job.

    They stay if it has no intact route, or if it crosses a switch that cannot be reached. In an urgent stage
    they also stay if they can carry it on its route.
    """
    routing, dampened = compiler.routing, frozenset(observed.dampened)
    broken, lossy = observed.down | target.unusable, avoidable(observed)
    taken = taken_standbys(routing, selection)
    for name, placed in routing.plan.chains.items():
        route, inputs = selection.route(name), inputs_of(compiler, name)
        used = routing.options[name][route][1].elements if placed.admitted else frozenset()
        own = {Element.instance(instance) for stage in placed.stages for instance in stage}
        own.update(map(Element.instance, merge_points_of(compiler.scenario.chains[name])))
        down = frozenset(
            element
            for element in broken.union(lossy - used, taken.get(name, ()))
            if element in own or Element(element).kind != "instance"
        )
        cut_off = not used.isdisjoint(observed.unreachable)
        job = Job(route, down if cut_off else down | observed.unreachable)
        if (built := earlier.get(name)) and built.inputs == inputs:
            rules = built.rule_set
            stranded = name in selection.stranded and taken.get(name, frozenset()) <= rules.avoided
            avoided = down | (observed.unreachable & rules.avoided)
            current = rules.route == route and not rules.is_outdated(avoided, dampened)
            can_wait = is_urgent and rules.intact and route in (rules.route, *rules.moves)
            if not placed.admitted or cut_off or stranded or current or can_wait:
                job = built.job
        yield name, job, inputs


def share_out(compiler: Compiler, jobs: Mapping[str, Job], shares: int) -> list[dict[str, Job]]:
    """The jobs in parts that can be built apart. Chains that contend for the same traffic stay together."""
    groups: dict[str, dict[str, Job]] = {}
    for name, job in jobs.items():
        first = min([name, *(contender.name for contender in compiler.contenders[name])])
        groups.setdefault(first, {})[name] = job
    parts: list[dict[str, Job]] = [{} for _ in range(shares)]
    for group in groups.values():
        min(parts, key=len).update(group)
    return [part for part in parts if part]


def build(compiler: Compiler, guards: IndexedGuards, jobs: Mapping[str, Job]) -> list[tuple[str, Built]]:
    """A rule set that fails verification is replaced by rules that drop the chain's traffic."""
    rule_sets = {name: compiler.chain(name, route, down) for name, (route, down) in jobs.items()}
    rule_sets = with_size_checks(compiler, rule_sets)
    contenders = {contender.name for name in jobs for contender in compiler.contenders[name]} - jobs.keys()
    refusals = (compiler.chain(name, refuse=True) for name in sorted(contenders))
    tables = compiler.tables((*refusals, *rule_sets.values()), guarded=False)
    downs = {name: down for name, (_, down) in jobs.items()}
    verdict = verify(compiler, tables, downs, depth=int(compiler.style.detours), guards=guards)
    problems = {violation.chain: str(violation) for violation in reversed(verdict.violations)}
    built = []
    for name, rule_set in rule_sets.items():
        watched = map(Element, verdict.watched.get(name, ()))
        proved = compiler.chain(name, refuse=True) if name in problems else rule_set
        proved = proved if compiler.style.extensions else reassembly.rules_without_conntrack(proved)
        links = frozenset(element.name for element in watched if element.kind == "link")
        counted = tuple((node, rule.key) for node, rule in proved.entries if classify.is_final(rule))
        built.append((name, Built(proved, jobs[name], problems.get(name), links, counted)))
    return built


def guards(compiler: Compiler, waiting: Iterable[Chain]) -> Mapping[str, Guards]:
    placed = compiler.guards(waiting)
    if compiler.style.extensions:
        return placed
    return {node: reassembly.guards_without_conntrack(own) for node, own in placed.items()}
