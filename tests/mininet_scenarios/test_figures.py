"""The arithmetic of a trial, on made-up arrivals, and the choice of probes."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from backstop.harness.results import print_result
from backstop.harness.summary import NO_END, outages, percentile
from mininet_scenarios.flows import probe_flow
from mininet_scenarios.probes import live
from mininet_scenarios.probes.figures import bypasses, figures
from mininet_scenarios.probes.trace import Trace
from placement.model.addressing import ends, hosts
from placement.model.scenario import Chain, FirewallRule, Function, Match
from tests.mininet_scenarios.bare import FUNCTIONS, pair

SENT = np.arange(2000) / 1000


def arrivals(missing=(), sent=SENT, late=None, twice=()):
    numbers = np.array([number for number in range(len(sent)) if number not in missing] + list(twice), int)
    times = sent[numbers] + [0.0002 + (late or {}).get(number, 0) for number in numbers]
    order = np.argsort(times, kind="stable")
    return Trace(0.001, sent, numbers[order], times[order])


def test_the_live_view_reports_an_outage_however_long_ago_it_began():
    sent = np.arange(100_000) / 1000
    [gap] = live._gaps(arrivals(range(5000, 95_000), sent), since=94, until=99, carried=None)
    assert (gap.is_complete, round(gap.end - gap.start)) == (True, 90)
    # The probes are started again while it lasts.
    [begun] = live._gaps(arrivals(range(5000, 50_000), sent[:50_000]), since=47, until=50, carried=None)
    [gap] = live._gaps(arrivals(range(45_000), sent[50_000:]), since=94, until=99, carried=begun)
    assert (begun.is_complete, gap.is_complete, round(gap.end - gap.start), gap.lost) == (
        False,
        True,
        90,
        90_000,
    )


def test_outage_is_the_mean_of_both_directions():
    found = figures([arrivals(range(500, 509)), arrivals(range(500, 529))], 0.5, 0.49)
    assert (found["forward_outage_ms"], found["reverse_outage_ms"], found["outage_ms"]) == (10, 30, 20)
    assert (found["recovered"], found["sent"], found["lost"], found["baseline_gap_ms"]) == (True, 4000, 38, 1)
    timeline = found["timeline"]
    assert timeline["received"][0] == 2 * timeline["bin_ms"]
    assert timeline["received"][(4 - timeline["start_ms"]) // timeline["bin_ms"]] == 0


def test_a_queue_that_overflows_and_then_empties_at_once_does_not_hide_the_outage():
    held = {number: 0.728 - SENT[number] - (600 - number) / 1e6 for number in range(500, 600)}
    found = figures([arrivals(range(600, 728), late=held)] * 2, 0.5, 0.49)
    assert (found["outage_ms"], found["forward_lost"]) == (129, 128)


def test_a_loss_before_the_failure_is_counted_apart_unless_nothing_fails():
    both = [arrivals(range(100, 109))] * 2
    keys = ("outage_ms", "lost", "lost_before")
    assert [figures(both, 0.5, 0.49)[key] for key in keys] == [0, 0, 18]
    assert [figures(both, 0.5, 0.49, steady=True)[key] for key in keys] == [10, 18, 0]


def test_a_loss_at_the_very_end_is_in_the_outage():
    found = figures([arrivals(range(1991, 2000))] * 2, 0.5, 0.49)
    assert (found["outage_ms"], found["lost"]) == (10, 18)


def test_a_chain_that_loses_probes_anyway_has_no_outage():
    found = figures([arrivals(range(7, 2000, 50))] * 2, 0.5, 0.49)
    assert (found["recovered"], found["outage_ms"]) == (True, None)
    assert "with nothing failed" in found["reason"]


@st.composite
def one_way(draw):
    """Runs of probes are lost, others wait in a queue that empties at once, and some arrive twice."""
    runs = st.lists(st.tuples(st.integers(0, 1999), st.integers(1, 200)), max_size=3)
    lost, held = ([range(first, min(2000, first + size)) for first, size in draw(runs)] for _ in range(2))
    missing = set().union(*lost)
    late = {number: SENT[run[-1]] - SENT[number] for run in held for number in run}
    twice = draw(st.sets(st.integers(0, 1999), max_size=3)) - missing
    return arrivals(missing, late=late, twice=twice), missing, 1000 * max(late.values(), default=0)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(one_way(), one_way(), st.booleans())
def test_outage_and_loss_agree(forward, reverse, steady):
    found = figures([forward[0], reverse[0]], 0.5, 0.49, steady)
    assert found["lost"] + found["lost_before"] == len(forward[1]) + len(reverse[1])
    for way, (_, missing, longest_wait) in {"forward": forward, "reverse": reverse}.items():
        outage, lost = found[f"{way}_outage_ms"], found[f"{way}_lost"]
        assert lost >= sum(steady or number >= 500 for number in missing)
        if outage is None:
            assert "reason" in found or not found["recovered"] or missing >= set(range(490))
        else:
            # Probes are 1 ms apart. An interruption also lasts until the next probe, which may be held up.
            assert lost <= outage <= lost + found["interruptions"] * (1 + longest_wait) + 0.01
            assert (outage == 0) == (lost == 0)


def test_a_trial_that_never_recovered_is_the_longest_and_one_that_measured_nothing_is_left_out():
    back, never = {"recovered": True, "outage_ms": 10.0}, {"recovered": False, "outage_ms": None}
    assert outages([back, never, never | {"reason": "the failure did not happen"}]) == [10, NO_END]
    assert percentile([10, 30, NO_END]) == 30
    assert percentile([10, 20, 30, NO_END]) == 25
    assert percentile([10, NO_END]) == percentile([10, 30, NO_END], 95) == NO_END


@pytest.mark.parametrize(
    ("found", "row"),
    [([10, 30, None], "NO: 2 of 3 30 no end"), ([10, None, None], "NO: 1 of 3 no end no end")],
)
def test_the_table_counts_the_trials_that_never_recovered(found, row, capsys):
    result = json.loads(Path("tests/stored/results-1.json").read_text())
    [trial] = result["trials"]
    chains = (trial["chains"]["office"] | {"outage_ms": ms, "recovered": ms is not None} for ms in found)
    print_result(result | {"trials": [trial | {"chains": {"office": chain}} for chain in chains]})
    assert f"switch:upper office {row}" in " ".join(capsys.readouterr().out.split())


def test_a_second_interruption_adds_to_the_outage():
    found = figures([arrivals({*range(500, 509), *range(700, 704)})] * 2, 0.5, 0.49)
    assert (found["outage_ms"], found["interruptions"]) == (15, 2)


def test_a_stall_of_the_sender_is_no_outage():
    sent = SENT + 0.04 * (SENT > 0.6045)
    found = figures([arrivals(sent=sent)] * 2, 0.5, 0.49)
    assert (found["outage_ms"], found["longest_gap_ms"], found["sender_stall_ms"]) == (0, 41, 0)
    found = figures([arrivals(range(600, 609), sent=sent)] * 2, 0.5, 0.49)
    assert (found["outage_ms"], found["sender_stall_ms"]) == (50, 40)


def test_recovery_is_judged_on_the_last_moments_even_if_probes_were_slowed():
    sent = np.concatenate([SENT[:500], 0.5 + 10 * SENT[:100]])
    found = figures([arrivals(range(400, 560), sent=sent)] * 2, 0.4, 0.39)
    assert (found["recovered"], found["outage_ms"]) == (True, 701)
    assert not figures([arrivals(range(585, 600), sent=sent)] * 2, 0.4, 0.39)["recovered"]


def test_late_and_repeated_probes_are_not_lost():
    found = figures([arrivals(late={600: 0.01, 601: 0.01}, twice=[700]), arrivals()], 0.5, 0.49)
    assert [found[key] for key in ("outage_ms", "lost", "reordered", "duplicates")] == [0, 0, 2, 1]


@pytest.mark.parametrize("missing", [range(500, 2000), range(1850, 2000), range(2000)])
def test_one_dead_direction_is_not_recovered(missing):
    found = figures([arrivals(), arrivals(missing)], 0.5, 0.49)
    assert (found["recovered"], found["outage_ms"], found["lost"]) == (False, None, len(missing))


@pytest.mark.parametrize(
    ("through", "ordered", "seen", "expected"),
    [
        (("fw", "tm"), True, ["fw", "tm"], (0, 0)),
        (("fw", "tm"), True, ["fw", "fw", "tm"], (0, 0)),  # turned back, and through the standby
        (("fw", "tm"), True, ["tm", "fw"], (1, 0)),
        (("fw", "tm"), False, ["tm", "fw"], (0, 0)),
        (("fw", "fw"), True, ["fw"], (1, 0)),
        (("fw", "open"), True, ["fw"], (1, 1)),
        (("fw", "open"), True, ["open"], (1, 0)),
    ],
)
def test_a_bypass_is_a_function_missed_or_out_of_order(through, ordered, seen, expected):
    chain, both = Chain("web", "a", "b", through, ordered=ordered), [arrivals(sent=SENT[:1])] * 2
    visits = {
        ("web", 0, 0): [(place / 1e5, name) for place, name in enumerate(seen)],
        ("web", 1, 0): [(place / 1e5, name) for place, name in enumerate(through[::-1])],
    }
    assert tuple(bypasses(chain, FUNCTIONS, both, visits).values()) == expected


def flow_of(scenario, name="web"):
    chain = scenario.chains[name]
    return probe_flow(scenario, chain, ends(hosts(scenario), chain))


def test_probes_avoid_what_a_higher_chain_claims():
    web = Chain("web", "a", "b", ())
    assert flow_of(pair(web, Chain("voice", "b", "a", (), match=Match("udp")))).protocol == "tcp"
    assert flow_of(pair(web, Chain("old", "a", "b", (), match=Match(ip_version=4)))).ip_version == 6
    assert flow_of(pair(web, Chain("all", "a", "b", (), priority=1))) is None


def test_probes_find_the_hole_in_a_firewall():
    wall = Function(
        "fw", "firewall", rules=(FirewallRule("accept", Match("tcp", dst_port=22)),), policy="drop"
    )
    flow = flow_of(replace(pair(Chain("web", "a", "b", ("fw",))), functions={"fw": wall}))
    assert (flow.protocol, flow.dst_port) == ("tcp", 22)
