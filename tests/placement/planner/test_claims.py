"""A plan says which strategy placed each chain, and where its protection is weak."""

from dataclasses import replace

import networkx as nx
import pytest

from backstop import make_scenario, plan_to_json, replan, solve
from placement.analysis.assess import assess

WEB = {"from": 0, "to": 2, "through": ["fw"]}


def ring(*chains, **placement):
    return make_scenario(nx.cycle_graph(4), dict.fromkeys(chains, WEB), **placement)


def test_each_chain_credits_the_strategy_that_placed_it():
    plan = solve(ring("old", strategy="dedicated"))
    scenario = ring("old", "new", strategy="dedicated")
    grown = replan(scenario, plan, ["new"])
    document = plan_to_json(grown)
    assert document["strategy"] == "dedicated+auto"
    assert [chain["strategy"] for chain in document["chains"].values()] == ["dedicated", "auto"]
    assert replan(ring("old", strategy="dedicated"), grown, []).strategy == "dedicated"
    primary = plan.chains["old"].routes[0].instances[0]
    assert replan(scenario, grown, ["old"], down={f"instance:{primary}"}).strategy == "auto"


@pytest.mark.parametrize(("servers", "count"), [([1], 1), ([1, 3], 0)])
def test_a_standby_on_its_primarys_server_is_noted_once(servers, count):
    graph = nx.cycle_graph(4)
    graph.add_nodes_from(servers, cpu=4)
    scenario = make_scenario(graph, {"web": WEB})
    plan = assess(scenario, solve(scenario))
    assert len(plan.chains["web"].stages[0]) == 2
    note = "a standby shares its primary's server: if 1 fails, no instance of fw is left"
    assert plan.chains["web"].notes == (note,) * count
    alone = replace(plan.chains["web"], routes=plan.chains["web"].routes[:1])
    assert assess(scenario, replace(plan, chains={"web": alone})).chains["web"].notes == ()
