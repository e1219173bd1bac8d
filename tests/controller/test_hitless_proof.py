"""The verifier's proof of hitless chains, and what it says of rules that have been tampered with."""

from dataclasses import replace

import pytest

from controller.model.flows import Group
from controller.verifier.proof import compile_plan, verify
from placement.model.hitless import NUMBERED
from placement.model.scenario import Placement
from placement.scenario_file import load_scenario
from placement.solve import solve
from tests.controller.cases import problems, rewritten

DEMO = "mininet_scenarios/scenarios/demo.yaml"


@pytest.fixture(scope="module")
def compiled():
    scenario = load_scenario("mininet_scenarios/scenarios/hitless.yaml")
    return compile_plan(scenario, solve(scenario))


@pytest.mark.parametrize("strategy", ["auto", "end-to-end"])
def test_only_the_ends_stop_a_hitless_chain(strategy):
    scenario = load_scenario(DEMO)
    chains = {name: replace(chain, protection="hitless") for name, chain in scenario.chains.items()}
    scenario = replace(
        scenario, chains=chains, placement=Placement(strategy, time_limit=2 * (strategy != "auto") or None)
    )
    plan = solve(scenario)
    verdict = verify(*compile_plan(scenario, plan))
    assert verdict.violations == [] and verdict.unprotected
    for name, lost in verdict.unprotected.items():
        ends = (chains[name].source, chains[name].target)
        expected = {f"switch:{end}" for end in ends} | {f"instance:{name}-merge-{end}" for end in ends}
        assert set(lost) - {"region:gulf"} == expected == set(plan.chains[name].unprotected)


def with_copies(tables, change):
    def changed(actions):
        return tuple(
            (name, change(value) if name == "group" and value.kind == "all" else value)
            for name, value in actions
        )

    return rewritten(tables, changed)


def test_packets_that_are_not_numbered_are_duplicated(compiled):
    compiler, tables = compiled
    unnumbered = rewritten(tables, lambda actions: tuple(step for step in actions if step[1] != NUMBERED))
    assert "is duplicated" in problems(compiler, unnumbered)


def test_a_rule_that_overwrites_the_number_makes_duplicates(compiled):
    def overwrite(group):
        first, second = group.buckets
        return Group("all", (first, second._replace(actions=(("eth_src", NUMBERED), *second.actions))))

    assert "is duplicated" in problems(compiled[0], with_copies(compiled[1], overwrite))


def test_one_copy_is_not_enough(compiled):
    alone = with_copies(compiled[1], lambda group: Group("all", group.buckets[:1]))
    assert "not delivered" in problems(compiled[0], alone)


def test_failing_over_is_not_hitless(compiled):
    def failing_over(group):
        return Group(
            "failover", tuple(bucket._replace(watch=bucket.actions[-1][1]) for bucket in group.buckets)
        )

    assert "waits for a switch to notice the failure" in problems(
        compiled[0], with_copies(compiled[1], failing_over)
    )
