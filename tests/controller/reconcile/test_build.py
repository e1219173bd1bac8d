"""Proofs that are shared out among processes."""

import os

import pytest

from backstop.benchmarks.workloads import scattered
from controller.reconcile import build
from controller.rules.chain import Style
from controller.rules.compiler import Compiler
from controller.rules.rule_set import RuleSet
from controller.rules.wiring import Wiring
from controller.runtime.worker import WorkerError, side_by_side
from placement.scenario_file import parse_scenario
from placement.solve import solve


def test_every_share_of_the_chains_is_proved(monkeypatch):
    scenario = parse_scenario(scattered("nsfnet", 4, 20))
    plan, compile_chain = solve(scenario), Compiler.chain
    arguments = scenario, plan, Wiring.imagined(scenario, plan), Style()
    jobs = dict.fromkeys(scenario.chains, (0, frozenset()))

    def faulty(compiler, name, *more, **options):
        return RuleSet() if name in ("c0", "c3") else compile_chain(compiler, name, *more, **options)

    monkeypatch.setattr(Compiler, "chain", faulty)
    alone = dict(build.build_chains(*arguments, jobs))
    monkeypatch.setattr(build, "_SHARE", 1)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1})
    assert dict(build.build_chains(*arguments, jobs)) == alone
    assert [name for name, built in alone.items() if built.problem] == ["c0", "c3"]


def test_a_process_that_dies_is_an_error():
    assert len(set(side_by_side([os.getpid] * 3))) == 3
    with pytest.raises(WorkerError, match="died"):
        side_by_side([os.getpid, lambda: os._exit(1)])
