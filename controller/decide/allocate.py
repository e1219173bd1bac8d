"""Which instances run where, and which routes each chain has, given what is desired and what is observed."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

from controller.decide import changes
from controller.decide.changes import Conditions, placed_as
from controller.decide.locate import locate_chains
from controller.decide.routes import select
from controller.model.agent import START_AN_AGENT
from controller.model.allocation import Allocation
from controller.model.decision import Decision, Situation
from controller.model.desired import Desired
from controller.model.installed import Selection
from controller.model.network_state import NetworkState
from controller.rules.chain import functions_of, path_labels
from placement.analysis.assess import assess
from placement.model.balancers import mistake
from placement.model.classifiers import overlaps
from placement.model.elements import machines_of
from placement.model.ends import is_range, missing, unusable, written
from placement.model.routing import Routing, end_elements
from placement.model.scenario import Chain, Function, Scenario
from placement.solve import solve
from topologies.errors import InputError


def allocate(situation: Situation) -> Decision:
    """The allocation for the network as it is now. Raises InputError if a requested change cannot be had."""
    desired, observed = situation.desired, situation.observed
    current, before = situation.current, situation.before
    is_early = not (situation.is_discovered or before)
    if situation.is_resuming:  # another release may have stored the plans, with figures of its own
        nominal, plan = (assess(current.scenario, stored) for stored in (current.nominal, current.plan))
        current = replace(current, nominal=nominal, plan=plan)
    now = Conditions(
        observed.down | observed.lossy | desired.drained,
        observed.unreachable,
        frozenset(observed.dampened),
        observed.running,
        desired.recovery != "reactive",
    )
    requested = _requested(desired, before)
    scenario, waiting, misfits = locate_chains(desired, observed, current, is_early)
    if before:
        _validate_balancers(desired, before, observed)
        _validate(desired, before, scenario, waiting, current)
        for name in misfits.keys() - current.misfits.keys():
            raise InputError(f"chain {name}: {misfits[name]}")
    outdated = current.outdated or scenario.network != current.scenario.network
    allocation = replace(current, waiting=waiting, misfits=misfits, outdated=outdated)
    problems: list[str] = []
    if _needs_new_plan(allocation, scenario, not is_early, bool(requested)):
        allocation = _plan_afresh(replace(allocation, scenario=scenario), situation, now, problems)
        if before and before.function_edits != desired.function_edits:  # larger instances may find no room
            running = [name for name, chain in current.plan.chains.items() if chain.admitted]
            _refuse_unplaced(allocation, running, observed)
    else:
        allocation = _amend(allocation, scenario, now, situation.is_discovered)
        _refuse_unplaced(allocation, requested, observed)
    allocation = changes.restore(allocation, now)
    if before:
        _refuse_drains(current, allocation, desired.drained - before.drained, observed.down | before.drained)
    return Decision(_with_inheritance(current, allocation), tuple(problems))


def _requested(desired: Desired, before: Desired | None) -> list[str]:
    """The chains that a user has just added or changed, or given another number of copies."""
    now, earlier = desired.scenario, (before or desired).scenario
    return [
        name
        for name, chain in now.chains.items()
        if earlier.chains.get(name) != chain or _copies(earlier, chain) != _copies(now, chain)
    ]


def _copies(scenario: Scenario, chain: Chain) -> list[int | None]:
    return [scenario.functions[name].copies for name in chain.through if name in scenario.functions]


def _validate(
    desired: Desired, before: Desired, scenario: Scenario, waiting: Mapping[str, Chain], current: Allocation
) -> None:
    """Refuse a change for what is wrong with it, and not for a stored chain that did not fit already."""
    everything = replace(scenario, chains={**scenario.chains, **waiting})
    requested = _requested(desired, before)
    for name, chain in everything.chains.items():
        problem = desired.unknown_in(chain, scenario.network.nodes if name in requested else None)
        if problem and (name in requested or not before.unknown_in(chain, None)):
            raise InputError(f"chain {name}: {problem}")
    for chain in filter(None, map(waiting.get, requested)):
        # A host may yet turn up at an address. A name that nobody knows is more likely a mistake.
        named = any(
            not node and not is_range(text)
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


def _validate_balancers(desired: Desired, before: Desired, observed: NetworkState) -> None:
    """A new back end whose name nobody knows is more likely a mistake than a host that is yet to come."""
    for name, function in desired.function_edits.items():
        old = before.scenario.functions.get(name, Function(name))
        if function and function.offered and function != old:
            added = [backend for backend in function.backends if backend not in old.backends]
            if text := mistake(function, [host.station for host in observed.hosts], added):
                raise InputError(f"function {name}: {text}")


def _without_settings(function: Function) -> Function:
    """The function with only the fields that affect where it is placed."""
    return replace(
        function,
        address=None,
        backends=(),
        copies=None,  # `amend` adds and removes copies, and leaves the others running
        rules=(),
        policy="accept",
        signatures=(),
        rate=None,
        command=(),
        digests=(),
        stands_for=None,
    )


def _needs_new_plan(allocation: Allocation, scenario: Scenario, is_discovered: bool, requested: bool) -> bool:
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
        return allocation.outdated and is_discovered
    nothing_runs = not any(chain.admitted for chain in allocation.plan.chains.values())
    is_new = allocation.outdated or old.chains.keys() != scenario.chains.keys()
    return bool(scenario.chains) and nothing_runs and is_new and is_discovered and not requested


def _plan_afresh(
    allocation: Allocation, situation: Situation, now: Conditions, problems: list[str]
) -> Allocation:
    if situation.given:
        try:
            return changes.adopt(allocation, situation.given, now)
        except InputError as error:
            problems.append(f"BACKSTOP_PLAN: {error}; planning anew")
    if situation.solved and situation.solved[0] == allocation.scenario:
        return changes.adopt(allocation, situation.solved[1], now)
    return changes.adopt(allocation, solve(allocation.scenario), now)


def _amend(allocation: Allocation, scenario: Scenario, now: Conditions, is_discovered: bool) -> Allocation:
    def placing(of: Scenario) -> object:
        return of.network, {name: (placed_as(chain), _copies(of, chain)) for name, chain in of.chains.items()}

    if scenario.chains and placing(scenario) != placing(allocation.scenario):
        allocation = changes.amend(allocation, scenario, now)
    elif scenario.chains:
        allocation = replace(allocation, scenario=scenario)
    else:
        nothing = Allocation.empty(scenario).plan
        allocation = replace(
            allocation, scenario=scenario, nominal=nothing, plan=nothing, routes={}, provisional=frozenset()
        )
    if not (allocation.outdated and is_discovered):
        return allocation
    # New links or servers may protect a chain from more than the failure of its own two ends.
    machines = machines_of(scenario.network)
    exposed = [
        name
        for name, chain in allocation.nominal.chains.items()
        if chain.notes or not end_elements(scenario.chains[name], machines).issuperset(chain.unprotected)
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
    before = select(Routing(old.scenario, old.plan), Selection(old.routes), down)
    after = select(Routing(new.scenario, new.plan), Selection(new.routes), down | drains)
    if stuck := after.stranded - before.stranded:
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
