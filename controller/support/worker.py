"""A second process for whatever is slow, so that solving and compiling never delay a failover."""

from __future__ import annotations

import ctypes
import gc
import inspect
import io
import logging
import os
import pickle
import signal
import socket
import subprocess
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any, BinaryIO, ParamSpec, TypeVar

from controller.support.cache import clear_memos
from topologies.errors import InputError

P = ParamSpec("P")
T = TypeVar("T")
Frames = list[tuple[str, Any]]  # of one answer: each frame's kind and content
_PR_SET_PDEATHSIG = 1
_JOBS_PER_CLEARING = 200  # the first job after a clearing is slower, so most changes should not meet one
_PAUSES = (0.0, 0.0, 0.5)  # seconds before each try of a job whose process dies


class WorkerError(InputError):
    """A job has met a fault of ours, or its process died at every try. The message is one line."""


class _DiedError(Exception):
    """A process ended before it had answered. The message is the cause."""


class Worker:
    """Runs one function at a time. Only the green thread that asks is kept waiting.

    A process that dies is replaced and its job is run again, so every job must be safe to repeat.
    """

    def __init__(self) -> None:
        self._jobs = count(1)
        self._start()

    def _start(self) -> None:
        ours, theirs = socket.socketpair()
        os.set_blocking(theirs.fileno(), True)
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, str(theirs.fileno())],
            pass_fds=[theirs.fileno()],
            env={
                **os.environ,
                "PYTHONPATH": os.pathsep.join(filter(None, sys.path)),
                "OPENBLAS_NUM_THREADS": "1",
            },
            stdin=subprocess.DEVNULL,
            process_group=0,  # Ctrl-C is for the controller
        )
        theirs.close()
        self._socket, self._stream = ours, ours.makefile("rb")

    def call(self, function: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        [result] = _items(_retried(partial(self._exchange, function, args, kwargs)))
        return result

    def stream(self, function: Callable[P, Iterator[T]], *args: P.args, **kwargs: P.kwargs) -> Iterator[T]:
        """A generator's items, one by one, so that no single unpickling is long."""
        return _items(_retried(partial(self._exchange, function, args, kwargs)))

    def _exchange(self, *job: Any) -> Frames:
        if next(self._jobs) % _JOBS_PER_CLEARING == 0:
            clear_memos()  # the controller encodes and decodes the rules that the jobs make
        if self._stream.closed:
            self._start()
        try:
            self._socket.sendall(pickle.dumps(job))
            return _answer(self._stream)
        except (OSError, EOFError):
            self.close()
            raise _DiedError(cause_of_exit(self._process.returncode)) from None

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        self._stream.close()
        self._socket.close()


def cause_of_exit(code: int) -> str:
    """Words for a process's exit code, as `subprocess` gives it."""
    return f"signal {-code}, {signal.strsignal(-code)}" if code < 0 else f"exit status {code}"


def in_a_copy(function: Callable[[], T]) -> T:
    """Run a function in a copy of this process, for work on more data than is worth sending."""
    with _copy(function, niceness=10) as result:
        return result()


def side_by_side(functions: Sequence[Callable[[], T]]) -> list[T]:
    """Run the first function here, and each of the others in a copy of this process meanwhile."""
    with ExitStack() as stack:
        if functions[1:]:
            gc.freeze()  # a collection writes to every object, so the kernel would copy all shared memory
            stack.callback(gc.unfreeze)
        others = [stack.enter_context(_copy(function, niceness=0)) for function in functions[1:]]
        return [result() for result in (functions[0], *others)]


@contextmanager
def _copy(function: Callable[[], T], niceness: int) -> Iterator[Callable[[], T]]:
    """Start the function in a copy of this process, and yield a callable that waits for its result."""
    with ExitStack() as stack:
        started = [stack.enter_context(_fork(function, niceness))]

        def answer() -> Frames:
            return (started.pop() if started else stack.enter_context(_fork(function, niceness)))()

        yield lambda: next(_items(_retried(answer)))


@contextmanager
def _fork(function: Callable[[], object], niceness: int) -> Iterator[Callable[[], Frames]]:
    ours, theirs = socket.socketpair()
    os.set_blocking(theirs.fileno(), True)
    if not (child := os.fork()):
        try:
            _end_with_parent()  # the copy holds its parent's sockets open, which would hide that death
            os.nice(niceness)
            with io.FileIO(theirs.fileno(), "wb") as raw, io.BufferedWriter(raw) as stream:
                _run(stream.write, function, (), {})
        finally:
            os._exit(0)
    theirs.close()

    def answer() -> Frames:
        try:
            with ours.makefile("rb") as stream:
                return _answer(stream)
        except EOFError:
            raise _DiedError("it gave no answer") from None

    try:
        with ours:
            yield answer
    finally:
        os.kill(child, signal.SIGKILL)  # after an error here, it may be waiting to be read
        os.waitpid(child, 0)


def _retried(attempt: Callable[[], Frames]) -> Frames:
    for pause in _PAUSES:
        if pause:
            time.sleep(pause)
        try:
            return attempt()
        except (_DiedError, OSError) as error:
            cause = str(error)
    raise WorkerError(f"a helper process died {len(_PAUSES)} times in a row ({cause}); is memory short?")


def _answer(stream: BinaryIO) -> Frames:
    """Read every frame before any is used, so that a job that is run again gives no item twice.

    Each is unpickled while the next is being made, with a turn for other threads between.
    """
    frames: Frames = []
    while len(header := stream.read(8)) == 8:
        if not (size := int.from_bytes(header, "big")):
            return frames
        if len(data := stream.read(size)) == size:
            frames.append(pickle.loads(data))
            time.sleep(0)
    raise EOFError


def _items(frames: Frames) -> Iterator[Any]:
    for kind, content in frames:
        if kind == "refused":
            raise InputError(content)
        if kind == "failed":
            line, details = content
            logging.getLogger("backstop").debug("%s", details)
            raise WorkerError(line)
        yield content


def _run(write: Callable[[bytes], object], function: Callable[..., Any], args: Any, kwargs: Any) -> None:
    def send(*frame: Any) -> None:
        data = pickle.dumps(frame)
        write(len(data).to_bytes(8, "big") + data)

    try:
        result = function(*args, **kwargs)
        for item in result if inspect.isgenerator(result) else [result]:
            send("item", item)
    except InputError as error:
        send("refused", str(error))
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        what = " ".join(f"{type(error).__name__}: {error}".split())
        line = f"internal error at {Path(place.filename).name}:{place.lineno}: {what}"
        send("failed", (f"{line}; ryu-manager --verbose logs the details", traceback.format_exc()))
    write(bytes(8))  # a frame of no size ends the answer


def _end_with_parent() -> None:
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def _serve(connection: socket.socket) -> None:
    _end_with_parent()
    os.nice(10)
    gc.set_threshold(100_000)  # rules are many small objects with no cycles, so searching them is wasted
    jobs = connection.makefile("rb")
    done = count(1)
    while jobs.peek(1):
        _run(connection.sendall, *pickle.load(jobs))
        if next(done) % _JOBS_PER_CLEARING == 0:
            clear_memos()
            gc.collect()  # with that threshold, Python itself would almost never collect old objects


if __name__ == "__main__":
    with suppress(OSError):  # the controller has gone
        _serve(socket.socket(fileno=int(sys.argv[1])))
