"""No strategy's plan sends an instance more than it serves."""

from collections import Counter
from dataclasses import replace

import networkx as nx
import pytest

from backstop import make_scenario, replan, solve
from placement.analysis.checker import check
from placement.registry import BUILT_IN


def ring(rates, cpu=16, max_chains=4, **placement):
    chains = {
        f"c{number}": {"from": 0, "to": 2, "through": ["fw"], "arrival_rate": rate}
        for number, rate in enumerate(rates)
    }
    functions = {"fw": {"service_rate": 200, "max_chains": max_chains, "availability": 0.999}}
    return make_scenario(nx.cycle_graph(4), chains, functions, {"node_defaults": {"cpu": cpu}}, **placement)


def arrivals(scenario, plan):
    found = Counter()
    for name, placed in plan.chains.items():
        for instance in {instance for route in placed.routes for instance in route.instances}:
            found[instance] += scenario.chains[name].arrival_rate
    return found


@pytest.mark.parametrize("strategy", BUILT_IN)
def test_a_chain_that_is_too_busy_is_refused_and_the_others_share_only_what_fits(strategy):
    scenario = ring([5000, 150, 120, 30], strategy=strategy, time_limit=1)
    plan = solve(scenario)
    assert [plan.chains[name].admitted for name in scenario.chains] == [False, True, True, True]
    assert "arrival_rate of 5000 is not below fw's service_rate of 200" in plan.chains["c0"].reason
    assert plan.status == "feasible"
    assert max(arrivals(scenario, plan).values()) < 200
    assert solve(ring([5000], strategy=strategy, time_limit=1)).status == "infeasible"


def test_auto_looks_for_room_on_other_servers_and_still_shares():
    scenario = ring([150, 150, 150, 150, 10], cpu=1, survive_single_failures=False)
    plan = solve(scenario)
    assert sorted(arrivals(scenario, plan).values()) == [150, 150, 150, 160]


def test_a_chain_is_refused_where_no_further_instance_has_room():
    scenario = ring([150, 150], cpu=1, strategy="unprotected", time_limit=1)
    chains = {**scenario.chains, "c1": replace(scenario.chains["c1"], priority=1)}
    plan = solve(replace(scenario, chains=chains))
    assert plan.chains["c1"].admitted
    assert "it would overload fw" in plan.chains["c0"].reason


def test_a_shared_standby_counts_only_the_chains_that_it_serves_at_once():
    plan = solve(ring([150, 150], cpu=1, max_chains=1, share_standbys=True))
    assert all(len(chain.routes) > 1 for chain in plan.chains.values())
    assert any(instance.shared for instance in plan.instances.values())


def test_the_checker_names_an_overloaded_instance():
    plan = solve(ring([10, 10]))
    assert check(ring([100, 99]), plan) == []
    assert "gets 250 arrivals a second" in check(ring([100, 150]), plan)[0]


def test_replan_keeps_to_service_rates():
    plan = solve(ring([150]))
    scenario = ring([150, 100, 20, 5000])
    grown = replan(scenario, plan, [])
    assert check(scenario, grown) == []
    assert grown.chains["c0"].routes == plan.chains["c0"].routes
    assert [chain.admitted for chain in grown.chains.values()] == [True, True, True, False]
    assert "service_rate" in grown.chains["c3"].reason
    busier = ring([150, 190, 90, 5000])
    assert check(busier, replan(busier, grown, [])) == []


def test_replan_refuses_a_busy_chain_without_searching_every_layout():
    scenario = ring([5000])
    chain = replace(scenario.chains["c0"], through=("fw",) * 3)
    plan = replan(replace(scenario, chains={"c0": chain}), solve(ring([])), [])
    assert "service_rate" in plan.chains["c0"].reason


def test_a_hitless_chain_is_kept_from_overload_too():
    scenario = ring([150, 150], strategy="end-to-end", time_limit=1)
    hitless = replace(scenario.chains["c1"], protection="hitless")
    plan = solve(replace(scenario, chains={**scenario.chains, "c1": hitless}))
    assert list(arrivals(scenario, plan).values()) == [150] * 4
    twice = replace(hitless, through=("fw", "fw"), arrival_rate=10)
    assert "one instance twice" in solve(replace(scenario, chains={"c1": twice})).chains["c1"].reason
