"""The reproductions and benchmarks of Hmaity's and Qu's papers."""

from dataclasses import replace
from itertools import pairwise

import pytest

from backstop.benchmarks import runner
from backstop.benchmarks.placement import cases
from backstop.benchmarks.placement.plain import plain_ilp
from backstop.studies.reproductions.ghazizadeh.runs import Run
from backstop.studies.reproductions.hmaity.cases import SCHEMES, Case
from backstop.studies.reproductions.hmaity.claims import summed_delay_rules_out
from backstop.studies.reproductions.hmaity.runs import Result, run
from backstop.studies.reproductions.qu import runs as qu
from backstop.studies.reproductions.qu.cases import PUBLISHED, small_network, steps
from backstop.studies.reproductions.runner import reproduce
from placement.solvers.budget import Budget


class Pretend:
    """A sweep that answers every case from a function, so that the verdicts can be known beforehand."""

    def __init__(self, answer):
        self.answer = answer

    def map(self, _function, cases, _label):
        return [self.answer(case) for case in cases]


@pytest.mark.parametrize(
    ("protected", "expected"),
    [({2: 6, 5: 6}, "reproduced"), ({2: 9, 5: 9}, "differs"), ({2: 6, 5: 9}, "cannot be determined")],
)
def test_a_verdict_on_hmaity_must_hold_at_both_request_limits(protected, expected):
    def answer(case):
        return Result(
            "optimal", 1, protected.get(case.requests, 1) if case.scheme == "end-to-end" else 3, 1, 1, 2, 3
        )

    result = reproduce("hmaity", Pretend(answer), quick=True)
    assert result.claims[0].claim.startswith("End-to-end needs twice")
    assert result.claims[0].verdict == expected
    assert len(result.tables[1].rows) == 20


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_baseline_solves_the_same_problem(scheme):
    case = Case("web", scheme, chains=1, seconds=250)
    plain = plain_ilp(case.scenario(), Budget.of(250))
    assert (plain.status, plain.objective) == ("optimal", run(case).nodes)


def test_adding_up_both_ways_cannot_rule_out_a_lax_chain():
    assert not summed_delay_rules_out(Case("web", "virtual-link"))


def test_the_published_routes_of_table_1_fit_the_reconstructed_grid():
    scenario = small_network()
    for published in PUBLISHED.values():
        routes = [steps(route) for route, _ in published]
        assert sum(len(route) - 1 for route in routes) == 53  # hence the same 15.47 % for both
        for route, chain in zip(routes, scenario.chains.values(), strict=True):
            assert all(scenario.network.between(a, b) for (a, _), (b, _) in pairwise(route))
            assert (route[0][0], route[-1][0]) == (chain.source, chain.target)
            assert tuple(dict.fromkeys(function for _, function in route if function)) == chain.through


def test_the_verdicts_on_qu_follow_the_results():
    greedy = qu.run(qu.Case("reach-greedy", "series", 0))
    assert (
        greedy.loss == 0 and 10 < greedy.bandwidth < qu.run(qu.Case("reach-greedy", "deployed", 0)).bandwidth
    )
    for bandwidth, verdict in ((15.0, "reproduced"), (30.0, "differs")):
        result = reproduce(
            "qu", Pretend(lambda _, used=bandwidth: replace(greedy, bandwidth=used)), quick=True
        )
        assert [claim.verdict for claim in result.claims[:2]] == ["reproduced", verdict]


def test_the_benchmark_selects_and_reports_its_cases():
    (row,) = runner.run(cases, runner.Effort(quick=True, only=("hmaity web unprotected",)))
    assert (row.details["result"], row.details["nodes"]) == ("optimal", 1)
    (row,) = runner.run(cases, runner.Effort(quick=True, only=("reach",)))
    assert row.details["admitted"] == 1 and row.baseline > 0


def test_no_saving_at_all_does_not_reproduce_a_small_one():
    result = reproduce("hmaity", Pretend(lambda _: Result("optimal", 1, 3, 1, 1, 2, 3)), quick=True)
    savings = [claim for claim in result.claims if claim.published.endswith("% less")]
    assert [(claim.ours[:8], claim.verdict) for claim in savings] == [("0 % less", "differs")] * 2 + [
        ("0 % less", "cannot be determined")
    ] * 3


@pytest.mark.parametrize(
    ("infeasible", "expected"),
    [
        (lambda case: True, "reproduced"),
        (lambda case: case.stretch > 1, "cannot be determined"),
        (lambda case: case.requests == 2, "cannot be determined"),
        (lambda case: False, "differs"),
    ],
)
def test_infeasibility_differs_only_if_plans_exist_over_the_whole_open_range(infeasible, expected):
    def answer(case):
        return Result("infeasible" if infeasible(case) else "optimal", 1, 3, 1, 1, 2, 3)

    verdicts = {
        claim.claim: claim.verdict for claim in reproduce("hmaity", Pretend(answer), quick=False).claims
    }
    assert verdicts["Mixed traffic cannot be protected at 2 instances a node"] == expected


def test_video_is_not_ruled_out_by_our_own_choice_of_rate():
    assert run(Case("video", "end-to-end", requests=5, seconds=1e-9)).placed


@pytest.mark.parametrize(
    ("by_draw", "expected"),
    [((75, 75, 75), "reproduced"), ((75, 95, 95), "cannot be determined"), ((95, 95, 95), "differs")],
)
def test_sharing_is_measured_against_reach_over_every_draw(by_draw, expected):
    def answer(case):
        reach = case.scheme.startswith("reach")
        used = 100 if reach else 1 if case.scheme == "dedicated" else by_draw[case.draw % 3]
        return Run("optimal", 1, 0, 1, 1, used, used, 0.99, 0.99, 1)

    claims = reproduce("ghazizadeh", Pretend(answer), quick=False).claims
    (claim,) = (claim for claim in claims if "less bandwidth" in claim.claim)
    assert claim.verdict == expected and "reach-ilp" in claim.ours
