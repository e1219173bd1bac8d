"""Probes on a machine that is too busy to read them."""

import time

import numpy as np
import pytest

from mininet_scenarios.probes import session
from mininet_scenarios.probes.trial import judge
from tests.controller.live import deploy
from tests.support import wait_for

pytestmark = pytest.mark.lab


class Clock:
    """Each look at it finds a second gone, of which the process had `share`."""

    time = staticmethod(time.time)

    def __init__(self):
        self.now, self.used, self.share = 0, 0, 0.9

    def monotonic(self):
        self.now, self.used = self.now + 1, self.used + self.share
        return self.now

    def process_time(self):
        return self.used


def test_probes_slow_down_for_a_while_when_their_reader_is_starved(tmp_path, monkeypatch):
    def spacing():
        sent = probes.traces()["web"][0].sent
        return np.median(np.diff(sent[-10:])) if len(sent) > 10 else np.nan

    def figures():
        traces, now = probes.traces(), time.time()
        return judge(probes, deployment.scenario, traces, start, now, now)["web"]

    with (
        deploy(tmp_path) as deployment,
        session.Probes(deployment.lab, deployment.scenario, {"web": 1}, 0.005) as probes,
    ):
        start = time.time()
        monkeypatch.setattr(session, "time", clock := Clock())
        wait_for(lambda: spacing() < 0.01, "probes at the full rate")
        assert not figures()["slowed"]
        clock.share = 0.01
        wait_for(lambda: spacing() > 0.04, "slower probes")
        assert figures()["slowed"]
        clock.share = 0.9
        wait_for(lambda: spacing() < 0.01, "the full rate again")
