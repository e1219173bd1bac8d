"""The user's own program between the instance's two interfaces."""

from __future__ import annotations

import os
import subprocess
import threading
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from vnf_agent.functions.kind import Kind, Slots
from vnf_agent.netns import CommandError
from vnf_agent.processes import hurry

__all__ = ["Command"]

_KEPT = 4096  # bytes of output


class Command(Kind):
    """It may stay and move frames itself, or set up the kernel to do so and exit."""

    def start(self, slots: Slots) -> None:
        first, second = self.interfaces
        words = [word.replace("{in}", first).replace("{out}", second) for word in self.function.command]
        names = {"BACKSTOP_IN": first, "BACKSTOP_OUT": second}
        self._output = b""
        # A bridge of the user's would otherwise announce itself.
        self.namespace.sysctl({"net/ipv6/conf/default/disable_ipv6": 1})
        try:
            self._process = self.namespace.spawn(
                *words, env=os.environ | names, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, bufsize=0
            )
        except (OSError, ValueError) as error:
            raise CommandError(f"cannot run {words[0]!r}: {getattr(error, 'strerror', error)}") from None
        with suppress(FileNotFoundError):  # it may have finished
            hurry(self._process.pid)  # or a busy machine would look like a hang to BFD
        threading.Thread(target=self._keep_output, daemon=True).start()

    def stats(self, names: Mapping[int, str]) -> dict[str, Any]:
        return {"exit_status": self._process.poll(), "output": self._output.decode(errors="replace")}

    def _keep_output(self) -> None:
        assert self._process.stdout
        with self._process.stdout as pipe:
            while more := pipe.read(65536):
                self._output = (self._output + more)[-_KEPT:]
