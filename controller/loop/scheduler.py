"""Threads and waiting. A thread runs until it waits."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

from controller.openflow.switch import Reply, SwitchError, Task
from controller.support.clock import Clock

T = TypeVar("T")


class Signal(Protocol):
    """A flag that threads can wait for."""

    def set(self) -> None: ...

    def clear(self) -> None: ...

    def is_set(self) -> bool: ...

    def wait(self, timeout: float | None = None) -> bool: ...


class Scheduler(Clock, Protocol):
    """Eventlet's threads, or a test's."""

    def sleep(self, seconds: float) -> None: ...

    def signal(self) -> Signal: ...

    def spawn(self, function: Callable[..., object], *arguments: Any) -> None: ...

    def close(self) -> None:
        """End every thread that was spawned."""


def answer(scheduler: Scheduler, reply: Reply) -> Any:
    """Wait for a switch's answer. Raises SwitchError if it refuses, or goes away."""
    if not reply.is_done:
        done = scheduler.signal()
        reply.on_done = done.set
        done.wait()
    if reply.error:
        raise reply.error
    return reply.value


def run_task(scheduler: Scheduler, task: Task[T], before_waiting: Callable[[], None] = lambda: None) -> T:
    """Run a task to its end, and do its waiting for it."""
    try:
        awaited = next(task)
        while True:
            before_waiting()
            if not isinstance(awaited, Reply):
                scheduler.sleep(awaited)
                awaited = next(task)
                continue
            try:
                value = answer(scheduler, awaited)
            except SwitchError as error:
                awaited = task.throw(error)
            else:
                awaited = task.send(value)
    except StopIteration as end:
        return end.value
