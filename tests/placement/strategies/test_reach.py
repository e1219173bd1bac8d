"""REACH: its ILP against trying everything, its loop, and what it deploys."""

import math
import random
import re
from collections import Counter
from dataclasses import replace
from itertools import pairwise, permutations, product

import pytest

from backstop.studies.reproductions.qu.cases import small_network
from controller.verifier.proof import compile_plan, verify
from placement.model.routing import Routing
from placement.solvers.budget import Budget
from placement.strategies.reach.exact import Exact
from placement.strategies.reach.program import Program
from placement.strategies.reach.series import Service, Shape
from tests.placement.strategies.small_cases import (
    changed,
    costs_of,
    delay_of,
    fan,
    planned,
    simple_paths,
    small_scenario,
)

both = pytest.mark.parametrize("strategy", ["reach-ilp", "reach-greedy"])


def series_routes(scenario, chain, shape):
    """Every (requests, load) of a route through all the replicas, whose every combination is in time."""
    network, functions = scenario.network, [scenario.functions[name] for name in chain.through]
    limit = (chain.max_delay or math.inf) - sum(function.delay for function in functions)
    stages = [*(stage for stage, count in enumerate(shape.counts) for _ in range(count)), len(functions)]
    rates = [chain.bandwidth * math.prod(f.compression for f in functions[:stage]) for stage in stages]

    def ways(hosts):
        return [list(simple_paths(network, *hop)) for hop in pairwise((chain.source, *hosts, chain.target))]

    def deployable(hosts):
        delay = 0
        for stage, paths in enumerate(ways(hosts)):
            rate = rates[stages.index(stage)]
            wide = [path for path in paths if all(network.links[step[0]].bandwidth >= rate for step in path)]
            if not wide:
                return False
            delay += min(delay_of(network, path) for path in wide)
        return delay <= limit

    able = [[node for node in network.nodes if scenario.may_run(node, name)] for name in chain.through]
    for replicas in product(*map(permutations, able, shape.counts)):
        hosts = [node for nodes in replicas for node in nodes]
        stays = len(set(hosts)) < len(hosts) or hosts[:1] == [chain.source] or hosts[-1:] == [chain.target]
        if (shape.apart and stays) or not all(map(deployable, product(*replicas))):
            continue
        for legs in product(*ways(hosts)):
            if len(hosts) > len(functions) or sum(delay_of(network, steps) for steps in legs) <= limit:
                load = Counter()
                for steps, rate in zip(legs, rates, strict=True):
                    load.update({(link, node): rate for link, node, _ in steps})
                yield [(node, chain.through[stage]) for node, stage in zip(hosts, stages, strict=False)], load


def least_bandwidth(scenario, shapes):
    one, two = (
        sorted(series_routes(scenario, service.chain, shape), key=lambda way: way[1].total())
        for service, shape in shapes.items()
    )
    best = math.inf
    for requests, load in (way for way in one if costs_of(scenario, *way)):
        for more, extra in two:
            if load.total() + extra.total() >= best:
                break
            if costs_of(scenario, requests + more, load + extra):
                best = load.total() + extra.total()
    return best


@pytest.mark.parametrize("seed", range(25))
def test_each_step_of_the_ilp_is_that_of_brute_force(seed):
    scenario, rng = small_scenario(seed), random.Random(seed)
    if seed % 2:
        scenario = changed(scenario, links={"bandwidth": 20})
    shapes = {}
    for chain in scenario.chains.values():
        counts = [rng.randint(1, 2), 1][: len(chain.through)]
        shapes[Service(scenario, chain)] = Shape(tuple(rng.sample(counts, len(counts))), rng.random() < 0.7)
    least = least_bandwidth(scenario, shapes)
    if not all(hosts for service in shapes for hosts in service.hosts):
        assert least == math.inf
        return
    budget = Budget.of(250)
    exact = Exact(scenario, budget)
    for placed in (Program(scenario, shapes, budget).solve(budget, None, 0).placed, exact(shapes)):
        found = (
            sum(s.bandwidth(each) if each else math.inf for s, each in placed.items()) if placed else math.inf
        )
        assert found == pytest.approx(least)
    assert exact.bound == pytest.approx(least)


@both
@pytest.mark.parametrize(("target", "replicas"), [(None, 1), (0.9, 1), (0.99, 2), (0.991, 3), (0.9999, 4)])
def test_replicas_are_added_until_the_target_is_met(strategy, target, replicas):
    plan = planned(with_target(fan(5), target), strategy)
    web = plan.chains["web"]
    assert len(web.stages[0]) == replicas
    assert web.model_availability == pytest.approx(1 - 0.1**replicas) == web.availability
    assert plan.cost.bandwidth == 20 * replicas  # a real route to each replica is charged
    assert (plan.status == "optimal") == (strategy == "reach-ilp" and replicas == 1)


