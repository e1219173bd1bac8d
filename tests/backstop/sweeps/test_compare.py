import csv
import json
import os
import signal
import subprocess
import sys
import time
from dataclasses import replace

import psutil
import pytest

from backstop.studies import comparison
from backstop.studies.comparison import compare_strategies
from backstop.sweep import Sweep
from placement.model.scenario import Placement
from placement.registry import BUILT_IN, STRATEGIES
from tests.support import backstop, diamond, wait_for

SCENARIO = """
topology:
  nodes: {west: {}, north: {cpu: 16, availability: 0.99}, south: {cpu: 16, availability: 0.99}, east: {}}
  links: [{between: [west, north]}, {between: [north, east]},
          {between: [west, south]}, {between: [south, east]}]
functions: {fw: {cpu: 2, availability: 0.999}, tm: {}}
chains: {web: {from: west, to: east, through: [fw, tm], bandwidth: 10, availability: 0.999}}
"""
OWN = """
import os, pathlib, time
from placement.registry import strategy

def chatty(scenario):
    print("thinking")
    return strategy("unprotected")(scenario)

def broken(scenario):
    return 1 / 0

def fatal(scenario):
    os._exit(1)

def stuck(scenario):
    if not os.path.exists("worker"):
        pathlib.Path("new").write_text(str(os.getpid()))
        os.rename("new", "worker")
        time.sleep(200)
    return strategy("random")(scenario)
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "s.yaml").write_text(SCENARIO)
    (tmp_path / "own.py").write_text(OWN)
    return tmp_path


def test_every_strategy_has_a_row_with_figures_or_a_reason(folder):
    environment = {**os.environ, "BACKSTOP_STRATEGIES": "own.py:chatty,own.py:broken"}
    done = backstop(
        *("compare", "s.yaml", "--json", "--csv", "rows.csv", "--report", "r.html", "--jobs", 1),
        cwd=folder,
        env=environment,
    )
    assert done.returncode == 0, done.stderr
    rows = {row["strategy"]: row for row in json.loads(done.stdout)}
    assert list(rows) == [*BUILT_IN, "chatty", "broken"]
    assert [name for name, row in rows.items() if row["status"] == "error"] == ["broken"]
    assert "ZeroDivisionError" in rows["broken"]["reason"]
    assert "the best possible is 0.99" in rows["subchain-ilp"]["reason"]
    figures = (
        "admitted",
        "cpu",
        "bandwidth",
        "nodes",
        "delay_ms",
        "failures_survived",
        "failures",
        "below_target",
    )
    assert [rows["chatty"][key] for key in figures] == [1, 3, 20, 1, 2, 4, 12, 1]
    assert [rows["end-to-end"][key] for key in figures] == [1, 6, 40, 2, 2, 10, 12, 0]
    assert rows["end-to-end"]["availability"] == pytest.approx(1 - (1 - 0.99 * 0.999) ** 2)
    saved = list(csv.DictReader((folder / "rows.csv").read_text().splitlines()))
    assert [row["strategy"] for row in saved] == list(rows)
    assert "shared-genetic" in (folder / "r.html").read_text()


def test_the_answer_is_no_when_no_strategy_admits_every_chain(folder):
    chosen = "--strategy", "own.py:fatal, subchain-matching", "--strategy", "subchain-matching"
    done = backstop("compare", "s.yaml", *chosen, "--jobs", 1, cwd=folder)
    assert done.returncode == 1
    assert [line.split()[:3] for line in done.stdout.splitlines()[1:4]] == [
        ["fatal", "error", "0/1"],
        ["subchain-matching", "infeasible", "0/1"],
        [],
    ]
    assert "out of reach" in done.stdout
    assert "its process died" in done.stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["--strategy", "auto,dedicate"], "did you mean 'dedicated'"), (["--csv", "s.yaml"], "scenario itself")],
)
def test_bad_input(folder, arguments, message):
    done = backstop("compare", "s.yaml", *arguments, cwd=folder)
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_a_broken_run_leaves_no_worker_and_resumes(folder, records, ending):
    arguments = "compare", "s.yaml", "--strategy", "random,own.py:stuck", "--jobs", "1", "--json"
    command = [sys.executable, "-m", "backstop", *arguments]
    with subprocess.Popen(
        command,
        cwd=folder,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # background jobs ignore it
    ) as first:
        try:
            wait_for(
                lambda: (folder / "worker").exists() and any(f.stat().st_size for f in records.iterdir())
            )
            worker = psutil.Process(int((folder / "worker").read_text()))
            (os.killpg if ending == signal.SIGINT else os.kill)(first.pid, ending)
            _, errors = first.communicate(timeout=60)
        finally:
            first.kill()
    wait_for(lambda: not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE)
    if ending == signal.SIGINT:
        assert first.returncode == 130
        assert "run the same command again" in errors
        assert "Traceback" not in errors
    second = backstop(*arguments, cwd=folder)
    assert "resuming with 1 of 2 done" in second.stderr
    assert [row["strategy"] for row in json.loads(second.stdout)] == ["random", "stuck"]
    assert not list(records.iterdir())


def test_a_strategy_that_ignores_its_time_limit_is_stopped(monkeypatch):
    monkeypatch.setattr(comparison, "_GRACE_SECONDS", 0)
    monkeypatch.setitem(STRATEGIES, "endless", lambda scenario: time.sleep(200))
    (row,) = compare_strategies(
        replace(diamond(), placement=Placement(time_limit=0.01)), ["endless"], Sweep()
    )
    assert (row["status"], row["reason"]) == (
        "error",
        "it was stopped after 0.02 s, long past its time limit",
    )


@pytest.mark.parametrize(("given", "count", "share"), [(None, 1, 20), (None, 15, 6), (300, 15, 300)])
def test_strategies_share_a_minute_and_a_half_unless_told_otherwise(monkeypatch, given, count, share):
    limits = []
    monkeypatch.setitem(STRATEGIES, "spy", lambda scenario: limits.append(scenario.placement.time_limit))
    compare_strategies(replace(diamond(), placement=Placement(time_limit=given)), ["spy"] * count, Sweep())
    assert limits == [share] * count
