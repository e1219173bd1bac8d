"""The agent's socket: named operations, their arguments checked, behind a fence against old controllers."""

from __future__ import annotations

import os
import threading
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from topologies.errors import InputError
from vnf_agent.sockets import JsonServer

__all__ = ["Operations", "serving"]

Operations = Mapping[str, Callable[..., Any]]


class _Dispatcher:
    """Calls operations. Of several controllers, only the latest to lead may change anything."""

    def __init__(self, operations: Operations, new_leader: Callable[[int], None]) -> None:
        self._operations, self._new_leader, self._generation = operations, new_leader, 0
        self.busy: set[threading.Thread] = set()

    def __call__(self, op: str, arguments: dict[str, Any]) -> Any:
        generation = arguments.pop("generation", None)
        if op not in self._operations or not isinstance(generation, int | None):
            known = ", ".join(self._operations)
            raise InputError(f"the agent expects a JSON object with op {known} and its arguments")
        if generation is not None:
            if generation > self._generation:
                self._generation = generation
                self._new_leader(generation)
            if generation < self._generation and op != "status":
                raise InputError(f"a later controller, of generation {self._generation}, has taken over")
        self.busy.add(threading.current_thread())
        try:
            return self._operations[op](**arguments)
        except InputError:
            raise
        except ConnectionError as error:  # another machine, or Open vSwitch, does not answer
            raise InputError(str(error)) from None
        except ValidationError as error:
            first = error.errors()[0]
            raise InputError(f"{'.'.join(map(str, first['loc']))}: {first['msg']}") from None
        except Exception as error:  # the caller must hear of it, and the agent must go on
            traceback.print_exc()
            raise InputError(f"the agent failed: {error}") from None
        finally:
            self.busy.discard(threading.current_thread())


def _spawn(function: Callable[..., Any], *arguments: Any) -> None:
    threading.Thread(target=function, args=arguments, daemon=True).start()


@contextmanager
def serving(
    path: Path, operations: Operations, new_leader: Callable[[int], None] = lambda generation: None
) -> Iterator[Callable[[], None]]:
    """Take the socket at once, and start answering when the function that is yielded is called.

    Only root and the user who ran `sudo` can open it.
    """
    try:
        path.parent.mkdir(mode=0o755, parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot make the socket: {error.strerror}") from None
    dispatcher = _Dispatcher(operations, new_leader)
    busy = f"another lab or agent is using {path}: stop it, or give this one another --port"
    server = JsonServer(path, dispatcher, _spawn, busy)
    try:
        os.chown(path, int(os.environ.get("SUDO_UID") or -1), -1, follow_symlinks=False)
        yield server.start
    finally:
        server.close()
        for thread in list(dispatcher.busy):  # Python can abort if it exits with a thread inside native code
            thread.join(20)
