"""One pass after another, whenever something may have changed. A pass that fails is tried again later."""

from __future__ import annotations

import traceback
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from controller.loop.scheduler import Scheduler, Signal
from controller.openflow.switch import RefusedError, SwitchError
from controller.support.events import Events
from topologies.errors import InputError

RETRY, _SLOWEST_RETRY = 2.0, 30.0  # seconds
_TRIES = 3  # of a request, while switches come and go


@dataclass
class _Request:
    work: Callable[[], Any]
    done: Signal
    result: Any = None
    error: str | None = None


class Passes:
    """`run_pass` returns the seconds after which to run it again, or None to wait for a change."""

    def __init__(self, run_pass: Callable[[], float | None], scheduler: Scheduler, events: Events) -> None:
        self._run_pass, self._scheduler, self._events = run_pass, scheduler, events
        self._wanted = scheduler.signal()
        self._requests: deque[_Request] = deque()
        self._again_after: float | None = None
        self.busy = False
        self.count = 0
        self._failures = 0  # in a row

    @property
    def is_idle(self) -> bool:
        return not (self.busy or self._wanted.is_set()) and self._again_after is None

    def wake(self) -> None:
        self._wanted.set()

    def submit(self, work: Callable[[], Any]) -> Any:
        """Run something between two passes, and wait for its result. Raises InputError if it fails."""
        request = _Request(work, self._scheduler.signal())
        self._requests.append(request)
        self.wake()
        request.done.wait()
        if request.error:
            raise InputError(request.error)
        return request.result

    def refuse_all(self, why: str) -> None:
        while self._requests:
            request = self._requests.popleft()
            request.error = why
            request.done.set()

    def run(self) -> None:
        while True:
            self._wanted.wait(self._again_after)
            self._wanted.clear()
            self.busy = True
            self.count += 1
            if self._requests:
                self._serve(self._requests[0])
                self._requests.popleft().done.set()
                self.wake()  # to tidy up after a refusal, and for the next request
            else:
                self._again_after = self._pass()
            self.busy = False

    def _serve(self, request: _Request) -> None:
        for _ in range(_TRIES):
            try:
                request.result, request.error = request.work(), None
            except (InputError, RefusedError) as error:
                request.error = str(error)
            except SwitchError as error:
                request.error = str(error)
                self._scheduler.sleep(0.1)
                continue
            except Exception as error:
                request.error = self._report(error)
            return

    def _pass(self) -> float | None:
        """Nothing may end the loop."""
        try:
            again_after = self._run_pass()
        except SwitchError:
            pass  # the observer has told of it
        except Exception as error:
            self._report(error)
        else:
            self._failures = 0
            return again_after
        self._failures += 1
        return min(RETRY * 2 ** min(self._failures - 1, 10), _SLOWEST_RETRY)

    def _report(self, error: Exception) -> str:
        text = str(error) if isinstance(error, InputError) else traceback.format_exc()
        self._events.add("error", text)
        return text.strip().splitlines()[-1]
