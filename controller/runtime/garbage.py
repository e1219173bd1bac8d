"""When Python's garbage collector may stop the controller. A full collection of many rules takes 0.4 s."""

from __future__ import annotations

import gc
import time
from math import inf

_QUIET = 5.0  # seconds without a pass, after which a recovery is taken to be over
# Collections of the middle generation, after which a full one is due, and after which it cannot wait.
_DUE, _OVERDUE = 10, 1000


class Collector:
    """Keeps full collections out of recoveries, where they would delay new backups and the next failover."""

    def __init__(self) -> None:
        self._young = gc.get_threshold()[:2]
        self._has_frozen = False
        self._due_at = inf  # only a pass leaves enough garbage to be worth a collection
        gc.set_threshold(100_000)  # until the controller is ready, there is no failover to delay

    def tend(self, is_idle: bool) -> None:
        """Call it a few times a second, once the controller is ready."""
        if not self._has_frozen:
            gc.freeze()  # most of the first rules stay, so no collection need look at them again
            gc.set_threshold(*self._young, _OVERDUE)
            self._has_frozen = True
        if not is_idle:
            self._due_at = time.monotonic() + _QUIET
        elif time.monotonic() > self._due_at and gc.get_count()[2] >= _DUE:
            gc.collect()
            self._due_at = inf
