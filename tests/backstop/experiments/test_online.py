"""Runs against results that are known without them: queueing theory, closed forms and the plan checker."""

import math
from collections import Counter
from dataclasses import replace
from itertools import islice

import pytest

from backstop.studies.experiments.deployment import Deployment
from backstop.studies.experiments.online import Result, Run, Simulation, moment_of, play
from backstop.studies.experiments.placers import placer_for
from backstop.studies.experiments.summary import run_row, summarise
from backstop.studies.experiments.workload import Mix, Service, arrivals
from placement.analysis.availability.odds import Odds
from placement.analysis.checker import check
from placement.analysis.simulation import Failures, network_faults
from placement.model.routing import Routing
from placement.model.scenario import Chain, Function, Placement, Scenario
from placement.scenario_file import parse_scenario
from tests.support import diamond
from topologies import load_topology
from topologies.network import Link, Network, Node, Region


def service(name="web", through=("fw",), bandwidth=(10, 10), share=1, **chain):
    return Service(Chain(name, "", "", through, **chain), bandwidth, share)


def run_on(network, functions, mix, strategy="auto", options=None, seed=1, **workload):
    placement = Placement(strategy, seed=seed, time_limit=30, options=options or {})
    scenario = Scenario(network, {function.name: function for function in functions}, {}, placement)
    settings = {"load": 4, "target": None, "arrivals": 100, "warm_up": 12, "lifetime": 100, **workload}
    return Run(1, "test", scenario, mix, **settings)


def line(cpu, bandwidth=1000, **server):
    nodes = [Node("west"), Node("middle", cpu, **server), Node("east")]
    return Network.of(nodes, [Link("west", "middle", bandwidth), Link("middle", "east", bandwidth)])


NO_STANDBYS = {"survive_single_failures": False}
EASTWARD = Mix([service()], (), {("west", "east"): 1})


def erlang_b(load, places):
    return load**places / math.factorial(places) / sum(load**n / math.factorial(n) for n in range(places + 1))


def test_the_workload_follows_its_shares_demands_and_rates():
    services = [service("a", share=3, bandwidth=(10, 20)), service("b")]
    demands = {("x", "y"): 9, ("y", "z"): 1, ("x", "x"): 50, ("x", "elsewhere"): 50, ("z", "x"): 0}
    mix = Mix.between(services, "xyz", demands)
    drawn = list(islice(arrivals(mix, load=5, lifetime=20, seed=1), 4000))
    rates = [arrival.chain.bandwidth for arrival in drawn if arrival.chain.name.startswith("a-")]
    assert len(rates) == pytest.approx(3000, rel=0.03)
    assert 10 <= min(rates) < 10.1 and 19.9 < max(rates) <= 20
    ends = Counter(arrival.chain.source + arrival.chain.target for arrival in drawn)
    assert ends == pytest.approx({"xy": 3600, "yz": 400}, abs=60)
    assert drawn[-1].start == pytest.approx(4000 * 20 / 5, rel=0.05)
    assert sum(arrival.end - arrival.start for arrival in drawn) == pytest.approx(4000 * 20, rel=0.05)
    assert [arrival.chain for arrival in drawn[:50]] == list(islice(mix.chains(1), 50))
    assert list(islice(mix.chains(1), 50)) != list(islice(mix.chains(2), 50))


@pytest.mark.parametrize("network", [line(cpu=8), line(cpu=100, bandwidth=40)], ids=["cpu", "bandwidth"])
def test_four_places_refuse_as_many_as_erlangs_formula_says(network):
    result = play(run_on(network, [Function("fw", cpu=2)], EASTWARD, options=NO_STANDBYS, arrivals=2000))
    accepted = 1 - erlang_b(4, 4)
    assert result.acceptance == pytest.approx(accepted, abs=0.03)
    running = 4 * accepted
    assert result.cpu_utilisation == pytest.approx(running * 2 / network.nodes["middle"].cpu, rel=0.05)
    rate = network.links["west,middle"].bandwidth
    assert result.bandwidth_utilisation == pytest.approx(running * 10 / rate / 2, rel=0.05)
    assert result.revenue_over_cost == pytest.approx(1)  # each virtual link takes one real link


def test_another_strategy_can_fill_each_direction_of_a_link():
    both_ways = Mix([service()], ("west", "east"))
    runs = [
        run_on(line(100, 20), [Function("fw")], both_ways, name, arrivals=60)
        for name in ("auto", "unprotected")
    ]
    ours, theirs = map(play, runs)
    assert theirs.error is None and theirs.accepted == ours.accepted < 50


def test_availability_achieved_is_the_closed_form_of_two_parallel_servers():
    nodes = [Node("west"), Node("north", 99, 0.9), Node("south", 99, 0.9), Node("east")]
    network = Network.of(nodes, list(diamond().network.links.values()))
    run = run_on(network, [Function("fw", availability=0.9)], EASTWARD, load=2, arrivals=1, lifetime=1e9)
    scenario, failures = run.scenario, Failures(network_faults(network), 1)
    deployment, chain = Deployment(scenario), next(EASTWARD.chains(1))
    placed = placer_for(scenario).admit(chain, set())
    for name in deployment.add(chain, placed):
        failures.start_instance(name, scenario.functions["fw"], 0)
    deployment.reroute(failures.down, failures.down)
    now = lost = 0
    while now < 100_000:
        lost += (failures.next_change - now) * len(deployment.stranded)
        now = failures.next_change
        deployment.reroute(failures.down, failures.step())
    assert 1 - placed.plan.availability == pytest.approx(0.19**2)
    assert lost / now == pytest.approx(0.19**2, rel=0.08)


