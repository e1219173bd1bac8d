"""The arithmetic of a trial, on made-up arrivals, and the choice of probes."""

from dataclasses import replace

import numpy as np
import pytest

from mininet_scenarios.flows import probe_flow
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


def test_outage_is_the_mean_of_both_directions():
    found = figures([arrivals(range(500, 509)), arrivals(range(500, 529))], 0.5, 0.49)
    assert (found["forward_outage_ms"], found["reverse_outage_ms"], found["outage_ms"]) == (10, 30, 20)
    assert (found["recovered"], found["sent"], found["lost"], found["baseline_gap_ms"]) == (True, 4000, 38, 1)
    timeline = found["timeline"]
    assert timeline["received"][0] == 2 * timeline["bin_ms"]
    assert timeline["received"][(4 - timeline["start_ms"]) // timeline["bin_ms"]] == 0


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
