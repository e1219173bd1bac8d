"""Changing a few chains of a plan."""

import random
from dataclasses import replace

import pytest

from backstop.benchmarks.planner.scenarios import on_network
from placement.analysis.assess import assess
from placement.analysis.checker import check
from placement.model.routing import Routing
from placement.model.scenario import Chain, Function, Placement, Scenario
from placement.planner.incremental import replan
from placement.solve import solve
from tests.placement.planner.cases import awkward, first_plan, placed_by, with_chain
from tests.support import diamond
from topologies.network import Link, Network, Node


def replanned(scenario, plan, chains, **conditions):
    """`replan`, held to what it always promises."""
    after = replan(scenario, plan, chains, **conditions)
    assert check(scenario, after) == []
    afresh = assess(scenario, after)
    assert after.chains == afresh.chains
    assert vars(after.cost) == pytest.approx(vars(afresh.cost))
    return after


def only(scenario, names):
    return replace(scenario, chains={name: scenario.chains[name] for name in names})


@pytest.mark.parametrize("strategy", ["auto", "end-to-end", "dedicated", "shared-genetic", "reach-greedy"])
def test_adding_and_removing_a_chain_leaves_the_others_where_they_are(strategy):
    every = placed_by(on_network("nsfnet", 4, 2), strategy)
    fewer = only(every, ["c0", "c1", "c2"])
    before = solve(fewer)
    added = replanned(every, before, ["c3"])
    assert added.chains["c3"].availability >= every.chains["c3"].availability
    assert {name: added.chains[name] for name in fewer.chains} == before.chains
    assert before.instances.items() <= added.instances.items()
    removed = replanned(fewer, added, [])
    assert (removed.chains, removed.instances) == (before.chains, before.instances)


def test_a_new_chain_that_misses_its_target_is_refused():
    scenario = diamond()
    before = solve(scenario)
    new = replace(scenario.chains["web"], name="new", availability=0.999999)
    after = replanned(replace(scenario, chains={**scenario.chains, "new": new}), before, ["new"])
    assert "0.999999 is out of reach" in after.chains["new"].reason
    assert after.instances == before.instances


def test_after_a_failure_the_active_route_stays_and_gets_a_new_backup():
    scenario = on_network("nsfnet", 3, 2)
    before = first_plan(scenario)
    dead, *_ = before.chains["c0"].routes[0].instances
    server = f"server:{before.instances[dead].node}"
    carrying = before.chains["c0"].routes[Routing(scenario, before).moves({server})["c0"]]
    names = {f"{function}-{number}" for function in scenario.functions for number in range(12)}
    after = replanned(
        scenario, before, ["c0"], down={server}, active={"c0": carrying}, keep={dead}, avoid=names
    )
    assert after.chains["c0"].routes[0] == carrying
    assert len(after.chains["c0"].unprotected) == 2
    assert all(server not in needs.elements for _, needs in Routing(scenario, after).options["c0"])
    assert after.instances[dead] == before.instances[dead]
    assert (new := after.instances.keys() - before.instances.keys()) and new.isdisjoint(names)


def test_live_instances_are_kept_when_only_links_have_failed():
    scenario = on_network("nsfnet", 1, 2)
    before = first_plan(scenario)
    down = {
        f"link:{next(link for leg in route.legs for link in leg.links)}"
        for route in before.chains["c0"].routes
    }
    after = replanned(scenario, before, ["c0"], down=down)
    assert all(needs.met(down) for _, needs in Routing(scenario, after).options["c0"])
    assert set(after.chains["c0"].routes[0].instances) <= before.instances.keys()


def test_a_running_chain_gets_what_protection_there_is():
    scenario = diamond(availability=0.999)
    after = replanned(scenario, solve(scenario), ["web"], down={"server:north"})
    web = after.chains["web"]
    assert {instance.node for instance in after.instances.values()} == {"south"}
    assert not any(spec.startswith("vnf:") for spec in web.unprotected)
    assert web.notes[0] == "below its target: the best to be had now is 0.9899"


def test_a_stranded_chain_gets_a_route_before_another_gets_a_standby():
    nodes = [Node("hub"), *(Node(name, 1) for name in "abcd")]
    scenario = Scenario(
        Network.of(nodes, [Link("hub", name) for name in "abcd"]),
        {"f": Function("f")},
        {
            name: Chain(name, "hub", "hub", ("f",), priority=rank)
            for rank, name in enumerate(("bronze", "gold"))
        },
        Placement(options={"share_standbys": True}),
    )
    before = solve(scenario)
    primaries = {chain.routes[0].instances[0] for chain in before.chains.values()}
    down, active = {f"instance:{name}" for name in primaries}, {"gold": before.chains["gold"].routes[1]}
    after = replanned(scenario, before, scenario.chains, down=down, active=active, keep=primaries)
    assert (before.cost.cpu, after.cost.cpu) == (3, 4)
    assert Routing(scenario, after).moves(down) == {}


