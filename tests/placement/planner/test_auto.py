"""The `auto` strategy."""

import os
import signal
from dataclasses import replace

import pytest

from backstop.benchmarks import planner as benchmark
from backstop.benchmarks import runner
from backstop.benchmarks.planner import optimum
from backstop.benchmarks.planner.scenarios import on_network, small_with_targets, small_without_targets
from placement.model.plan import Cost
from placement.model.routing import Routing
from placement.model.scenario import Appliance, Chain, Function, Scenario
from placement.planner.all_chains.improve import Improver
from placement.solve import solve
from tests.placement.planner.cases import awkward, first_plan, placed_by, unavoidable, with_chain
from tests.support import diamond
from topologies.errors import InputError
from topologies.network import Link, Network, Node


def with_nodes(scenario, **changes):
    nodes = {name: replace(node, **changes.get(name, {})) for name, node in scenario.network.nodes.items()}
    return replace(scenario, network=replace(scenario.network, nodes=nodes))


def with_links(scenario, changes):
    links = {name: replace(link, **changes.get(name, {})) for name, link in scenario.network.links.items()}
    return replace(scenario, network=replace(scenario.network, links=links))


def test_it_protects_on_two_servers_and_leaves_only_the_ends_exposed():
    plan = solve(with_links(diamond(availability=0.999), {"north,east": {"delay": 4}}))
    web = plan.chains["web"]
    assert (plan.status, plan.cost, plan.gap) == ("optimal", Cost(6, 2, 40, 0.01), 0)
    assert web.stages == (("fw-1", "fw-2"), ("tm-1", "tm-2"))
    assert (web.routes[0].path, web.delay_ms) == (("west", "south", "east"), 2)
    assert web.unprotected == ("switch:east", "switch:west")


def test_it_survives_exactly_the_failures_that_can_be_survived():
    for seed in range(120):
        scenario = awkward(seed, roomy=True)
        for name, placed in first_plan(scenario).chains.items():
            exposed = set(placed.unprotected) if placed.admitted else None
            assert exposed == unavoidable(scenario, scenario.chains[name]), seed


def test_every_admitted_chain_meets_its_target_and_no_bound_exceeds_the_cost():
    for seed in range(40, 100):
        scenario = awkward(seed)
        plan = (solve if seed % 6 == 0 else first_plan)(scenario)
        assert (plan.bound or 0) <= getattr(plan.cost, scenario.placement.objective) + 1e-7, seed
        for name, placed in plan.chains.items():
            assert not placed.misses(scenario.chains[name].availability), seed


def test_a_shortest_path_that_blocks_every_disjoint_one_is_no_trap():
    pairs = {"sa": 1, "ab": 1, "bt": 1, "sc": 5, "cd": 5, "db": 5, "ae": 5, "ef": 5, "ft": 5}
    network = Network.of(
        list(map(Node, "sabtcdef")), [Link(*ends, delay=delay) for ends, delay in pairs.items()]
    )
    plan = solve(Scenario(network, {}, {"x": Chain("x", "s", "t", ())}))
    assert plan.chains["x"].unprotected == ("switch:s", "switch:t")


def test_parallel_links_back_each_other_up():
    network = Network.of([Node("a"), Node("b")], [Link("a", "b", delay=3), Link("a", "b", delay=2)])
    routes = solve(Scenario(network, {}, {"x": Chain("x", "a", "b", ())})).chains["x"].routes
    assert [route.legs[0].links for route in routes] == [("a,b#2",), ("a,b",)]


def test_only_the_weak_function_gets_a_third_replica():
    scenario = with_nodes(diamond(availability=0.9999), north={"availability": 1}, south={"availability": 1})
    functions = {"fw": Function("fw", cpu=2, availability=0.9999), "tm": Function("tm", availability=0.98)}
    plan = solve(replace(scenario, functions=functions))
    assert [len(stage) for stage in plan.chains["web"].stages] == [2, 3]
    assert plan.status == "optimal"


def test_surviving_single_failures_can_be_turned_off():
    plan = solve(placed_by(diamond(availability=0.98), survive_single_failures=False))
    assert (plan.status, plan.cost.cpu, len(plan.chains["web"].routes)) == ("optimal", 3, 1)


