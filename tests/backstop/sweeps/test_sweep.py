import math
import multiprocessing
import os
from dataclasses import replace
from functools import partial
from pathlib import Path

import pytest
import typer
from distributed import LocalCluster

from backstop.studies.comparison import compare_strategies
from backstop.studies.experiments.file import load_experiment
from backstop.studies.experiments.online import play
from backstop.sweep import Sweep, open_sweep, record, workers
from backstop.sweep.record import Record, key_of
from placement.model.scenario import Placement
from placement.solve import solve
from tests.support import diamond
from topologies.errors import InputError

CASES = [replace(diamond(bandwidth=rate), placement=Placement("subchain-matching")) for rate in (1, 2, 3)]


def run(cases=CASES, function=solve):
    """The numbers of the cases that had to be worked out, by a sweep that never gets to clear its record."""
    ran = []

    def runner(function, cases):
        ran.extend(cases)
        return workers.in_process(function, cases)

    plans = Sweep(runner, Record()).map(function, cases)
    assert [plan.cost.bandwidth for plan in plans] == [2 * case.chains["web"].bandwidth for case in cases]
    return ran


def test_only_what_is_not_on_record_is_run():
    assert run(CASES[:2]) == [0, 1]
    assert run(CASES[::-1]) == [0]
    assert run() == []


def test_nothing_is_reused_after_the_code_changes(monkeypatch):
    run()
    monkeypatch.setattr(record, "code_version", lambda: "another")
    assert run() == [0, 1, 2]


def test_the_code_version_follows_the_source(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(record, "_PACKAGES", ("edited",))
    (tmp_path / "edited" / "inner").mkdir(parents=True)
    versions = []
    for text in "a = 1", "a = 2", "a = 1":
        (tmp_path / "edited" / "inner" / "module.py").write_text(text)
        versions.append(record.code_version.__wrapped__())
    assert versions[0] == versions[2] != versions[1]


def test_results_of_a_function_from_outside_are_never_reused():
    assert run(function=lambda case: solve(case)) == run(function=lambda case: solve(case)) == [0, 1, 2]


def test_keys_tell_inputs_apart_and_ignore_caches():
    used = diamond()
    assert used.network.adjacent
    assert key_of(solve, used) == key_of(solve, diamond())
    cases = [
        used,
        diamond(max_delay=5),
        replace(used, placement=Placement(seed=1)),
        1,
        1.0,
        "1",
        (1,),
        {1},
        {1: 1},
    ]
    keys = [key_of(solve, case) for case in cases] + [key_of(partial(solve, n), 1) for n in (1, 2)]
    assert len(set(keys)) == len(keys)


def test_a_damaged_result_is_worked_out_again(records):
    run()
    file = records / key_of(solve, CASES[1])
    file.write_bytes(file.read_bytes()[:-9])
    assert run() == [1]


def test_a_record_that_others_can_write_is_not_read(records, capsys):
    run()
    records.chmod(0o777)
    assert run() == [0, 1, 2]
    assert "another user can write" in capsys.readouterr().err


def test_a_record_outlives_an_interruption_but_not_success(records, capsys):
    with pytest.raises(typer.Exit) as stopped, open_sweep(2) as sweep:
        assert sweep.map(math.sqrt, [1, 4, 9]) == [1, 2, 3]
        raise KeyboardInterrupt
    assert stopped.value.exit_code == 130
    assert len(list(records.iterdir())) == 3
    assert not multiprocessing.active_children()
    with open_sweep(2) as sweep:
        assert sweep.map(math.sqrt, [1, 4, 9]) == [1, 2, 3]
    assert "resuming with 3 of 3 done" in capsys.readouterr().err
    assert not list(records.iterdir())


def test_after_an_error_or_a_death_no_case_gets_anothers_result():
    with open_sweep(2) as sweep:
        with pytest.raises(ValueError, match="math domain"):
            sweep.map(math.sqrt, [-1, 4, 9])
        with pytest.raises(InputError, match="a worker died"):
            sweep.map(os._exit, [1])
        assert sweep.map(math.sqrt, [16, 25]) == [4, 5]


@pytest.fixture(scope="module")
def scheduler():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, scheduler_port=0, **options) as cluster:
        yield cluster.scheduler_address


def test_a_cluster_gives_the_same_results(scheduler):
    scenario = diamond(availability=0.9899)
    names = ["end-to-end", "shared-genetic", "random"]
    with open_sweep(scheduler=scheduler) as sweep:
        there = compare_strategies(scenario, names, sweep)
        awkward = sweep.map(repr, [(len, "x"), {"a": [1]}])  # Dask would take the first for a task
    here = compare_strategies(scenario, names, Sweep())
    assert all(row["admitted"] for row in here)
    assert [{**row, "seconds": 0} for row in there] == [{**row, "seconds": 0} for row in here]
    assert awkward == [repr((len, "x")), "{'a': [1]}"]


def test_a_cluster_plays_an_experiment_as_this_process_does(scheduler):
    runs = [replace(run, arrivals=10) for run in load_experiment(Path("docs/examples/online.yaml")).runs[:2]]
    with open_sweep(scheduler=scheduler) as sweep:
        there = sweep.map(play, runs)
    untimed = partial(replace, seconds=0, ms_per_arrival=0)
    assert [untimed(result) for result in there] == [untimed(play(run)) for run in runs]
    assert all(result.accepted for result in there)


def test_workers_with_other_code_are_refused(scheduler, monkeypatch):
    monkeypatch.setattr(workers, "code_version", lambda: "another")
    with pytest.raises(InputError, match="another version"), open_sweep(scheduler=scheduler) as sweep:
        sweep.map(math.sqrt, [4])


def test_an_address_that_makes_no_sense_is_a_message():
    with pytest.raises(InputError, match="no Dask scheduler"), open_sweep(scheduler="nonsense://127.0.0.1"):
        pass
