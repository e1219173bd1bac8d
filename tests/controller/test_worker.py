"""The worker and the copies of a process, when they die or meet a fault."""

import os
import signal
import time
from contextlib import closing
from functools import partial

import pytest

from controller.model.flows import cookie_of
from controller.support.worker import Worker, WorkerError, in_a_copy, side_by_side


@pytest.fixture
def worker():
    with closing(Worker()) as started:
        yield started


def die_once(mark):
    if not mark.exists():
        mark.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return "done"


def die_amid_items(mark):
    yield "first"
    yield die_once(mark)


def die_beside_a_copy(mark):
    def copy():
        while mark.with_suffix(".first").read_text() == str(parent):
            time.sleep(0.05)

    parent = os.getpid()
    mark.with_suffix(".first").write_text("" if mark.exists() else str(parent))
    return side_by_side([lambda: time.sleep(0.2) or die_once(mark), copy])[0]


def test_a_worker_that_died_while_idle_is_replaced(worker):
    first = worker.call(os.getpid)
    os.kill(first, signal.SIGKILL)
    assert worker.call(os.getpid) not in (first, os.getpid())


def test_a_job_whose_process_dies_is_done_again(worker, tmp_path):
    assert list(worker.stream(die_amid_items, tmp_path / "a")) == ["first", "done"]
    assert worker.call(die_beside_a_copy, tmp_path / "b") == "done"
    assert in_a_copy(partial(die_once, tmp_path / "c")) == "done"


def test_a_real_fault_is_one_line_and_the_worker_goes_on(worker):
    with pytest.raises(WorkerError, match=r"^a helper process died 3 times in a row \(exit status 7\).*\Z"):
        worker.call(os._exit, 7)
    with pytest.raises(WorkerError, match=r"^internal error at \S+: ZeroDivisionError: .*\Z"):
        worker.call(divmod, 1, 0)
    assert worker.call(abs, -1) == 1


def remembered_after(name):
    cookie_of(name)
    return cookie_of.cache_info().currsize


def test_neither_process_remembers_every_chain_that_it_has_seen(worker):
    names = [f"chain-{number}" for number in range(1000)]
    sizes = [(worker.call(remembered_after, name), remembered_after(name)) for name in names]
    there, here = map(max, zip(*sizes[250:], strict=True))
    assert 1 < there <= 200 and 1 < here <= 200