def with_target(scenario, target, **chain):
    return changed(scenario, chains={"web": {"availability": target, **chain}})


@both
def test_the_weakest_function_gets_the_replica(strategy):
    scenario = with_target(fan(4, ("fw", "tm"), availability=1.0), 0.98)
    functions = {"fw": replace(scenario.functions["fw"], availability=0.999)}
    functions["tm"] = replace(scenario.functions["tm"], availability=0.9)
    plan = planned(replace(scenario, functions=functions), strategy)
    assert [len(stage) for stage in plan.chains["web"].stages] == [1, 2]
    assert plan.cost.nodes == 3


@both
def test_functions_share_servers_only_when_there_are_too_few(strategy):
    web = planned(with_target(fan(2, ("fw", "tm")), 0.98), strategy).chains["web"]
    assert [len(stage) for stage in web.stages] == [2, 2]
    assert "share a server" in web.notes[0]
    assert web.unprotected == ("switch:east", "switch:west")


@both
@pytest.mark.parametrize(
    ("scenario", "reason"),
    [
        (with_target(fan(3), 0.9999), "every server that it can use, is 0.999"),
        (with_target(fan(20), 1.0), "out of reach"),
        (with_target(fan(3), 0.999, max_delay=4), "every server that it can use, is 0.99"),
        (with_target(fan(3, ("fw", "tm"), cpu=1), 0.95), "free CPU and bandwidth is 0.891"),
        (with_target(fan(3), 0.9, max_delay=1), "least possible delay is 2 ms"),
    ],
)
def test_an_unreachable_target_is_refused_with_the_best_figure(strategy, scenario, reason):
    plan = planned(scenario, strategy)
    assert plan.status == "infeasible"
    assert re.search(rf"{reason}(?!\d)", plan.chains["web"].reason)


@both
def test_a_chain_leaves_its_source_first_unless_the_only_server_is_there(strategy):
    for ways, node in ((2, "s2"), (1, "s1")):
        plan = planned(changed(fan(ways), chains={"web": {"source": "s1"}}), strategy)
        assert plan.instances["fw-1"].node == node


@both
def test_the_chain_of_lower_priority_goes_without(strategy):
    chains = {"low": {"availability": 0.99}, "high": {"availability": 0.99, "priority": 1}}
    plan = planned(changed(fan(2, cpu=1), chains=chains), strategy)
    assert plan.chains["high"].admitted
    assert "CPU" in plan.chains["low"].reason


def test_the_ilp_places_a_chain_that_greedy_choice_shuts_out():
    scenario = changed(fan(2, cpu=1), chains={"easy": {}, "urgent": {"max_delay": 2}})
    assert not planned(scenario, "reach-greedy").chains["urgent"].admitted
    assert all(chain.admitted for chain in planned(scenario, "reach-ilp").chains.values())
    assert "may exist" in planned(scenario, "reach-ilp", time_limit=1e-9).chains["urgent"].reason


def test_with_no_time_the_ilp_gives_the_greedy_plan_and_a_gap():
    plan = planned(with_target(fan(4), 0.99), "reach-ilp", time_limit=1e-9)
    assert (plan.status, plan.chains["web"].admitted) == ("feasible", True)
    assert 0 < plan.gap <= 1


@both
def test_the_sixteen_node_case_deploys_every_combination(strategy):
    scenario = small_network()
    plan = planned(scenario, strategy)
    for chain in plan.chains.values():
        assert len(chain.routes) == math.prod(map(len, chain.stages))
        assert chain.availability == pytest.approx(chain.model_availability) and chain.availability >= 0.99
    fatal = [element for elements in Routing(scenario, plan).fatal.values() for element in elements]
    assert not [element for element in fatal if element.startswith(("server", "instance"))]
    assert verify(*compile_plan(scenario, plan)).violations == []


def test_when_combinations_are_too_many_every_replica_keeps_a_route():
    scenario = with_target(fan(4, tuple("abcdef")), 0.999)
    plan = planned(scenario, "reach-greedy")
    web = plan.chains["web"]
    assert (len(web.routes), [len(stage) for stage in web.stages]) == (256, [4] * 6)
    assert "256 of 4096" in web.notes[-1]
    assert web.unprotected == ("switch:east", "switch:west")
