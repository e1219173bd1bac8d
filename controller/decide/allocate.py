"""`reconcile`: what to do, given what is desired and what is observed. It does no I/O and reads no clock."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache

from controller.decide import changes
from controller.decide.changes import Conditions, placed_as
from controller.decide.jobs import Outcome, Question
from controller.model.allocation import Allocation
from controller.model.desired import Desired
from controller.model.network_state import NetworkState
from controller.observe.agent import START_AN_AGENT
from controller.rules.chain import functions_of, path_labels
from placement.model.classifiers import overlaps
from placement.model.ends import locate, missing, unusable, written
from placement.model.plan import Plan
from placement.model.prefixes import is_prefix
from placement.model.routing import Routing
from placement.model.scenario import Chain, Function, Scenario
from placement.solve import solve
from topologies.errors import InputError

# Seconds with nothing new, after which the network is taken to be whole. A lab may be slow to start.
_QUIET_DISCOVERED, _QUIET_RESUMED, _QUIET_APPLIANCES, _QUIET_DECLARED = 0.5, 1.5, 3.0, 10.0
_solved: list[tuple[Scenario, Plan]] = []


def solved(scenario: Scenario) -> Plan:
    """`solve`, with its last answer kept, so that a scenario can be solved while its switches connect."""
    if not _solved or _solved[0][0] != scenario:
        _solved[:] = [(scenario, solve(scenario))]
    return _solved[0][1]


def reconcile(question: Question) -> Outcome:
    """The allocation for the network as it is now. Raises InputError if a requested change cannot be had."""
    desired, observed, current, before = (
        question.desired,
        question.observed,
        question.current,
        question.before,
    )
    until_whole = _until_whole(question)
    resuming = not question.is_installed and bool(current.scenario.network.nodes)
    if not question.is_installed and (
        not observed.connected or (until_whole and (resuming or not desired.declared.discovery))
    ):
        return Outcome(None, until_whole)
    now = Conditions(
        observed.down | observed.lossy | desired.drained,
        observed.unreachable,
        frozenset(observed.dampened),
        observed.running,
        desired.recovery != "reactive",
    )
    requested = _requested(desired, before)
    scenario, waiting = _locate_chains(desired, observed, current, early=bool(until_whole and not before))
    if before:
        _validate(desired, scenario, waiting, current, requested)
    outdated = current.outdated or scenario.network != current.scenario.network
    allocation = replace(current, waiting=waiting, outdated=outdated)
    problems: list[str] = []
    if _needs_new_plan(
        allocation, scenario, is_whole=not until_whole or bool(before), requested=bool(requested)
    ):
        allocation = _plan_afresh(replace(allocation, scenario=scenario), question.given, now, problems)
    else:
        allocation = _amend(allocation, scenario, now, is_whole=not until_whole)
        _refuse_unplaced(allocation, requested, observed)
    allocation = changes.restore(allocation, now)
    if before:
        _refuse_drains(current, allocation, desired.drained - before.drained, observed.down | before.drained)
    waits = [until - observed.taken_at for until in observed.dampened.values()]
    is_starting = not (question.is_installed and question.is_ready)
    waits += [until_whole] if until_whole and (allocation.outdated or is_starting) else []
    return Outcome(
        _with_inheritance(current, allocation), min(waits, default=None), not until_whole, problems
    )


def _until_whole(question: Question) -> float | None:
    """Seconds until the network can be taken as whole, or None if it can be now."""
    declared, observed = question.desired.declared, question.observed
    resuming = not question.is_installed and bool(question.current.scenario.network.nodes)
    needs_agent = not declared.appliances and any(chain.through for chain in declared.chains.values())
    if observed.complete and (resuming or not declared.discovery) and (observed.has_agent or not needs_agent):
        return None
    if resuming or declared.discovery:
        quiet = _QUIET_RESUMED if resuming else _QUIET_DISCOVERED
    else:
        quiet = _QUIET_APPLIANCES if declared.appliances else _QUIET_DECLARED
    left = observed.changed_at + quiet - observed.taken_at
    return left if left > 0 else None


@lru_cache(maxsize=4096)
def _as_written(chain: Chain) -> Chain:
    source, target = written(chain)
    return replace(placed_as(chain), source=source, target=target)


def _requested(desired: Desired, before: Desired | None) -> list[str]:
    """The chains that a user has just added or changed."""
    earlier = before.scenario.chains if before else desired.scenario.chains
    return [name for name, chain in desired.scenario.chains.items() if earlier.get(name) != chain]


def _locate_chains(
    desired: Desired, observed: NetworkState, current: Allocation, early: bool
) -> tuple[Scenario, dict[str, Chain]]:
    """The scenario with the chains that can be planned, and those that must wait. `early`: no new one can."""
    scenario = replace(desired.scenario, network=observed.network)
    stations = [host.station for host in observed.hosts]
    known = {**current.waiting, **current.scenario.chains}
    ready, waiting = {}, {}
    for name, chain in scenario.chains.items():
        if name in known and _as_written(known[name]) == _as_written(chain):
            chain = known[name]  # an end that is not found now stays where it was
        chain = locate(chain, scenario, stations)
        found = chain.source in scenario.network.nodes and chain.target in scenario.network.nodes
        usable = found and not (chain.source_prefixes and unusable(chain, scenario))
        if usable and (name in current.scenario.chains or not early):
            ready[name] = chain
        else:
            waiting[name] = chain
    return replace(scenario, chains=ready), waiting


def _validate(
    desired: Desired,
    scenario: Scenario,
    waiting: Mapping[str, Chain],
    current: Allocation,
    requested: list[str],
) -> None:
    everything = replace(scenario, chains={**scenario.chains, **waiting})
    for chain in everything.chains.values():
        if problem := desired.unknown_in(chain, scenario.network.nodes if chain.name in requested else None):
            raise InputError(problem)
    for chain in filter(None, map(waiting.get, requested)):
        # A host may yet turn up at an address. A name that nobody knows is more likely a mistake.
        named = any(
            not node and not is_prefix(text)
            for text, node in zip(written(chain), (chain.source, chain.target), strict=True)
        )
        if reason := unusable(chain, everything) or (
            named and chain.name in desired.edits and missing(chain)
        ):
            raise InputError(f"chain {chain.name}: {reason}")
    earlier = overlaps(replace(current.scenario, chains={**current.scenario.chains, **current.waiting}))
    for clash in overlaps(everything):
        if clash not in earlier:
            raise InputError(clash[1])


def _without_settings(function: Function) -> Function:
    """What of a function matters to its place."""
    return replace(function, rules=(), policy="accept", signatures=(), rate=None, command=(), stands_for=None)


def _needs_new_plan(allocation: Allocation, scenario: Scenario, is_whole: bool, requested: bool) -> bool:
    """A declared network is planned again when it changes. In a discovered one, running chains stay."""
    old = allocation.scenario
    changed_functions = any(
        _without_settings(function) != _without_settings(scenario.functions[name])
        for name, function in old.functions.items()
        if scenario.functions.get(name, function) != function
    )
    if changed_functions or old.placement != scenario.placement:
        return True
    if not scenario.discovery:
        return allocation.outdated and is_whole
    nothing_runs = not any(chain.admitted for chain in allocation.plan.chains.values())
    is_new = allocation.outdated or old.chains.keys() != scenario.chains.keys()
    return bool(scenario.chains) and nothing_runs and is_new and is_whole and not requested


def _plan_afresh(
    allocation: Allocation, given: Plan | None, now: Conditions, problems: list[str]
) -> Allocation:
    if given:
        try:
            return changes.adopt(allocation, given, now)
        except InputError as error:
            problems.append(f"BACKSTOP_PLAN: {error}; planning anew")
    return changes.adopt(allocation, solved(allocation.scenario), now)


def _amend(allocation: Allocation, scenario: Scenario, now: Conditions, is_whole: bool) -> Allocation:
    def placing(of: Scenario) -> object:
        return of.network, {name: placed_as(chain) for name, chain in of.chains.items()}

    if scenario.chains and placing(scenario) != placing(allocation.scenario):
        allocation = changes.amend(allocation, scenario, now)
    elif scenario.chains:
        allocation = replace(allocation, scenario=scenario)
    else:
        empty = Allocation.empty(scenario)
        allocation = replace(
            empty, scenario=scenario, waiting=allocation.waiting, outdated=allocation.outdated
        )
    if not (allocation.outdated and is_whole):
        return allocation
    # New links or servers may protect a chain from more than the failure of its own two ends.
    exposed = [
        name
        for name, chain in allocation.nominal.chains.items()
        if chain.notes
        or len(chain.unprotected) > len({scenario.chains[name].source, scenario.chains[name].target})
    ]
    if not allocation.routes and allocation.plan.chains == allocation.nominal.chains:
        return replace(changes.protect_better(allocation, exposed, now), outdated=False)
    return replace(allocation, provisional=allocation.provisional.union(exposed), outdated=False)


def _refuse_unplaced(allocation: Allocation, requested: list[str], observed: NetworkState) -> None:
    scenario, placed = allocation.scenario, allocation.plan.chains
    no_servers = scenario.discovery and not (scenario.appliances or observed.has_agent)
    refused = [
        f"chain {name}: "
        + (START_AN_AGENT if no_servers and scenario.chains[name].through else str(placed[name].reason))
        for name in requested
        if name in placed and not placed[name].admitted
    ]
    if refused:
        raise InputError("; ".join(refused))


def _refuse_drains(old: Allocation, new: Allocation, drains: frozenset[str], down: frozenset[str]) -> None:
    if not drains:
        return
    before = Routing(old.scenario, old.plan).moves(down, old.routes)
    after = Routing(new.scenario, new.plan).moves(down | drains, new.routes)
    if stuck := [name for name, route in after.items() if route is None and before.get(name, 0) is not None]:
        raise InputError(f"cannot drain {min(drains)}: no other way for {', '.join(sorted(stuck))}")


def _with_inheritance(old: Allocation, new: Allocation) -> Allocation:
    """A chain with other functions has new path labels. Each inherits from its function's old one."""
    if new.plan is old.plan:
        return new
    inherits, origins = {}, {}
    for name in new.plan.chains.keys() & old.plan.chains.keys():
        earlier = defaultdict(list)
        for function, path_label in zip(
            functions_of(old.plan, name), path_labels(old.plan, name), strict=True
        ):
            earlier[function].append(path_label.number)
        for function, path_label in zip(
            functions_of(new.plan, name), path_labels(new.plan, name), strict=True
        ):
            if earlier[function]:
                number, previous = path_label.number, earlier[function].pop(0)
                if previous != number or number in old.inherits:
                    inherits[number] = previous if previous != number else old.inherits[number]
                origin = old.nat_origins.get(previous, previous)
                if origin != number and new.scenario.functions[function].kind == "nat":
                    origins[number] = origin
    return replace(new, inherits=inherits, nat_origins=origins)
