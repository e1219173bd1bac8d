"""Whatever the scenario, every strategy gives a plan that passes the checker and the verifier."""

import json
import random

import pytest

from controller.verifier.proof import compile_plan, verify
from placement.analysis.checker import check
from placement.model.plan_file import plan_from_json, plan_to_json
from placement.model.scenario import Appliance, Chain, Function, Match, Placement, Scenario
from placement.registry import BUILT_IN
from placement.solve import solve
from topologies.network import Link, Network, Node, Region

FUNCTIONS = ("fw", "nat", "tm")


def seldom(draw, usual, *others):
    return draw.choice(others) if draw.random() < 0.25 else usual


def network(draw):
    """Mostly a ring with chords; at times one switch, or in pieces, or with parallel links."""
    names = list("abcdef"[: seldom(draw, draw.randint(4, 5), 1, 2, 3, 6)])
    nodes = [
        Node(
            name,
            cpu=seldom(draw, 8, 0, 0, 2, 3.5, 32),
            availability=draw.choice([1, 0.99, 0.999, 0.9999]),
            switch_availability=seldom(draw, 1, 0.999),
            mttr=seldom(draw, None, 4),
            functions=seldom(draw, None, None, ("fw",), ("nat", "tm"), ()),
            max_instances=seldom(draw, None, 1, 3),
            resources=seldom(draw, {}, {"memory": 4}),
        )
        for name in names
    ]
    pairs = [pair for pair in zip(names, names[1:] + names[:1], strict=True) if draw.random() < 0.9]
    pairs += [draw.choices(names, k=2) for _ in range(draw.randint(0, 3))]
    links = [
        Link(a, b, seldom(draw, 1000, 10, 25), seldom(draw, 1, 0, 7.5), seldom(draw, 1, 0.99))
        for a, b in pairs
        if a != b
    ]
    struck = {link: draw.choice([0.5, 1]) for link in Network.of(nodes, links).links if draw.random() < 0.3}
    storm = Region("storm", draw.choice([0.001, 0.2]), struck, seldom(draw, {}, {names[-1]: 0.5}))
    return Network.of(nodes, links, seldom(draw, [], [storm]))


def scenario(seed, strategy):
    draw = random.Random(seed)
    net = network(draw)
    functions = {
        name: Function(
            name,
            kind="nat" if name == "nat" else "monitor",
            cpu=seldom(draw, 2, 0.5, 1, 4),
            availability=draw.choice([1, 0.9, 0.999]),
            mttr=seldom(draw, None, 0.5),
            delay=seldom(draw, 0, 2),
            max_chains=seldom(draw, 1, 2, 3),
            compression=seldom(draw, 1, 0.5, 1.5),
            service_rate=seldom(draw, None, 150, 1000),
            resources=seldom(draw, {}, {"memory": 3}),
            setup_cost=seldom(draw, 0, 5),
            fail_open=name == "tm" and seldom(draw, False, True),
        )
        for name in FUNCTIONS
    }
    chains = [
        Chain(
            f"chain{number}",
            *draw.choices(list(net.nodes), k=2),
            tuple(draw.choices(FUNCTIONS, k=seldom(draw, draw.randint(1, 2), 0, 3))),
            bandwidth=seldom(draw, 10, 0.064, 20, 600),
            max_delay=seldom(draw, None, 3, 6, 50),
            availability=draw.choice([None, None, 0.9, 0.99, 0.999, seldom(draw, 0.9999, 1)]),
            match=Match("udp", dst_port=5000 + number),
            priority=seldom(draw, 0, 10),
            ordered=seldom(draw, True, False),
            arrival_rate=seldom(draw, None, 100, 200),
            reduced_capacity=seldom(draw, False, True),
        )
        for number in range(seldom(draw, draw.randint(1, 3), 0, 1, 2, 4))
    ]
    cabled = [
        Appliance(f"box{n}", FUNCTIONS[n % 3], draw.choice(net.servers), (20 + 2 * n, 21 + 2 * n))
        for n in range(5 if net.servers and seed % 10 == 9 else 0)
    ]
    placement = Placement(strategy, draw.choice(["cpu", "bandwidth", "nodes", "load"]), 1, seed)
    return Scenario(
        net, functions, {item.name: item for item in chains}, placement, {item.name: item for item in cabled}
    )


def hold_to_the_contract(case):
    plan = solve(case)
    admitted = [chain for chain in plan.chains.values() if chain.admitted]
    assert check(case, plan) == []
    assert (plan.status == "infeasible") == bool(case.chains and not admitted), "status"
    assert not (plan.status == "optimal" and plan.gap), "optimal with a gap"
    used = {name for chain in admitted for stage in chain.stages for name in stage}
    assert used == set(plan.instances), "unused instances"
    assert all(chain.availability is None or 0 <= chain.availability <= 1 for chain in admitted), (
        "availability"
    )
    assert plan_from_json(json.loads(json.dumps(plan_to_json(plan), allow_nan=False))) == plan, "JSON"
    violations = [str(violation) for violation in verify(*compile_plan(case, plan)).violations]
    assert not violations, violations[0]
    return len(admitted)


@pytest.mark.parametrize("strategy", BUILT_IN)
def test_plans_for_random_scenarios_are_valid(strategy):
    admitted = 0
    for seed in range(12):
        print("seed", seed)
        admitted += hold_to_the_contract(scenario(seed, strategy))
    assert admitted >= 3, "refusing everything is valid, but proves nothing"
