"""Shared protection, and its dedicated and random baselines."""

from dataclasses import replace
from importlib.resources import files
from itertools import combinations

import pytest

from backstop.benchmarks import runner
from backstop.benchmarks.placement import shared as benchmark
from backstop.studies.reproductions import ghazizadeh
from backstop.studies.reproductions.ghazizadeh.cases import eight_nodes, twenty_nodes, worked_example
from backstop.studies.reproductions.ghazizadeh.runs import Case, paper_bandwidth, run
from backstop.studies.reproductions.runner import reproduce
from backstop.sweep import Sweep
from placement.model.routing import Routing
from placement.model.scenario import Chain, Function, Placement, Scenario
from placement.scenario_file import load_scenario
from placement.solve import solve
from placement.strategies.shared.genetic import diversity
from placement.strategies.shared.milp import program
from tests.support import diamond
from topologies.errors import InputError
from topologies.network import Link, Network, Node

SHARING = ["shared-milp", "shared-genetic"]
PROTECTING = [*SHARING, "dedicated"]
BRIEF = {"population": 6, "generations": 4}


def plan_for(scenario, strategy, seconds=200, seed=0, **options):
    return solve(replace(scenario, placement=Placement(strategy, "cpu", seconds, seed, options)))


def pair():
    """Two chains and four servers that hold one instance each."""
    return load_scenario(files("mininet_scenarios") / "scenarios" / "shared.yaml")


def with_nodes(scenario, **changes):
    nodes = {name: replace(node, **changes.get(name, {})) for name, node in scenario.network.nodes.items()}
    return replace(scenario, network=replace(scenario.network, nodes=nodes))


def test_the_papers_worked_example():
    found = worked_example()
    assert found["none"] == pytest.approx([0.830, 0.883], abs=0.0005)
    assert found["dedicated"] == pytest.approx([0.898, 0.955], abs=0.0005)
    assert found["shared"] == pytest.approx([0.895, 0.952], abs=0.0006)  # it prints 0.932


@pytest.mark.parametrize("strategy", SHARING)
def test_two_chains_share_one_standby_and_the_higher_priority_wins_it(strategy):
    scenario = pair()
    plan = plan_for(scenario, strategy)
    ((gold, standby),), ((bronze, other),) = (plan.chains[name].stages for name in ("gold", "bronze"))
    assert standby == other and plan.cost.cpu == 3
    assert [name for name, each in plan.instances.items() if each.shared] == [standby]
    assert plan.chains["gold"].model_availability == pytest.approx(0.99 + 0.01 * 0.99 * (1 - 0.01 / 2))
    assert Routing(scenario, plan).moves({f"instance:{gold}", f"instance:{bronze}"}) == {
        "gold": 1,
        "bronze": None,
    }
    # Two primary routes of two links, and one reservation on the standby's two.
    assert (
        plan.shared_bandwidth
        and plan.cost.bandwidth == paper_bandwidth(scenario, plan) == 6 * scenario.chains["gold"].bandwidth
    )


def test_dedicated_shares_nothing():
    plan = plan_for(pair(), "dedicated")
    assert plan.cost.cpu == 4 and not plan.shared_bandwidth
    assert plan.chains["gold"].model_availability == pytest.approx(0.9999)


def test_the_user_with_the_longer_repair_holds_a_standby_more():
    hours = {"a": 1, "b": 3, "c": 5, "d": 7}
    plan = plan_for(
        with_nodes(pair(), **{name: {"mttr": each} for name, each in hours.items()}), "shared-milp"
    )
    mine, theirs = (hours[plan.instances[plan.chains[name].stages[0][0]].node] for name in ("gold", "bronze"))
    free = 1 - theirs / (mine + theirs) * 0.01
    assert plan.chains["gold"].model_availability == pytest.approx(0.99 + 0.01 * 0.99 * free, abs=1e-12)


@pytest.mark.parametrize("strategy", SHARING)
def test_sharing_fits_links_that_dedicated_backups_do_not(strategy):
    scenario = with_nodes(pair(), c={"cpu": 2}, d={"cpu": 0})
    scenario = replace(
        scenario, chains={name: replace(each, bandwidth=700) for name, each in scenario.chains.items()}
    )
    assert all(chain.admitted for chain in plan_for(scenario, strategy).chains.values())
    assert not plan_for(scenario, "dedicated").chains["bronze"].admitted


@pytest.mark.parametrize("strategy", PROTECTING)
def test_a_chain_without_a_target_gets_a_standby_for_each_stage(strategy):
    chain = plan_for(diamond(bandwidth=450), strategy).chains["web"]
    assert [len(stage) for stage in chain.stages] == [2, 2] and len(chain.routes) == 4
    assert chain.unprotected == ("switch:east", "switch:west")


@pytest.mark.parametrize("strategy", PROTECTING)
def test_a_target_that_the_primaries_meet_needs_no_standby(strategy):
    assert plan_for(diamond(availability=0.9), strategy).cost.cpu == 3


