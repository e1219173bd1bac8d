"""Experiment sweeps: one function over many cases, here, on every core or on a Dask cluster.

A *case* is one input of the function. `workers` decides where cases run, and `record` keeps finished cases
on disk so that an interrupted sweep can resume.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Annotated, Any, TypeVar

import typer

from backstop.output import tell
from backstop.sweep.record import Record, key_of
from backstop.sweep.workers import DIED, LOST, Runner, cluster, in_process, local
from topologies.errors import InputError

__all__ = ["JobsOption", "SchedulerOption", "Sweep", "open_sweep"]

JobsOption = Annotated[
    int | None, typer.Option("--jobs", min=1, metavar="N", help="Processes to use; every core if left out.")
]
SchedulerOption = Annotated[
    str | None, typer.Option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster at ADDRESS.")
]

Case = TypeVar("Case")
Result = TypeVar("Result")

_SECONDS_BETWEEN_REPORTS = 3
_INTERRUPTED = 130  # what shells report for SIGINT


class Sweep:
    """Runs cases and shows progress.

    `Sweep()` works in this process and keeps nothing. Commands get theirs from `open_sweep`.
    """

    def __init__(self, runner: Runner = in_process, record: Record | None = None) -> None:
        self._runner, self._record = runner, record

    def map(
        self,
        function: Callable[[Case], Result],
        cases: Iterable[Case],
        label: str = "cases",
        *,
        lost: Callable[[Case], Result] | None = None,
        reusable: Callable[[Case], bool] = lambda _: True,
    ) -> list[Result]:
        """`function` of each case, in order.

        The function is defined at the top of a module, or is a `functools.partial` of one that is. Its result
        depends on its arguments alone, so seeds go in the case. Cases and results can be pickled.
        `lost` gives the result of a case whose worker dies; without it, a death ends the sweep.
        A case that is not `reusable` is never kept for resuming. That suits one which runs a user's code,
        since the code may have changed.
        """
        listed = list(cases)
        record = self._record
        keys = {
            number: key_of(function, case) for number, case in enumerate(listed) if record and reusable(case)
        }
        results: dict[int, Any] = record.recall(keys) if record else {}
        if results:
            tell(f"{label}: resuming with {len(results)} of {len(listed)} done")
        pending = {number: case for number, case in enumerate(listed) if number not in results}
        reported = time.monotonic()
        for number, result in self._runner(function, pending) if pending else ():
            if result is not LOST:
                results[number] = result
                if record and number in keys:
                    record.keep(keys[number], result)
            elif lost:
                results[number] = lost(listed[number])
            else:
                raise InputError(DIED)
            if time.monotonic() - reported > _SECONDS_BETWEEN_REPORTS:
                tell(f"{label}: {len(results)} of {len(listed)} done")
                reported = time.monotonic()
        return [results[number] for number in range(len(listed))]


@contextmanager
def open_sweep(jobs: int | None = None, scheduler: str | None = None) -> Iterator[Sweep]:
    """A command's sweep. Results stay on disk until the block ends well, so a broken run resumes."""
    if jobs and scheduler:
        tell("--jobs has no effect with --scheduler: the cluster's workers decide")
    record = Record()
    try:
        with cluster(scheduler) if scheduler else nullcontext(partial(local, jobs)) as runner:
            yield Sweep(runner, record)
    except KeyboardInterrupt:
        tell("interrupted; run the same command again to resume")
        raise typer.Exit(_INTERRUPTED) from None
    record.forget()
