import json
from subprocess import CompletedProcess
from unittest.mock import Mock

import pytest

from backstop.benchmarks import stock
from backstop.benchmarks.failover.trials import Series, probe_interval, ratio_range
from backstop.benchmarks.row import Row
from backstop.benchmarks.static import StaticRoute
from backstop.commands.bench import bench
from placement.model.plan import Leg, Route
from tests.controller.live import deploy, traffic
from tests.support import backstop, wait_for
from topologies.errors import InputError


@pytest.mark.lab
def test_the_failover_benchmark_measures_both_sides():
    link, proof = json.loads(backstop("bench", "failover", "--quick", "--json").stdout)
    assert (link["case"], link["baseline_name"], link["unrecovered"], link["bypassed"]) == (
        "nsfnet link",
        "bare group",
        0,
        0,
    )
    assert link["baseline"] is not None
    assert proof["violations"] == 0


def series_of(*found, **more):
    series = Series()
    for outage in found:
        figures = {"lost": 9, "bypassed": 0, "rate_hz": 1000, "baseline_gap_ms": 2}
        series.add(figures | {"recovered": outage is not None, "outage_ms": outage} | more)
    return series


def test_trials_that_never_recovered_count_on_both_sides():
    row = series_of(10, 30, None).beside(series_of(5, None, None), "link", "bare group")
    keys = ("ours", "worst", "unrecovered", "baseline", "baseline_unrecovered", "ratio")
    assert [row.as_json()[key] for key in keys] == [30, None, 1, None, 2, None]
    assert row.as_json("no end")["baseline"] == "no end"


def test_a_trial_on_a_chain_that_was_lossy_already_is_repeated():
    series = series_of(None, recovered=True, reason="it loses probes with nothing failed")
    assert (series.outages, series.missed, series.wants_more(1)) == ([], 1, True)


def test_trials_that_measure_nothing_end_a_benchmark():
    with pytest.raises(InputError, match="did not happen"):
        series_of(None, reason="the failure did not happen")
    with pytest.raises(InputError, match="16 trials lost nothing"):
        series_of(*[0] * 16, lost=0).wants_more(1)


@pytest.mark.parametrize("failing", ["add", "list"])
def test_a_command_that_fails_is_not_timed(failing):
    machine = Mock(backstop=lambda *words: CompletedProcess(words, 2 * (failing in words), "", "no such"))
    with pytest.raises(InputError, match=f"`chain {failing}` ended with status 2: no such"):
        stock._time_to_protected(machine, 1)


def test_a_failed_step_ends_a_benchmark_and_keeps_the_finished_rows(monkeypatch, capsys):
    def rows(_):
        yield Row("first", "s", 1, 2, "the aim")
        raise InputError("the second failed")

    monkeypatch.setattr(stock, "rows", rows)
    with pytest.raises(InputError, match="the second failed"):
        bench("stock", as_json=True)
    assert [row["case"] for row in json.loads(capsys.readouterr().out)] == ["first"]


def test_the_limit_on_neighbours_is_put_back_even_after_an_error(tmp_path, monkeypatch):
    monkeypatch.setattr(stock, "_NEIGHBOUR_LIMIT", limit := tmp_path / "gc_thresh3")
    limit.write_text("1024\n")
    with pytest.raises(InputError, match="20000"), stock._room_for_neighbours(20_000):
        raise InputError(limit.read_text())
    assert limit.read_text() == "1024\n"


def test_a_ratios_range_follows_the_spread_of_its_trials():
    assert ratio_range([12] * 10, [8] * 10) == [1.5, 1.5]
    # The median of nine draws is below the second least with a chance of 0.1 %, and at most that with 3.0 %.
    assert ratio_range(range(10, 100, 10), [10] * 9) == [2, 8]
    assert ratio_range([12] * 5, [8] * 10) is None


@pytest.mark.parametrize(
    ("path", "cores", "ms"),
    [("abcdefgh", 2, 1), ("abcdefghi", 2, 2), ("abcdefghi", 4, 1), ("abcdedcba", 2, 1)],
)
def test_a_route_across_more_than_four_switches_a_core_is_probed_more_slowly(monkeypatch, path, cores, ms):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: set(range(cores)))
    assert probe_interval(Route((), (Leg(tuple(path)),))) == ms / 1000


def test_the_scale_benchmark_verifies_every_chain():
    rows = json.loads(backstop("bench", "scale", "--quick", "--only", "compiler", "--json").stdout)
    figures = {row["case"].partition(": ")[2]: (row["ours"], row["baseline"]) for row in rows}
    assert (figures["chains verified"], figures["violations"]) == ((100, 10), (0, 0))


@pytest.mark.lab
def test_the_bare_group_carries_the_chains_route_and_turns_off_it_for_each_kind_of_failure(tmp_path):
    with deploy(tmp_path, bfd_ms=100) as deployment:
        lab, route = deployment.lab, deployment.plan().chains["web"].routes[0]
        deployment.controller.kill()
        baseline = StaticRoute(lab, deployment.scenario.chains["web"], route)

        def sessions_up():
            return sum(len(switch.bfd_intervals()) for switch in lab.switches.values())

        whole = sessions_up()
        for spec, skips in (
            ("link:west,a", False),
            ("switch:a", True),
            ("server:a", True),
            ("vnf:web,1", True),
        ):
            baseline.install_bare(*lab.hit_by(spec))
            with traffic(deployment) as before:
                before.flows_again()
            with traffic(deployment) as after:
                lab.fail(spec)
                after.flows_again()
            assert (before.lost, before.bypassed) == (0, 0), spec
            assert bool(after.bypassed) == skips
            wait_for(lambda: sessions_up() < whole, "BFD to notice")  # or it might do so after the repair
            lab.repair()
            lab.wait_live()
