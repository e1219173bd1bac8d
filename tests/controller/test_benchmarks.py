import json
from contextlib import contextmanager
from functools import partial
from subprocess import CompletedProcess
from unittest.mock import Mock

import pytest

from backstop.benchmarks import stock
from backstop.benchmarks.probing import probe_interval
from backstop.benchmarks.row import Row
from backstop.benchmarks.runner import Case, Effort, run
from backstop.benchmarks.series import Series, ratio_range
from backstop.benchmarks.static import StaticRoute
from backstop.benchmarks.stock_network import StockNetwork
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


@pytest.mark.lab
def test_the_copies_benchmark_measures_both_protocols():
    rows = json.loads(backstop("bench", "copies", "--quick", "--json").stdout)
    assert [(row["case"], row["ratio"] > 0) for row in rows] == [
        ("tcp, 2 copies", True),
        ("udp, 2 copies", True),
    ]


@pytest.mark.lab
@pytest.mark.needs("sshd", "ssh")
def test_the_machines_benchmark_kills_a_machine_under_connections():
    outage, broken = json.loads(backstop("bench", "machines", "--quick", "--json").stdout)
    assert (outage["bypassed"], broken["ours"], broken["baseline"]) == (0, 0, 0)
    assert broken["connections"] >= 50


def series_of(goal, *found, **more):
    """Trials that give these outages in turn, until the series has `goal` of them."""
    usual = {"lost": 9, "bypassed": 0, "rate_hz": 1000, "baseline_gap_ms": 2}
    chains = ({"web": usual | {"recovered": bool(outage), "outage_ms": outage} | more} for outage in found)
    live = Mock(ask_agent=lambda _: {"bfd_ms": 0})
    live.trial.side_effect = [{"time": 0, "events": [], "chains": each} for each in chains]
    return Series(live, "link:a,b", "web").extend(goal)


def test_trials_that_never_recovered_count_on_both_sides():
    row = series_of(3, 10, 30, None).beside(series_of(3, 5, None, None), "bare group")
    keys = ("ours", "worst", "unrecovered", "baseline", "baseline_unrecovered", "ratio")
    assert [row.as_json()[key] for key in keys] == [30, None, 1, None, 2, None]
    assert row.as_json("no end")["baseline"] == "no end"


def test_a_trial_on_a_chain_that_was_lossy_already_is_repeated():
    series = series_of(1, None, 12, recovered=True)
    assert (series.outages, series.repeated) == ([12], 1)


def test_trials_that_measure_nothing_end_a_benchmark():
    with pytest.raises(InputError, match="did not happen"):
        series_of(1, None, reason="the failure did not happen")
    with pytest.raises(InputError, match="16 trials lost nothing"):
        series_of(1, *[1] * 16, lost=0)


@pytest.mark.parametrize("failing", ["add", "list"])
def test_a_command_that_fails_is_not_timed(failing):
    live = Mock(hosts=("h1", "h2"))
    live.machine.backstop = lambda *words: CompletedProcess(words, 2 * (failing in words), "", "no such")
    for method in (StockNetwork.type, StockNetwork.type_chain_add):
        setattr(live, method.__name__, partial(method, live))
    with pytest.raises(InputError, match=f"`chain {failing}` ended with status 2: no such"):
        stock._time_to_protected(live, 1)


def test_a_failed_step_ends_a_benchmark_and_keeps_the_finished_rows(monkeypatch, capsys):
    failing = Mock(side_effect=InputError("the second failed"))
    cases = [Case("first", Row, "s", 1, 2, "the aim"), Case("second", failing)]
    monkeypatch.setattr(stock, "cases", lambda _: cases)
    with pytest.raises(InputError, match="the second failed"):
        bench("stock", as_json=True)
    assert [row["case"] for row in json.loads(capsys.readouterr().out)] == ["first"]


def test_a_network_starts_once_for_the_cases_that_share_it_and_not_at_all_for_others():
    log = []

    @contextmanager
    def network(name):
        log.append(f"start {name}")
        yield name
        log.append(f"stop {name}")

    def measure(live):
        return (Row("s", 1, 2, live, name=part) for part in (", x", ", y"))

    a, b, c = map(network, "abc")
    cases = [Case(name, measure, on=on) for name, on in (("a1", a), ("a2", a), ("b1", b), ("c1", c))]
    rows = run(lambda _: cases, Effort(only=("a", "c1, y")))
    assert [row.name for row in rows] == ["a1, x", "a1, y", "a2, x", "a2, y", "c1, y"]
    assert log == ["start a", "stop a", "start c", "stop c"]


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
