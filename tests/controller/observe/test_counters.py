import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.model.flows import Rule
from controller.observe.dampening import Dampening
from controller.observe.evidence.counters import HopCounters
from controller.rules.pipeline import CLASSIFY, HOPS

LABEL = "02:00:00:00:00:01"
SENDING = Rule(CLASSIFY, 1, (), (("eth_dst", LABEL), ("output", 2)))
RECEIVING = Rule(HOPS, 100, (("eth_dst", LABEL),), (("output", 1),))


def losses(seed, seconds, sent, received):
    """What is found after each reading, when each counter is up to half a second old."""
    draw, counters, found = random.Random(seed), HopCounters(), []
    for step in range(2, 2 * seconds):
        for node, rule, count in (("a", SENDING, sent), ("b", RECEIVING, received)):
            now = step / 2 + draw.uniform(0, 0.2)
            counters.record(node, 0, now, [(rule, int(count(now - draw.uniform(0, 0.5))))], lambda _: True)
        found.append(counters.loss("a", 2, "b"))
    return found


@given(st.integers(), st.lists(st.integers(0, 5000), min_size=40, max_size=40))
def test_late_counters_never_look_like_loss(seed, rates):
    def count(now):
        return sum(rates[: int(now)]) + rates[int(now)] * (now % 1)

    assert not any(losses(seed, 30, count, count))


def test_a_black_hole_shows_within_four_seconds_and_a_steady_loss_later():
    assert losses(1, 14, lambda now: 200 * now, lambda now: 200 * min(now, 10))[-1] == 1
    assert 0 < losses(1, 60, lambda now: 200 * now, lambda now: 160 * now)[-1] <= 0.2


def test_the_hold_down_grows_while_a_link_flaps_and_shrinks_once_it_rests():
    dampening, waits = Dampening(2), []
    for now in (0, 3, 8, 3600):
        dampening.failed("link:a,b", now)
        dampening.repaired("link:a,b", now)
        waits.append(dampening.dampened(now)["link:a,b"] - now)
    assert waits[0] == waits[3] == pytest.approx(2)
    assert 3 < waits[1] < waits[2]