def test_a_bad_option_is_named():
    with pytest.raises(InputError, match="share_standbys"):
        solve(placed_by(diamond(), share_standbys="sometimes"))


def crowded(chains, cpu):
    scenario = with_nodes(diamond(), north={"cpu": cpu}, south={"cpu": cpu})
    return replace(scenario, chains={name: replace(scenario.chains["web"], name=name) for name in chains})


def test_one_chains_protection_does_not_cost_another_its_place():
    plan = solve(crowded("abc", 6))
    assert all(chain.admitted for chain in plan.chains.values())
    assert plan.cost.cpu == 12
    assert plan.status == "feasible"


def test_priority_decides_who_is_refused():
    plan = solve(with_chain(crowded("abc", 3), "c", priority=9))
    assert plan.chains["c"].admitted
    assert sum(chain.admitted for chain in plan.chains.values()) == 2


def test_priority_decides_who_is_protected():
    plan = solve(with_chain(crowded("abc", 6), "b", priority=9))
    assert plan.chains["b"].unprotected == ("switch:east", "switch:west")


def test_instances_can_only_be_the_cabled_ones():
    cabled = [("fw", "north"), ("fw", "south"), ("tm", "north")]
    appliances = {
        f"box{n}": Appliance(f"box{n}", *place, (2 * n + 3, 2 * n + 4)) for n, place in enumerate(cabled)
    }
    plan = solve(replace(diamond(), appliances=appliances))
    assert sorted((instance.function, instance.node) for instance in plan.instances.values()) == cabled
    assert "vnf:web,2" in plan.chains["web"].unprotected


def test_it_splits_functions_only_for_a_chain_that_accepts_reduced_capacity():
    scenario = with_nodes(diamond(availability=0.9999), north={"availability": 1}, south={"availability": 1})
    weak = Function("fw", cpu=2, availability=0.95, service_rate=1000)
    scenario = replace(scenario, functions={**scenario.functions, "fw": weak})
    whole = solve(with_chain(scenario, "web", arrival_rate=500))
    split = solve(with_chain(scenario, "web", arrival_rate=500, reduced_capacity=True))
    assert (whole.cost.cpu, whole.chains["web"].pools) == (10, {})
    assert (split.cost.cpu, split.instances["fw-1"].cpu, split.instances["fw-1"].delay) == (6, 1, 4)
    assert "only its share" in split.chains["web"].notes[0]


def test_an_unordered_chain_takes_the_order_that_fits():
    scenario = with_nodes(diamond(max_delay=2, ordered=False), west={"cpu": 9, "functions": ("tm",)})
    plan = solve(with_nodes(scenario, north={"functions": ("fw",)}, south={"functions": ("fw",)}))
    assert [plan.instances[stage[0]].function for stage in plan.chains["web"].stages] == ["tm", "fw"]


def test_one_instance_serves_one_chain_unless_sharing_is_allowed():
    plan = first_plan(on_network("nsfnet", 8, 3))
    listed = [name for chain in plan.chains.values() for stage in chain.stages for name in stage]
    assert len(listed) == len(set(listed))


@pytest.mark.parametrize(("slots", "options"), [(1, {"share_standbys": True}), (2, {})])
def test_shared_standbys_save_cpu_and_are_never_contended_by_one_failure(slots, options):
    scenario = on_network("nsfnet", 12, 3)
    functions = {name: replace(function, max_chains=slots) for name, function in scenario.functions.items()}
    scenario = placed_by(replace(scenario, functions=functions), **options)
    plan, unshared = first_plan(scenario), first_plan(placed_by(scenario, share_standbys=False))
    assert any(instance.shared for instance in plan.instances.values())
    assert not any(instance.shared for instance in unshared.instances.values())
    assert plan.cost.cpu < (0.75 if slots == 1 else 1) * unshared.cost.cpu
    for name, chain in scenario.chains.items():
        assert plan.chains[name].availability >= chain.availability
        assert set(Routing(scenario, plan).fatal[name]) == {
            f"switch:{chain.source}",
            f"switch:{chain.target}",
        }


