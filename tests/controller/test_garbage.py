"""Full collections wait until the controller has been idle for a while."""

import gc
import weakref

import pytest

from controller.runtime import garbage


class Cycle:
    def __init__(self):
        self.itself = self


@pytest.fixture
def collector():
    thresholds = gc.get_threshold()
    yield garbage.Collector()
    gc.unfreeze()
    gc.set_threshold(*thresholds)


def test_old_garbage_is_collected_only_after_a_quiet_time(collector, monkeypatch):
    collector.tend(is_idle=True)
    gc.collect()
    cycle = Cycle()
    survivors = [[] for _ in range(200_000)]  # without the collector, so many would start a full collection
    found = weakref.ref(cycle)
    del cycle
    survivors += [[] for _ in range(200_000)]
    collector.tend(is_idle=True)
    assert found()
    monkeypatch.setattr(garbage, "_QUIET", 0.0)
    collector.tend(is_idle=False)
    assert found()
    collector.tend(is_idle=True)
    assert not found()
