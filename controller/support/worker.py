"""A second process for whatever is slow, so that solving and compiling never delay a failover."""

from __future__ import annotations

import ctypes
import gc
import inspect
import io
import os
import pickle
import signal
import socket
import subprocess
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, BinaryIO, ParamSpec, TypeVar

from topologies.errors import InputError

P = ParamSpec("P")
T = TypeVar("T")
_PR_SET_PDEATHSIG = 1


class WorkerError(Exception):
    """The worker has died, or its job has met a fault of ours."""


class Worker:
    """Runs one function at a time. Only the green thread that asks is kept waiting."""

    def __init__(self) -> None:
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
        [result] = self._exchange(function, args, kwargs)
        return result

    def stream(self, function: Callable[P, Iterator[T]], *args: P.args, **kwargs: P.kwargs) -> Iterator[T]:
        """A generator's items, one by one, so that no single unpickling is long. Read them all."""
        return self._exchange(function, args, kwargs)

    def _exchange(self, *job: Any) -> Iterator[Any]:
        try:
            self._socket.sendall(pickle.dumps(job))
            yield from _items(self._stream)
        except (OSError, EOFError):
            self.close()
            self._start()
            raise WorkerError("the planning process died, and has been started again") from None

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        self._socket.close()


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
    """Starts the function at once. What this gives waits for its result."""
    ours, theirs = socket.socketpair()
    os.set_blocking(theirs.fileno(), True)
    if not (child := os.fork()):
        try:
            os.nice(niceness)
            with io.FileIO(theirs.fileno(), "wb") as raw, io.BufferedWriter(raw) as stream:
                _run(stream.write, function, (), {})
        finally:
            os._exit(0)
    theirs.close()

    def result() -> T:
        try:
            with ours.makefile("rb") as answers:
                [found] = _items(answers)
        except EOFError:
            raise WorkerError("a helping process died") from None
        return found

    try:
        with ours:
            yield result
    finally:
        os.kill(child, signal.SIGKILL)  # after an error here, it may be waiting to be read
        os.waitpid(child, 0)


def _items(stream: BinaryIO) -> Iterator[Any]:
    while (frame := _receive(stream))[0] == "item":
        yield frame[1]
    if frame[0] != "done":
        raise (InputError if frame[0] == "refused" else WorkerError)(frame[1])


def _receive(stream: BinaryIO) -> Any:
    size = int.from_bytes(stream.read(8), "big")
    if not size or len(data := stream.read(size)) < size:
        raise EOFError
    return pickle.loads(data)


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
    except Exception:
        send("failed", traceback.format_exc())
    else:
        send("done")


def _serve(connection: socket.socket) -> None:
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    os.nice(10)
    gc.set_threshold(100_000)  # rules are many small objects with no cycles, so searching them is wasted
    jobs = connection.makefile("rb")
    while jobs.peek(1):
        _run(connection.sendall, *pickle.load(jobs))


if __name__ == "__main__":
    with suppress(OSError):  # the controller has gone
        _serve(socket.socket(fileno=int(sys.argv[1])))
