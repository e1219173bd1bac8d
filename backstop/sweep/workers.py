"""Where a sweep's cases run. Each runner yields a case's number and its result as soon as it has one."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import CancelledError
from contextlib import closing, contextmanager
from functools import partial
from typing import Any

from backstop.output import tell
from backstop.sweep.pool import LOST, Pool, Results, Task
from backstop.sweep.record import code_version
from topologies.errors import InputError

Runner = Callable[[Task, Mapping[int, Any]], Results]

_CONNECT_SECONDS = 10


def in_process(function: Task, cases: Mapping[int, Any]) -> Results:
    return ((number, function(case)) for number, case in cases.items())


@contextmanager
def local(jobs: int | None) -> Iterator[Runner]:
    """Run cases in worker processes, even for one job.

    In this process, Ctrl-C would end a search early, and its poorer result would be kept for resuming.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with closing(Pool(jobs or cores or 1)) as pool:
        yield pool.run


@contextmanager
def cluster(address: str) -> Iterator[Runner]:
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'sfc-backstop[dask]'") from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler: no Dask scheduler at {address}: {error}") from None

    def run(function: Task, cases: Mapping[int, Any]) -> Results:
        # Not pure: Dask must not answer from what an earlier run left on the cluster.
        task = partial(_with_same_code, code_version(), function)
        futures = {client.submit(partial(task, case), pure=False): number for number, case in cases.items()}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                result = future.result()
            except distributed.KilledWorker:
                result = LOST
            except CancelledError:
                raise InputError(
                    f"--scheduler: lost {address}; run the same command again to resume"
                ) from None
            yield futures[future], result

    with client:
        if not client.nthreads():
            tell(f"the cluster at {address} has no workers yet; waiting for one")
        yield run


def _with_same_code(version: str, function: Task, case: object) -> Any:
    if code_version() != version:
        raise InputError(
            "--scheduler: a worker has another version of Backstop, Python or a solver library, "
            "so its results could differ; install the same versions everywhere and restart the workers"
        )
    return function(case)