def test_a_chain_with_no_live_way_keeps_its_routes():
    before = solve(diamond())
    after = replanned(diamond(), before, ["web"], down={"server:north", "switch:south"})
    assert (after.chains["web"].routes, after.instances) == (before.chains["web"].routes, before.instances)
    assert "no live route" in after.chains["web"].notes[0]


def test_a_kept_instance_is_used_again_after_its_repair():
    scenario = diamond()
    home = solve(scenario)
    away = replanned(scenario, home, ["web"], down={"server:north"}, keep=set(home.instances))
    back = replanned(scenario, away, ["web"], keep=set(home.instances))
    assert back.instances == home.instances
    assert back.chains["web"].unprotected == home.chains["web"].unprotected


@pytest.mark.parametrize(
    "change", [{"through": ("tm",)}, {"target": "north"}, {"max_delay": 1}, {"bandwidth": 2000}]
)
def test_a_chain_that_no_longer_fits_its_routes_is_placed_as_a_new_one(change):
    scenario = with_chain(diamond(), "web", **change)
    after = replanned(scenario, solve(diamond()), [])
    assert after.chains["web"].admitted == solve(scenario).chains["web"].admitted


def test_options_of_a_users_strategy_are_no_obstacle():
    assert replanned(placed_by(diamond(), colour="red"), solve(diamond()), ["web"]).chains["web"].admitted


@pytest.mark.parametrize("strategy", ["auto", "shared-genetic", "subchain-matching"])
def test_failure_after_failure_on_awkward_scenarios(strategy):
    for seed in range(100, 130):
        scenario, chance, down = awkward(seed), random.Random(seed), set()
        home = plan = first_plan(scenario) if strategy == "auto" else solve(placed_by(scenario, strategy))
        for _ in range(2):
            routing = Routing(scenario, plan)
            down.update(chance.sample(sorted(routing.on_primary), min(1, len(routing.on_primary))))
            moves = routing.moves(down)
            whole = {n: r for n, r in moves.items() if r is not None and routing.options[n][r][1].met(down)}
            active = {name: plan.chains[name].routes[route] for name, route in whole.items()}
            keep = set(home.instances) if seed % 2 else set()
            after = replanned(scenario, plan, moves, down=down, active=active, keep=keep)
            assert keep <= after.instances.keys()
            for name, chain in after.chains.items():
                assert chain.admitted == plan.chains[name].admitted, seed
                if name in active:
                    assert chain.routes[0] == active[name], seed
                elif name not in moves:
                    assert chain.routes == plan.chains[name].routes, seed
            plan = after


def without(scenario, gone):
    """The scenario on a network that has lost a node or a link."""
    network = scenario.network
    links = [link for name, link in network.links.items() if gone not in (name, link.a, link.b)]
    return replace(scenario, network=Network.of([n for n in network.nodes.values() if n.name != gone], links))


@pytest.mark.parametrize("options", [{}, {"share_standbys": True, "share_bandwidth": True}])
def test_chains_that_name_a_vanished_link_or_node_are_placed_anew(options):
    scenario = placed_by(on_network("nsfnet", 3, 2), **options)
    before = first_plan(scenario)
    for gone in [*scenario.network.nodes, *scenario.network.links]:
        after = replanned(without(scenario, gone), before, [], keep=set(before.instances))
        for name, chain in scenario.chains.items():
            routes = before.chains[name].routes
            if gone in (chain.source, chain.target):
                assert after.chains[name].reason == f"its end switch {gone} is not in the network"
            elif any(gone in leg.nodes + leg.links for route in routes for leg in route.legs):
                assert after.chains[name].availability >= chain.availability, gone
            else:
                assert after.chains[name].routes == routes


def test_a_chain_keeps_its_instances_when_a_link_vanishes():
    scenario = on_network("nsfnet", 1, 2)
    before = first_plan(scenario)
    link = next(link for leg in before.chains["c0"].routes[0].legs for link in leg.links)
    after = replanned(without(scenario, link), before, [])
    assert set(after.chains["c0"].routes[0].instances) <= before.instances.keys()


def test_a_network_may_grow_from_nothing():
    whole = diamond()
    nothing = replace(whole, network=Network.of([], []))
    plan = replanned(nothing, solve(replace(nothing, chains={})), ["web"])
    assert not plan.chains["web"].admitted
    plan = replanned(without(whole, "north"), plan, ["web"])
    assert "server:south" in plan.chains["web"].unprotected
    assert len(replanned(whole, plan, ["web"]).chains["web"].unprotected) == 2
