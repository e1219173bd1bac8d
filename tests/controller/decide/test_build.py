"""Building rule sets for a network in any state, with the proofs shared out among processes."""

import os
import random
from dataclasses import replace

import pytest

from backstop.benchmarks.workloads import scattered
from controller.loop import deciding
from controller.model.rule_set import RuleSet, Style
from controller.model.wiring import Wiring
from controller.rules.compiler import Compiler
from controller.support.worker import WorkerError, side_by_side
from placement.model.elements import Element
from placement.model.routing import Routing
from placement.scenario_file import load_scenario, parse_scenario
from placement.solve import solve


@pytest.mark.parametrize("example", ["hitless", "stateful", "routed", "tap"])
def test_the_rules_are_proved_whichever_instances_are_not_running(example):
    scenario = load_scenario(f"mininet_scenarios/scenarios/{example}.yaml")
    plan, draw = solve(scenario), random.Random(0)
    whole = Wiring.imagined(scenario, plan)
    for count in range(len(whole.instances) + 1):
        running = dict(draw.sample(list(whole.instances.items()), count))
        down = frozenset(map(Element.instance, whole.instances.keys() - running.keys()))
        routes = Routing(scenario, plan).moves(down, {})
        jobs = {name: (routes.get(name) or 0, down) for name in plan.chains}
        rules = dict(deciding.build_chains(scenario, plan, replace(whole, instances=running), Style(), jobs))
        assert {name: built.problem for name, built in rules.items()} == dict.fromkeys(plan.chains)


def test_every_share_of_the_chains_is_proved(monkeypatch):
    scenario = parse_scenario(scattered("nsfnet", 4, 20))
    plan, compile_chain = solve(scenario), Compiler.chain
    arguments = scenario, plan, Wiring.imagined(scenario, plan), Style()
    jobs = dict.fromkeys(scenario.chains, (0, frozenset()))

    def faulty(compiler, name, *more, **options):
        return RuleSet() if name in ("c0", "c3") else compile_chain(compiler, name, *more, **options)

    monkeypatch.setattr(Compiler, "chain", faulty)
    alone = dict(deciding.build_chains(*arguments, jobs))
    monkeypatch.setattr(deciding, "_SHARE", 1)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1})
    assert dict(deciding.build_chains(*arguments, jobs)) == alone
    assert [name for name, built in alone.items() if built.problem] == ["c0", "c3"]


def test_a_process_that_dies_is_an_error():
    assert len(set(side_by_side([os.getpid] * 3))) == 3
    with pytest.raises(WorkerError, match="died"):
        side_by_side([os.getpid, lambda: os._exit(1)])
