from dataclasses import replace

import pytest

from backstop.benchmarks.placement.subchain import tight
from placement.model.scenario import Chain, Function, Placement, Scenario
from placement.solve import solve
from tests.support import diamond
from topologies.errors import InputError
from topologies.network import Link, Network, Node

pytestmark = pytest.mark.parametrize("strategy", ["subchain-ilp", "subchain-matching"])

THROUGH = ("nat", "fw", "tm", "fw", "nat")


def plan(scenario, strategy, **options):
    return solve(replace(scenario, placement=Placement(strategy, options=options)))


def service(max_delay, availability, link_delay=0, server=None, **chain):
    """The paper's setting, between two switches."""
    nodes = [Node("a"), Node("server", **{"cpu": 64, "availability": 0.999, **(server or {})}), Node("b")]
    return Scenario(
        Network.of(nodes, [Link("a", "server", delay=link_delay), Link("server", "b", delay=link_delay)]),
        {name: Function(name, cpu=4, availability=0.9, service_rate=200) for name in THROUGH},
        {"c": Chain("c", "a", "b", THROUGH, 1, max_delay, availability, **{"arrival_rate": 100, **chain})},
    )


@pytest.mark.parametrize(
    ("queue", "max_delay", "target", "copies", "cpu", "delay", "reliability"),
    [
        ("mm1", 500, 0.9, 15, 30, 150, 0.9304),
        ("mm1", 100, 0.99, 19, 38, 100, 0.9924),
        ("mm1", 70, 0.99, 15, 60, 50, 0.9940),
        ("mmm", 500, 0.9, 10, 20, 66.7, 0.9500),
        ("mmm", 100, 0.99, 15, 30, 86.8, 0.9940),
        ("mmm", 70, 0.99, 15, 30, 66.7, 0.9940),
    ],
)
def test_plans_match_table_6(strategy, queue, max_delay, target, copies, cpu, delay, reliability):
    found = plan(service(max_delay, target), strategy, queue=queue)
    chain = found.chains["c"]
    assert (sum(map(len, chain.stages)), len(found.instances), found.cost.cpu) == (copies, copies, cpu)
    assert (round(chain.delay_ms, 1), round(chain.model_availability, 4)) == (delay, reliability)


def test_the_plan_says_what_copies_do_not_give(strategy):
    chain = plan(service(100, 0.99), strategy).chains["c"]
    assert "a surviving copy carries only its share of the load: 1/3 of the capacity" in chain.notes
    assert "all copies are on one server, server, and die with it" in chain.notes
    assert "server:server" in chain.unprotected
    assert not any(failure.startswith("vnf:") for failure in chain.unprotected)


def test_link_delay_leaves_less_time_for_queueing(strategy):
    chain = plan(service(100, 0.99, link_delay=1), strategy, queue="mm1").chains["c"]
    assert (chain.delay_ms, chain.notes[0]) == (52, "sub-chains: 1 (M/M/1); backup copies: 10")


def test_without_rates_or_a_delay_bound_it_splits_until_the_target_is_met(strategy):
    chain = plan(service(None, 0.998, arrival_rate=None), strategy).chains["c"]
    assert [len(stage) for stage in chain.stages] == [4] * 5
    assert "its delay includes no queueing, because it has no arrival_rate" in chain.notes


@pytest.mark.parametrize(
    ("scenario", "reason"),
    [
        (service(100, 0.999), "the best possible is just under 0.999, on server"),
        (diamond(availability=0.999), "the best possible is 0.99, on north"),
        (service(40, 0.9), "the least possible delay is 50 ms, over its max_delay of 40 ms"),
        (service(None, 0.9, arrival_rate=200), "arrival_rate of 200 is not below nat's service_rate of 200"),
        (service(100, 0.99, server={"cpu": 29}), "they need 30 CPU, and it has 29"),
        (service(100, 0.99, server={"max_instances": 9}), "they need 15 instances, and it has 9"),
        (service(100, 0.99, server={"functions": ("fw",)}), "may run nat"),
    ],
)
def test_refusals_give_their_cause(strategy, scenario, reason):
    found = plan(scenario, strategy)
    (chain,) = found.chains.values()
    assert found.status == "infeasible"
    assert reason in chain.reason


def several(count, **chain):
    scenario = diamond(**chain)
    return replace(
        scenario, chains={f"c{n}": replace(scenario.chains["web"], name=f"c{n}") for n in range(count)}
    )


def test_when_servers_are_full_the_higher_priority_is_admitted(strategy):
    scenario = several(3, through=("fw",) * 5)
    scenario.chains["c2"] = replace(scenario.chains["c2"], priority=1)
    chains = plan(scenario, strategy).chains
    assert chains["c2"].admitted
    assert [chain.reason for chain in chains.values() if not chain.admitted] == [
        "no server that suits it has room left beside the other chains (it needs 10 CPU)"
    ]


def test_a_full_link_sends_a_chain_elsewhere_and_the_plan_is_not_called_optimal(strategy):
    found = plan(several(3, bandwidth=600), strategy)
    assert [chain.admitted for chain in found.chains.values()] == [True, True, False]
    assert "bandwidth" in found.chains["c2"].reason
    assert (found.status, found.cost.nodes) == ("feasible", 2)


def test_out_of_time_the_plan_is_the_matchings_with_a_gap(strategy):
    scenario = tight(60, 128, seed=0)
    found = solve(replace(scenario, placement=Placement(strategy, time_limit=0)))
    assert found.status == "feasible"
    assert 0 < sum(chain.admitted for chain in found.chains.values()) < 60
    assert found.gap > 0 if strategy == "subchain-ilp" else found.gap is None


def test_options(strategy):
    sizes = (15, 10, 5, 20, 30)
    scenario = Scenario(
        Network.of([Node(name, 48) for name in "xyz"], [Link("x", "y"), Link("y", "z")]),
        {f"f{size}": Function(f"f{size}", cpu=size) for size in sizes},
        {f"s{size}": Chain(f"s{size}", "x", "z", (f"f{size}",)) for size in sizes},
    )
    assert plan(scenario, strategy).cost.nodes == 2
    assert plan(scenario, strategy, matching="mdm").cost.nodes == (2 if strategy == "subchain-ilp" else 3)
    with pytest.raises(InputError, match=r"placement\.queue"):
        plan(scenario, strategy, queue="mm2")
