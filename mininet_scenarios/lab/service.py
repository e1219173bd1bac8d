"""The lab's socket, through which the controller has instances started."""

from __future__ import annotations

import inspect
import json
import os
import socketserver
import threading
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from topologies.errors import InputError
from vnf_agent.processes import listening

__all__ = ["serving"]

Operations = Mapping[str, Callable[..., Any]]
_LONGEST = 1 << 24  # bytes in a request


class _Fence:
    """Of several controllers, only the latest to lead may change anything."""

    latest = 0

    def admits(self, op: str, generation: int | None) -> bool:
        if generation is None:
            return True
        self.latest = max(self.latest, generation)
        return generation == self.latest or op == "status"


def _answer(operations: Operations, fence: _Fence, line: bytes) -> dict[str, Any]:
    try:
        request = json.loads(line)
        operation = operations[op := request.pop("op")]
        if not fence.admits(op, request.pop("generation", None)):
            return {"error": f"a later controller, of generation {fence.latest}, has taken over"}
        inspect.signature(operation).bind(**request)
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        return {"error": f"the lab expects a JSON object with op {', '.join(operations)} and its arguments"}
    try:
        return {"result": operation(**request)}
    except InputError as error:
        return {"error": str(error)}
    except ValidationError as error:
        first = error.errors()[0]
        return {"error": f"{'.'.join(map(str, first['loc']))}: {first['msg']}"}
    except Exception as error:  # the caller must hear of it, and the lab must go on
        traceback.print_exc()
        return {"error": f"the lab failed: {error}"}


def _claim(path: Path) -> None:
    """Remove a socket that a killed lab left, but not one that is in use."""
    path.parent.mkdir(mode=0o755, parents=True, exist_ok=True)
    if path.is_socket():
        if listening(path):
            raise InputError(f"another lab is using {path}: stop it, or give this one another --port")
        path.unlink()


@contextmanager
def serving(path: Path, operations: Operations) -> Iterator[Callable[[], None]]:
    """Take the socket at once, and start answering when the function that is yielded is called."""
    fence = _Fence()

    answering: set[threading.Thread] = set()

    class Handler(socketserver.StreamRequestHandler):
        def finish(self) -> None:
            answering.discard(threading.current_thread())
            super().finish()

        def handle(self) -> None:
            with suppress(OSError):
                if line := self.rfile.readline(_LONGEST):
                    answering.add(threading.current_thread())
                    self.wfile.write(json.dumps(_answer(operations, fence, line)).encode() + b"\n")

    with socketserver.ThreadingUnixStreamServer(str(path), Handler, bind_and_activate=False) as server:
        server.daemon_threads, server.request_queue_size = True, 128
        try:
            _claim(path)
            server.server_bind()
        except OSError as error:
            raise InputError(f"{path}: cannot make the lab's socket: {error.strerror or error}") from None
        thread = threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True)
        try:
            path.chmod(0o600)
            os.chown(path, int(os.environ.get("SUDO_UID") or -1), -1)
            server.server_activate()
            yield thread.start
        finally:
            if thread.is_alive():
                server.shutdown()
            for each in list(answering):  # Python can abort if it exits with a thread inside native code
                each.join(20)
            path.unlink(missing_ok=True)
