"""The user's own program between the instance's two interfaces."""

from __future__ import annotations

import os
import subprocess
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from io import BufferedReader
from typing import IO, Any

from placement.model.scenario import Function
from vnf_agent.functions.kind import Kind, Slots
from vnf_agent.functions.shapes import prepare_router, prepare_tap
from vnf_agent.netns import CommandError
from vnf_agent.processes import hurry

__all__ = ["Command", "last_line"]

_KEPT = 4096  # bytes of output
_SET_UP = 0.5  # seconds that a program has to set itself up, before its instance gets a packet


def last_line(text: str) -> str:
    return text.strip().rpartition("\n")[2]


class Command(Kind):
    """It may stay and move frames itself, or set up the kernel to do so and exit."""

    _process: subprocess.Popen[bytes] | None = None  # None if an earlier agent started it
    _output = b""

    def start(self, slots: Slots) -> None:
        # A bridge of the user's would otherwise announce itself.
        self.namespace.sysctl({"net/ipv6/conf/default/disable_ipv6": 1})
        first, second = self.interfaces
        if self.function.tap:
            first = second = prepare_tap(self.namespace, self.interfaces)
        elif self.function.attach == "routed":
            prepare_router(self.namespace, self.interfaces)
        words = [word.replace("{in}", first).replace("{out}", second) for word in self.function.command]
        names = {"BACKSTOP_IN": first, "BACKSTOP_OUT": second}
        # `tee` goes on reading if we are killed, so that printing cannot end the program.
        relay = self.namespace.spawn(
            "tee", "-p", os.devnull, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
        )
        assert relay.stdin
        threading.Thread(target=self._keep_output, args=(relay.stdout,), daemon=True).start()
        with relay.stdin as output:
            try:
                pid = self._launch(words, names, output)
            except (OSError, ValueError) as error:
                program = self.function.image or words[0]
                raise CommandError(f"cannot run {program!r}: {getattr(error, 'strerror', error)}") from None
        with suppress(FileNotFoundError):  # it may have finished
            hurry(pid)  # or a busy machine would look like a hang to BFD
        if self.function.tap or self.function.attach == "routed" or self.function.kind == "container":
            self._crashed = threading.Event()
            watcher = threading.Thread(target=self._watch, args=(pid,), daemon=True)
            watcher.start()
            watcher.join(_SET_UP)
            if self._crashed.is_set():
                watcher.join(_SET_UP)
                raise CommandError(self._failure())

    def _failure(self) -> str:
        time.sleep(0.1)  # for its last words to be read
        why = last_line(self._output.decode(errors="replace")) or "it said nothing"
        return f"{self.function.image or self.function.command[0]!r} did not start: {why}"

    def _launch(self, words: list[str], names: Mapping[str, str], output: IO[bytes]) -> int:
        """Start the program, and return its process id."""
        self._process = self.namespace.spawn(
            *words, env={**os.environ, **names}, stdout=output, stderr=output
        )
        return self._process.pid

    def _await_crash(self, pid: int) -> bool:
        return bool(self._process and self._process.wait())

    def _watch(self, pid: int) -> None:
        """Unplug the instance if its program crashes. The kernel would go on passing BFD, and routing."""
        if self._await_crash(pid):
            self._crashed.set()
            with suppress(OSError, ValueError):  # the instance has been stopped
                for name in self.interfaces:
                    self.namespace.set_link(name, up=False)
        if self._process:
            self._process.wait()

    def redefine(self, before: Function, slots: Slots) -> bool:
        now = self.function
        same_limit = now.kind != "container" or now.cpu == before.cpu
        return same_limit and all(
            getattr(now, key) == getattr(before, key) for key in ("command", "image", "attach", "tap")
        )

    def stats(self, names: Mapping[int, str]) -> dict[str, Any]:
        status = self._process.poll() if self._process else None
        return {"exit_status": status, "output": self._output.decode(errors="replace")}

    def _keep_output(self, pipe: BufferedReader) -> None:
        with pipe:
            while more := pipe.read1(65536):
                self._output = (self._output + more)[-_KEPT:]
