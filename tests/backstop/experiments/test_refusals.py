"""Online refusals, against the exact model."""

from dataclasses import replace

from backstop.benchmarks import refusals, runner
from backstop.studies.experiments.online import moment_of
from placement.analysis.checker import check
from placement.model.plan import Plan
from placement.model.scenario import Chain, Function, Scenario
from topologies.network import Link, Network, Node


def test_the_model_counts_each_visit_to_a_server_and_each_crossing_of_a_link():
    nodes = [Node("west", 2), Node("east", 3)]
    functions = {name: Function(name, cpu=cpu) for name, cpu in {"a": 3, "b": 2, "c": 1}.items()}
    scenario = Scenario(Network.of(nodes, [Link("west", "east", 10)]), functions, {})

    def fits(through, bandwidth):
        chain = Chain("new", "west", "east", tuple(through), bandwidth)
        return refusals.exact_verdict(scenario, Plan("auto", "feasible", {}, {}), chain) != "infeasible"

    assert [fits("ab", 5), fits("ab", 6), fits("ba", 10), fits("abc", 1)] == [True, False, True, False]


def test_chains_that_the_short_search_misses_are_placed_within_every_limit():
    run = refusals.workload(seed=1, load=40, arrivals=120, protect=False)
    assert refusals.Audit(run, thorough=False).verdicts["optimal"] > 0
    assert refusals.Audit(run, thorough=True).verdicts.keys() == {"infeasible"}
    for arrivals in (60, 90, 120):
        _, moment = moment_of(None, replace(run, arrivals=arrivals))
        assert not check(moment.scenario, moment.plan)


def test_the_benchmark_has_a_row_for_refusals_and_one_for_their_time():
    share, cpu = runner.run(refusals.cases, runner.Effort(quick=True, only=("online refusals, protected",)))
    assert share.details["refused"] > 0 and share.ours <= share.baseline and cpu.ours > 0
