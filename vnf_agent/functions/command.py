"""The user's own program between the instance's two interfaces."""

from __future__ import annotations

import ctypes
import json
import mmap
import os
import re
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from placement.model.scenario import Function
from vnf_agent.functions import guard
from vnf_agent.functions.kind import Kind, Slots
from vnf_agent.functions.shapes import prepare_router, prepare_tap
from vnf_agent.netns import NO_IPV6, CommandError
from vnf_agent.processes import high_priority, memfd_create, raise_priority

__all__ = ["Command", "last_line"]

_SET_UP = 15  # seconds for which `start` waits. A slower program gets its traffic whenever it is ready.
_NOT_READY = (
    "its program is not seen to be ready, so it gets no traffic: have it print the line `ready`, "
    "exit with status 0, load its rules or open its listening socket"
)


def without_arguments(line: str, command: Sequence[str]) -> str:
    """Hide the arguments that are not files. They may be secrets, and anybody may read this line."""
    values = {word.split("=", 1)[-1] for word in command[1:] if not os.path.exists(word)}
    for value in sorted(filter(None, values), key=len, reverse=True):
        line = re.sub(rf"(?<!\w){re.escape(value)}(?!\w)", "…", line)
    return line


def last_line(text: str) -> str:
    return text.strip().rpartition("\n")[2]


class Command(Kind):
    """A program that moves frames itself, or sets up the kernel to do so and exits. `guard` watches it."""

    def start(self, slots: Slots) -> None:
        self.namespace.sysctl(NO_IPV6)  # with IPv6, a user's bridge would announce itself
        first, second = self.interfaces
        if self.function.tap:
            first = second = prepare_tap(self.namespace, self.interfaces)
        elif self.function.attach == "routed":
            prepare_router(self.namespace, self.interfaces)
        words = [word.replace("{in}", first).replace("{out}", second) for word in self.function.command]
        self._digests = self.function.digests
        reading, writing = os.pipe()
        try:
            self._launch(words, {"BACKSTOP_IN": first, "BACKSTOP_OUT": second}, (reading, writing))
        finally:
            os.close(reading)
            os.close(writing)
        deadline = time.monotonic() + _SET_UP
        while not (self.ready or self._record.ended or self.lost_helper) and time.monotonic() < deadline:
            time.sleep(0.01)
        if self._record.crashed or self.lost_helper:
            time.sleep(0.1)  # the guard needs a moment to read the last of the output
            raise self._failure(self._record.output)

    def _failure(self, output: bytes) -> CommandError:
        why = without_arguments(last_line(output.decode(errors="replace")), self.function.command)
        why = why or "it said nothing"
        return CommandError(f"{self.function.image or self.function.command[0]!r} did not start: {why}")

    def _launch(self, words: list[str], names: Mapping[str, str], output: tuple[int, int]) -> None:
        """Start the program and its guard. `output` is the two ends of the pipe between them."""
        # The command goes in the environment, so that killing the program by its name spares the guard.
        self._start_guard(output, {**names, "BACKSTOP_PROGRAM": json.dumps(words)})

    def _start_guard(self, output: tuple[int, int], environment: Mapping[str, str], *container: int) -> None:
        with open(memfd_create("record"), "r+b") as shared:
            shared.truncate(ctypes.sizeof(guard.Record))
            self._descriptor = shared.fileno()
            self._record = guard.Record.from_buffer(mmap.mmap(self._descriptor, 0))
            # The program inherits this priority, so that a busy machine does not look like a hang.
            with high_priority():
                self.helper = self.namespace.spawn(
                    *(sys.executable, "-I", "-S", guard.__file__),
                    *(self._descriptor, *self.interfaces, *container),
                    env={**os.environ, **environment},
                    stdin=output[0],
                    stdout=output[1],
                    stderr=subprocess.STDOUT,
                    pass_fds=[self._descriptor, *container],
                ).pid
        raise_priority(self.helper)

    @property
    def ready(self) -> bool:
        return bool(self._record.ready)

    @property
    def trouble(self) -> str | None:
        if self._record.crashed:
            return "its program has ended, so it gets no traffic"
        return None if self.ready else _NOT_READY

    def memento(self) -> dict[str, Any]:
        return {"guard": self.helper, "record": self._descriptor, "digests": self._digests}

    def resume(self, memento: dict[str, Any]) -> None:
        """A program whose guard is missing is adopted all the same, and then started again."""
        self.helper, self._descriptor = memento.get("guard", 0), memento.get("record", 0)
        self._digests, self._record = memento.get("digests", ()), guard.Record()
        if not self.lost_helper:
            with open(f"/proc/{self.helper}/fd/{self._descriptor}", "r+b") as shared:
                self._record = guard.Record.from_buffer(mmap.mmap(shared.fileno(), 0))

    def redefine(self, before: Function, slots: Slots) -> bool:
        now = self.function
        same_limit = now.kind != "container" or now.cpu == before.cpu
        keys = ("command", "image", "attach", "tap")
        same_program = all(getattr(now, key) == getattr(before, key) for key in keys)
        if not (same_limit and same_program) or self._has_changed_input():
            return False
        self._digests = self._digests or now.digests  # a stored definition may have none
        return True

    def _has_changed_input(self) -> bool:
        """Whether an input of the program has changed. A new file, or one that it writes, is output."""
        versions = zip(self.function.files, self._digests, self.function.digests, strict=False)
        changed = {os.path.realpath(path) for path, old, new in versions if old and old != new}
        return bool(changed and changed - self._files_being_written())

    def _files_being_written(self) -> set[str]:
        found = set()
        for process in Path("/proc").glob("[0-9]*"):
            for link in process.glob("fd/*") if self.namespace.holds(int(process.name)) else ():
                with suppress(OSError):
                    if link.lstat().st_mode & 0o200:  # the link has the mode in which its file was opened
                        found.add(os.readlink(link))
        return found

    def stats(self, names: Mapping[int, str]) -> dict[str, Any]:
        status = self._record.status if self._record.ended else None
        return {"exit_status": status, "output": self._record.output.decode(errors="replace")}
