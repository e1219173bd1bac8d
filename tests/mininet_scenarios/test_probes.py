"""Probes that must slow down: on a machine that is too busy to read them, and through a shaper."""

import time

import numpy as np
import pytest

from backstop.harness.trials import run_trial
from mininet_scenarios.probes import session, station
from mininet_scenarios.probes.trial import judge
from tests.controller.live import THREE_WAYS, deploy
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
        deploy(tmp_path, bfd_ms=0) as deployment,
        session.Probes(deployment.lab, deployment.scenario, {"web": 1}, 0.005) as probes,
    ):
        start = time.time()
        monkeypatch.setattr(station, "time", clock := Clock())
        wait_for(lambda: spacing() < 0.01, "probes at the full rate")
        assert not figures()["slowed"]
        clock.share = 0.01
        wait_for(lambda: spacing() > 0.04, "slower probes")
        assert figures()["slowed"]
        clock.share = 0.9
        wait_for(lambda: spacing() < 0.01, "the full rate again")


def test_probes_fit_through_a_slow_shaper_so_that_only_a_failure_is_an_outage(tmp_path):
    shaped = THREE_WAYS.replace("{kind: monitor}", "{kind: shaper, rate: 100kbit/s}")
    with deploy(tmp_path, shaped) as deployment:
        calm = deployment.trial(traffic="tcp")["chains"]["web"]
        hit = run_trial(deployment, "silent-link:west,a")["chains"]["web"]
    assert (calm["recovered"], calm["lost"], calm["outage_ms"]) == (True, 0, 0)
    assert (calm["connections"], calm["connections_broken"]) == (8, 0)
    assert hit["lost"] > 0
    assert hit["outage_ms"] >= 1000 * hit["lost"] / 2 / hit["rate_hz"]