@pytest.mark.parametrize("strategy", PROTECTING)
def test_standbys_that_no_target_asks_for_keep_no_chain_out(strategy):
    scenario = with_nodes(pair(), c={"cpu": 0}, d={"cpu": 0})
    chains = {name: replace(each, availability=None) for name, each in scenario.chains.items()}
    for chain in plan_for(replace(scenario, chains=chains), strategy).chains.values():
        assert chain.admitted and chain.notes == ("no place was found for a standby of fw",)


@pytest.mark.parametrize("strategy", PROTECTING)
def test_a_target_out_of_reach_is_refused_with_the_best_possible(strategy):
    plan = plan_for(diamond(through=("tm",), availability=0.99999), strategy)
    assert plan.status == "infeasible" and "the best possible is 0.9999," in plan.chains["web"].reason


@pytest.mark.parametrize("strategy", PROTECTING)
def test_when_only_one_chain_fits_the_higher_priority_runs(strategy):
    scenario = with_nodes(pair(), c={"cpu": 0}, d={"cpu": 0})
    plan = plan_for(replace(scenario, chains=dict(reversed(scenario.chains.items()))), strategy)
    assert plan.chains["gold"].admitted and "CPU" in plan.chains["bronze"].reason


def test_random_placement_ignores_targets_and_says_so():
    chain = plan_for(diamond(availability=0.99999), "random").chains["web"]
    assert chain.model_availability < 0.99999 and "misses it" in chain.notes[0]


@pytest.mark.parametrize("strategy", ["shared-genetic", "dedicated", "random"])
def test_a_seed_gives_the_same_plan_again(strategy):
    first, again = (replace(plan_for(eight_nodes(0), strategy, **BRIEF), seconds=0) for _ in range(2))
    assert first == again
    if strategy != "dedicated":  # which draws only when its first try fails
        assert plan_for(eight_nodes(0), strategy, seed=1, **BRIEF).chains != first.chains


def test_evolution_improves_on_its_founders_and_keeps_every_rule():
    scenario = twenty_nodes(0, 8)
    founders = plan_for(scenario, "shared-genetic", population=10, generations=0)
    plan = plan_for(scenario, "shared-genetic", population=10, generations=25)
    assert plan.cost.cpu < founders.cost.cpu < plan_for(scenario, "dedicated").cost.cpu
    assert all(chain.model_availability >= 0.98 for chain in plan.chains.values())
    stages = [stage for chain in plan.chains.values() for stage in chain.stages]
    for one, other in combinations(stages, 2):
        if set(one) & set(other):
            assert plan.instances[one[0]].node != plan.instances[other[0]].node
    assert all(len({plan.instances[name].node for name in stage}) == len(stage) for stage in stages)


def test_diversity_is_equation_25():
    fitness = [3, 9, 4, 4, 7]
    assert diversity(fitness) == pytest.approx(sum(abs(a - b) / 9 for a, b in combinations(fitness, 2)) / 10)


def test_a_long_chain_keeps_the_routes_that_survive_each_server():
    nodes = [Node(name, 40, 0.99) for name in "abc"]
    network = Network.of(nodes, [Link(a, b) for a, b in combinations("abc", 2)])
    scenario = Scenario(network, {"f": Function("f")}, {"long": Chain("long", "a", "b", ("f",) * 10)})
    chain = plan_for(scenario, "dedicated").chains["long"]
    assert len(chain.routes) == 256 and "only 256 combinations" in chain.notes[0]
    assert not [element for element in chain.unprotected if element.startswith(("server:", "vnf:"))]


def test_with_no_time_the_milp_gives_a_plan_and_its_gap():
    plan = plan_for(eight_nodes(0), "shared-milp", seconds=1e-9)
    assert all(chain.admitted for chain in plan.chains.values())
    assert plan.status == "feasible" and plan.bound == 15  # twelve primaries and a standby of each function
    assert plan.gap == pytest.approx(1 - 15 / plan.cost.cpu) and "the time limit" in " ".join(plan.notes)


def test_a_program_that_is_too_large_is_not_called_optimal(monkeypatch):
    monkeypatch.setattr(program, "_MOST_VARIABLES", 10)
    plan = plan_for(twenty_nodes(0, 4), "shared-milp", **BRIEF)
    assert plan.status == "feasible" and plan.gap > 0 and "too large" in " ".join(plan.notes)


def test_the_papers_weight_of_ten_is_refused():
    with pytest.raises(InputError, match="standby_weight"):
        plan_for(pair(), "shared-milp", standby_weight=10)


def test_the_benchmark_runs():
    milp, median, genetic = runner.run(benchmark.cases, runner.Effort(quick=True))
    assert milp.details["status"] == "optimal" and median.details["proved"] == 1
    assert genetic.ours == genetic.baseline == 6


def test_the_reproduction_judges_what_it_measured(monkeypatch):
    def without_time(case):  # with no time, every search returns its first plan
        return run(Case(case.scheme, 0, case.chains and 3, 1e-9))

    monkeypatch.setattr(ghazizadeh, "run", without_time)
    verdicts = {claim.claim: claim.verdict for claim in reproduce("ghazizadeh", Sweep(), quick=True).claims}
    assert verdicts["Worked example, protection: dedicated"] == "reproduced"
    assert verdicts["Worked example, protection: shared"] == "differs"
    assert verdicts["RCG's CPU is within 9 % of the MILP's"] == "cannot be determined"
