"""Worker processes with a pipe each.

The standard library's pools share one queue. With them one worker's death fails every case, and killing a
worker in the middle of a message hangs the parent.
"""

from __future__ import annotations

import multiprocessing
import os
import signal
import sys
import threading
import traceback
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any

Task = Callable[[Any], Any]
Results = Iterator[tuple[int, Any]]

LOST = object()  # in place of a result, when the worker died


class Pool:
    """Up to `size` workers, started as they are needed."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._workers: dict[Connection, BaseProcess] = {}

    def run(self, function: Task, cases: Mapping[int, Any]) -> Results:
        waiting = deque(cases)
        busy: dict[Any, int] = {}
        try:
            while waiting or busy:
                while waiting and len(busy) < self._size:
                    pipe = next((idle for idle in self._workers if idle not in busy), None) or self._start()
                    busy[pipe] = waiting.popleft()
                    with suppress(ConnectionError):  # a dead worker is noticed when we read
                        pipe.send((function, cases[busy[pipe]]))
                for ready in wait(list(busy)):
                    result = self._receive(ready)
                    yield busy.pop(ready), result
        finally:
            for pipe in busy.keys() & self._workers.keys():  # a late answer would go to the wrong case
                self._stop(pipe)

    def _receive(self, pipe: Any) -> Any:
        try:
            result, error = pipe.recv()
        except (EOFError, OSError):
            self._stop(pipe)
            return LOST
        if error:
            raise error
        return result

    def _start(self) -> Connection:
        context = multiprocessing.get_context("spawn")  # a solver's threads do not survive a fork
        ours, theirs = context.Pipe()
        worker = context.Process(target=_serve, args=(theirs,))
        resource_tracker.ensure_running()  # if it started below, it would unblock SIGINT
        # The worker inherits the mask, so Ctrl-C reaches this process alone.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            worker.start()
            self._workers[ours] = worker
        finally:
            theirs.close()
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        return ours

    def _stop(self, pipe: Connection) -> None:
        worker = self._workers.pop(pipe)
        worker.kill()
        worker.join()
        pipe.close()

    def close(self) -> None:
        for pipe in list(self._workers):
            self._stop(pipe)


def _serve(pipe: Connection) -> None:
    os.dup2(2, 1)  # what a user's strategy prints must not spoil --json
    sys.stdout = sys.stderr  # and must not wait in a buffer
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with suppress(EOFError, ConnectionError):
        while True:
            function, case = pipe.recv()
            try:
                answer = function(case), None
            except Exception as error:
                error.add_note(f"In the worker:\n{traceback.format_exc()}")
                answer = None, error  # type: ignore[assignment]
            pipe.send(answer)


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
