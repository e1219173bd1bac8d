"""The user's own program between the instance's two interfaces."""

from __future__ import annotations

import os
import subprocess
import threading
from collections.abc import Mapping
from contextlib import suppress
from io import BufferedReader
from typing import Any

from placement.model.scenario import Function
from vnf_agent.functions.kind import Kind, Slots
from vnf_agent.netns import CommandError
from vnf_agent.processes import hurry

__all__ = ["Command"]

_KEPT = 4096  # bytes of output


class Command(Kind):
    """It may stay and move frames itself, or set up the kernel to do so and exit."""

    _process: subprocess.Popen[bytes] | None = None  # None if an earlier agent started it
    _output = b""

    def start(self, slots: Slots) -> None:
        first, second = self.interfaces
        words = [word.replace("{in}", first).replace("{out}", second) for word in self.function.command]
        names = {"BACKSTOP_IN": first, "BACKSTOP_OUT": second}
        # A bridge of the user's would otherwise announce itself.
        self.namespace.sysctl({"net/ipv6/conf/default/disable_ipv6": 1})
        # `tee` goes on reading if we are killed, so that printing cannot end the program.
        relay = self.namespace.spawn(
            "tee", "-p", os.devnull, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
        )
        assert relay.stdin
        threading.Thread(target=self._keep_output, args=(relay.stdout,), daemon=True).start()
        with relay.stdin as output:
            try:
                self._process = self.namespace.spawn(
                    *words, env=os.environ | names, stdout=output, stderr=output
                )
            except (OSError, ValueError) as error:
                raise CommandError(f"cannot run {words[0]!r}: {getattr(error, 'strerror', error)}") from None
        with suppress(FileNotFoundError):  # it may have finished
            hurry(self._process.pid)  # or a busy machine would look like a hang to BFD

    def redefine(self, before: Function, slots: Slots) -> bool:
        return self.function.command == before.command

    def stats(self, names: Mapping[int, str]) -> dict[str, Any]:
        status = self._process.poll() if self._process else None
        return {"exit_status": status, "output": self._output.decode(errors="replace")}

    def _keep_output(self, pipe: BufferedReader) -> None:
        with pipe:
            while more := pipe.read1(65536):
                self._output = (self._output + more)[-_KEPT:]