def test_a_run_achieves_what_was_computed_disasters_included():
    network = replace(
        line(99, availability=0.95), regions={"flood": Region("flood", 0.1, {"west,middle": 0.5})}
    )
    run = run_on(
        network,
        [Function("fw", availability=0.98)],
        EASTWARD,
        options=NO_STANDBYS,
        lifetime=3000,
        arrivals=150,
    )
    result = play(run)
    assert result.computed_availability == pytest.approx(0.95 * 0.98 * 0.95)
    assert result.availability == pytest.approx(result.computed_availability, abs=0.012)
    assert result.acceptance < 1  # nothing is placed on what is down
    calm = play(replace(run, failures=False, arrivals=20))
    assert (calm.availability, calm.outages, calm.acceptance) == (None, 0, 1)


def crowded(strategy, **options):
    network = load_topology(
        "nsfnet",
        node_defaults={"cpu": 2.5, "availability": 0.97, "resources": {"memory": 3}},
        link_defaults={"bandwidth": 100, "availability": 0.99},
    )
    functions = [Function("fw", availability=0.98, resources={"memory": 1}), Function("nat", compression=0.5)]
    mix = Mix([service(through=("nat", "fw"), bandwidth=(5, 40), availability=0.9)], list(network.nodes))
    return run_on(network, functions, mix, strategy, options, load=25, arrivals=50, warm_up=0, lifetime=30)


@pytest.mark.parametrize(
    "run",
    [
        crowded("auto"),
        crowded("auto", share_standbys=True),
        crowded("auto", share_bandwidth=True),
        crowded("reach-greedy"),
    ],
    ids=["auto", "shared standbys", "shared bandwidth", "another"],
)
def test_every_moment_is_a_valid_plan_and_keeps_its_promises(run):
    simulation, sizes = Simulation(run), []
    arrive = simulation._arrive

    def arrive_and_check(arrival):
        arrive(arrival)
        scenario, plan = simulation.deployment.state()
        shared = "share_bandwidth" in scenario.placement.options
        assert check(scenario, replace(plan, shared_bandwidth=shared)) == []
        sizes.append(len(plan.chains))

    simulation._arrive = arrive_and_check
    simulation.play()
    assert max(sizes) > 6 and 0 < simulation.result().acceptance < 1
    moment = simulation.moment()
    assert simulation._usage == pytest.approx((moment.plan.cost.cpu, moment.plan.cost.bandwidth))
    if run.scenario.placement.strategy == "auto":
        assert all(chain.availability >= 0.9 for chain in moment.plan.chains.values())


def test_chains_contend_for_shared_standbys_as_in_the_whole_plan():
    run = crowded("auto", share_standbys=True)
    simulation = Simulation(replace(run, failures=False))
    simulation.play()
    deployment = simulation.deployment
    scenario, plan = deployment.state()
    routing, failures = Routing(scenario, plan), Failures(network_faults(scenario.network), 3)
    for name in plan.instances:
        failures.start_instance(name, Function("fragile", availability=0.8), 0)
    moves, crowded_out = {}, 0
    for _ in range(500):
        changed, down = failures.step(), failures.down
        deployment.reroute(down, [*changed, *down])
        broken = {name: route for name, route in moves.items() if not routing.options[name][0][1].met(down)}
        moves = routing.moves(down, broken)
        assert deployment.stranded == {name for name, route in moves.items() if route is None}
        crowded_out += any(
            needs.met(down) for name in deployment.stranded for _, needs in routing.options[name]
        )
    assert crowded_out


def test_a_moment_is_the_same_each_time_and_lies_within_the_run():
    run = replace(crowded("auto"), arrivals=15)
    first, again = moment_of(8, run), moment_of(8, run)
    assert first == again and first[0] == 8
    came = islice(arrivals(run.mix, run.load, run.lifetime, 1), 15)
    present = {arrival.chain.name for arrival in came if arrival.start <= 8 < arrival.end}
    assert set() < first[1].plan.chains.keys() <= present


def test_intervals_are_students_and_no_outage_does_not_mean_certainty():
    run = run_on(line(8), [Function("fw")], EASTWARD)
    quiet = {"availability": 1.0, "chain_hours": 1000, "longest_repair_hours": 4}
    results = [Result(acceptance=share, **quiet) for share in (0.5, 0.6, 0.7)] + [Result(error="broken")]
    [row] = summarise([run_row(run, result) for result in results])
    assert (row["seeds"], row["error"], row["revenue_over_cost"]) == (3, "broken", None)
    spread = 4.302653 * 0.1 / math.sqrt(3)
    assert (row["acceptance_low"], row["acceptance_high"]) == pytest.approx((0.6 - spread, 0.6 + spread))
    assert (row["availability_low"], row["availability_high"]) == pytest.approx(
        (1 + math.log(0.025) * 4 / 3000, 1)
    )
    assert summarise([run_row(run, results[0])])[0]["acceptance_low"] is None


@pytest.mark.parametrize(("times", "hours"), [({"switch_mttr": 30, "mttr": 2}, 30), ({"mttr": 2}, 2)])
def test_a_switch_is_repaired_in_its_own_time(times, hours):
    defaults = {"switch_mtbf": 1000, **times}
    network = parse_scenario({"topology": {"from": "ring/3", "node_defaults": defaults}}).network
    switches = [fault for fault in network_faults(network) if "switch:s1" in fault.fails]
    assert [fault.hours for fault in switches] == [hours] == [Odds(network).hours("switch:s1")]