@pytest.mark.parametrize("objective", ["cpu", "nodes", "bandwidth", "load"])
def test_it_finds_the_optimum_of_an_independent_ilp(objective):
    scenario = small_without_targets(objective, 1)
    plan, best = solve(scenario), optimum.surviving(scenario)
    assert getattr(plan.cost, objective) == pytest.approx(best)
    assert plan.bound <= best + 1e-9


def test_it_finds_the_fewest_replicas_that_enumeration_does():
    scenario = small_with_targets(3)
    assert solve(scenario).cost.cpu == optimum.meeting_targets(scenario)


def test_the_search_improves_on_the_first_plan_and_repeats_itself():
    scenario = on_network("nsfnet", 4, 2)
    scenario = replace(scenario, placement=replace(scenario.placement, objective="load"))
    once, again = solve(scenario), solve(scenario)
    assert replace(once, seconds=0) == replace(again, seconds=0)
    first = first_plan(scenario)
    assert (once.cost.load, once.cost.bandwidth) < (first.cost.load, first.cost.bandwidth)


def test_a_proof_ends_the_search_whatever_the_time_limit():
    scenario = diamond()
    assert solve(replace(scenario, placement=replace(scenario.placement, time_limit=1e6))).status == "optimal"


def test_ctrl_c_keeps_the_best_plan(monkeypatch):
    step = Improver.step

    def interrupted(self, sideways):
        os.kill(os.getpid(), signal.SIGINT)
        return step(self, sideways)

    monkeypatch.setattr(Improver, "step", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    scenario = crowded("abc", 6)
    try:
        plan = solve(replace(scenario, placement=replace(scenario.placement, time_limit=1e6)))
    finally:
        signal.signal(signal.SIGINT, before)
    assert all(chain.admitted for chain in plan.chains.values())
    assert "Ctrl-C" in plan.notes[0]


def test_a_refusal_names_the_switch_that_rules_the_target_out():
    scenario = with_nodes(diamond(availability=0.99999), west={"switch_availability": 0.9999})
    plan = solve(scenario)
    cause, nearest = plan.chains["web"].reason.split("; fits with availability ")
    assert (plan.status, cause) == ("infeasible", "0.99999 is out of reach: switch west alone is 0.9999")
    assert float(nearest) > 0.9997
    assert solve(with_chain(scenario, "web", availability=float(nearest))).chains["web"].admitted


@pytest.mark.parametrize(
    ("scenario", "words", "mended"),
    [
        (diamond(max_delay=1), "fits with max_delay 2 ms", diamond(max_delay=2)),
        (
            slow := with_links(
                diamond(max_delay=50, availability=0.999),
                {"west,north": {"delay": 30}, "north,east": {"delay": 32}},
            ),
            "fits with max_delay 62 ms",
            with_chain(slow, "web", max_delay=62),
        ),
        (diamond(bandwidth=1500), "fits with bandwidth 1000 Mbit/s", diamond(bandwidth=1000)),
        (
            small := with_nodes(diamond(availability=0.999), south={"cpu": 2}),
            "fits with 1 more CPU on south",
            with_nodes(small, south={"cpu": 3}),
        ),
        (diamond(availability=0.99999), "losing server north and server south", diamond(availability=0.9998)),
    ],
)
def test_a_refusal_names_the_limit_and_a_change_that_works(scenario, words, mended):
    assert words in solve(scenario).chains["web"].reason
    assert solve(mended).chains["web"].admitted


def test_a_refused_chain_does_not_stop_the_others():
    scenario = diamond()
    network = Network.of([*scenario.network.nodes.values(), Node("island")], scenario.network.links.values())
    chains = {**scenario.chains, "lost": Chain("lost", "west", "island", ())}
    plan = solve(replace(scenario, network=network, chains=chains))
    assert (plan.status, plan.chains["web"].admitted) == ("feasible", True)
    assert plan.chains["lost"].reason == "there is no route from west to island"


@pytest.mark.parametrize(
    "only", ["scale", "add one chain", "optimum nodes", "papers nsfnet saving", "five nines 30 ", "sharing b"]
)
def test_the_benchmark_runs(only):
    rows = list(runner.run(benchmark.cases, runner.Effort(quick=True, trials=1, only=(only,))))
    assert rows and all(row.name.startswith(only) and row.ours > 0 and row.baseline > 0 for row in rows)
