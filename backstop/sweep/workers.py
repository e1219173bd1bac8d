"""Where a sweep's cases run. Each runner yields a case's number and its result as soon as it has one."""

from __future__ import annotations

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import BrokenExecutor, CancelledError, Future, as_completed
from contextlib import contextmanager
from functools import partial
from multiprocessing import resource_tracker
from typing import Any

from backstop.output import tell
from backstop.sweep.record import code_version
from topologies.errors import InputError

Task = Callable[[Any], Any]
Results = Iterator[tuple[int, Any]]
Runner = Callable[[Task, Mapping[int, Any]], Results]

LOST = object()  # in place of a result, when the worker died
DIED = "a worker died, perhaps out of memory; run again, with fewer --jobs, to resume"
_CONNECT_SECONDS = 10


def in_process(function: Task, cases: Mapping[int, Any]) -> Results:
    return ((number, function(case)) for number, case in cases.items())


def local(jobs: int | None, function: Task, cases: Mapping[int, Any]) -> Results:
    """Run cases in worker processes, even for one job.

    In this process, Ctrl-C would end a search early, and its poorer result would be kept for resuming.
    """
    from pebble import ProcessExpired, ProcessPool  # only the commands that sweep should pay for the import

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    spawn = multiprocessing.get_context("spawn")  # a solver's threads do not survive a fork
    pool = ProcessPool(min(jobs or cores or 1, len(cases)), initializer=_prepare_worker, context=spawn)
    futures: dict[Future[Any], int]
    try:
        with _ctrl_c_blocked():  # workers inherit this, so that they print no traceback while they start
            futures = {pool.schedule(function, [case]): number for number, case in cases.items()}
        for future in as_completed(futures):
            yield futures[future], LOST if isinstance(future.exception(), ProcessExpired) else future.result()
    except BrokenExecutor:
        raise InputError(DIED) from None
    finally:
        pool.stop()
        pool.join()


@contextmanager
def _ctrl_c_blocked() -> Iterator[None]:
    resource_tracker.ensure_running()  # starting it later would unblock the signal
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _prepare_worker() -> None:
    def end_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # Pebble's own handler would wait for the solver to return
    os.dup2(2, 1)  # what a user's strategy prints must not spoil --json
    sys.stdout = sys.stderr  # it must not wait in a buffer either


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
