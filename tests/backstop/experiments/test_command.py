"""`backstop experiment`, as a user runs it."""

import csv
import json
from dataclasses import replace
from pathlib import Path

import pytest

from backstop.benchmarks import online, runner
from backstop.commands._shared.planning import plan_for
from backstop.studies.experiments.file import load_experiment
from backstop.studies.experiments.online import play
from backstop.studies.experiments.plots import write_plots
from backstop.studies.experiments.summary import FIGURES
from backstop.sweep import Sweep
from backstop.sweep.record import Record
from placement.scenario_file import load_scenario
from tests.support import backstop

EXPERIMENT = """\
x-reliable: &reliable {availability: 99.9%}
topology:
  from: square.txt
  node_defaults: {cpu: 6, <<: *reliable}
  link_defaults: {bandwidth: 100Mbit/s, delay: 1ms}
functions:
  fw: {kind: firewall, cpu: 2, <<: *reliable}
services:
  web: {through: [fw], bandwidth: [1, 9], availability: 0.9999}
workload: {arrivals: 20}
sweep: {load: [2, 12], strategy: [auto, unprotected], seed: 1-2}
"""
MINE = """\
from backstop import ChainPlan, Plan

def broken(scenario):
    raise KeyError("oops")

def careless(scenario):
    print("thinking")
    return Plan("careless", "feasible", {}, {name: ChainPlan() for name in scenario.chains})
"""


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    (tmp_path / "square.txt").write_text("a b\nb c\nc NO\nNO a\n")
    (tmp_path / "e.yaml").write_text(EXPERIMENT)
    return tmp_path / "e.yaml"


def test_a_sweep_gives_a_table_and_csv_files(file):
    summary, runs = file.with_name("summary.csv"), file.with_name("runs.csv")
    done = backstop("experiment", file, "--jobs", 1, "--csv", summary, "--runs-csv", runs)
    assert done.returncode == 0 and "95% confidence" in done.stdout
    rows = {
        (row["strategy"], float(row["load"])): row for row in csv.DictReader(summary.read_text().splitlines())
    }
    assert len(rows) == 4 and len(runs.read_text().splitlines()) == 9
    accepted = {key: float(row["acceptance"]) for key, row in rows.items()}
    assert accepted["auto", 12] < min(accepted["auto", 2], accepted["unprotected", 12])
    assert (float(rows["auto", 2]["target_met"]), float(rows["unprotected", 2]["target_met"])) == (1, 0)


def test_users_strategies_run_and_their_faults_cost_only_their_own_rows(file):
    mine = file.with_name("mine.py")
    mine.write_text(MINE)
    names = f"{Path('docs/examples/two_servers.py')}:two_servers,{mine}:broken,{mine}:careless"
    done = backstop("experiment", file, "--jobs", 1, "--json", "--strategy", names)
    good, broken, careless = json.loads(done.stdout)["summary"][::2]
    assert done.returncode == 1
    assert good["acceptance"] > 0.8 and good["error"] is None
    assert broken["acceptance"] is None and "KeyError: 'oops'" in broken["error"]
    assert careless["acceptance"] == 0 and "either routes or a reason" in careless["note"]


def test_an_interrupted_experiment_plays_only_what_is_left(file):
    played = []

    def runner(function, cases):
        played.append(list(cases))
        return ((number, function(run)) for number, run in cases.items())

    first = Sweep(runner, Record()).map(play, load_experiment(file).runs[:2])
    again = Sweep(runner, Record()).map(
        play, load_experiment(file).runs[:3], reusable=lambda run: run.number > 1
    )
    assert played == [[0, 1], [0, 2]] and again[1] == first[1]
    assert replace(again[0], seconds=0, ms_per_arrival=0) == replace(first[0], seconds=0, ms_per_arrival=0)


def test_each_further_setting_that_varies_gets_plots_of_its_own(tmp_path):
    empty = {f"{name}{end}": None for name in FIGURES for end in ("", "_low", "_high")}
    figures = {**empty, "acceptance": 0.5, "acceptance_low": 0.4, "acceptance_high": 0.6}
    rows = [
        {"topology": topology, "strategy": "auto", "load": load, "target": None, **figures}
        for topology in ("../a/b", "a-b")
        for load in (1, 2)
    ]
    write_plots(tmp_path / "plots", rows)
    names = {f"acceptance-{number}-a-b.{kind}" for number in (1, 2) for kind in ("pdf", "svg", "png")}
    assert {path.name for path in (tmp_path / "plots").iterdir()} == names
    assert "offered load" in (tmp_path / "plots" / "acceptance-1-a-b.svg").read_text()


def saved(file, *options):
    folder = file.with_name("moment")
    done = backstop("experiment", file, "--save", folder, "--json", *options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout), folder / "scenario.yaml", folder / "plan.json"


def test_a_saved_moment_is_a_scenario_and_a_plan_that_fit(file):
    answer, scenario_file, plan_file = saved(file, "--run", 3, "--at", "100d")
    scenario = load_scenario(scenario_file)
    plan = plan_for(scenario, scenario_file, plan_file, None)
    assert answer["hour"] == 2400 and answer["chains"] == len(plan.chains) > 2
    assert scenario.network == load_experiment(file).runs[2].scenario.network
    assert all(chain.availability >= 0.9999 for chain in plan.chains.values())
    assert "exists already" in backstop("experiment", file, "--save", plan_file.parent).stderr
    late = backstop("experiment", file, "--save", file.with_name("late"), "--at", "1e9")
    assert late.returncode == 2 and "run 1 ends after" in late.stderr


@pytest.mark.lab
def test_a_saved_moment_carries_packets_through_a_failure(file):
    _, scenario, plan = saved(file, "--run", 3, "--at", "500h")
    chains = json.loads(plan.read_text())["chains"]
    failure = f"vnf:{next(iter(chains))},1"
    done = backstop("run", scenario, "--plan", plan, "--fail", failure, "--bfd", 200, "--json")
    assert done.returncode == 0, done.stderr
    [trial] = json.loads(done.stdout)["trials"]
    assert trial["chains"].keys() == chains.keys()
    assert all(chain["recovered"] and not chain["bypassed"] for chain in trial["chains"].values())


def test_the_benchmark_runs():
    [row] = runner.run(online.cases, runner.Effort(quick=True, only=("online germany50, room",)))
    assert row.ours > 0 and row.baseline > 0 and row.details["computed_availability"] > 0.999
