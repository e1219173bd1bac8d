"""The intrusion detection system: starts `inspector` and reads its alerts."""

from __future__ import annotations

import json
import mmap
import os
import sys
from collections.abc import Mapping
from ipaddress import ip_address
from typing import Any

from vnf_agent.functions import inspector
from vnf_agent.functions.kind import Kind, Slots, whose
from vnf_agent.netns import CommandError
from vnf_agent.processes import hurry

__all__ = ["Ids"]


class Ids(Kind):
    def start(self, slots: Slots) -> None:
        signatures = [[each.content, each.action == "drop"] for each in self.function.signatures]
        with (
            open(os.memfd_create("alerts"), "r+b") as alerts,
            open(os.memfd_create("signatures"), "w+") as given,
        ):
            json.dump(signatures, given)
            given.seek(0)
            alerts.truncate(inspector.LOG_SIZE)
            self._log = mmap.mmap(alerts.fileno(), 0)
            # Isolated and without site-packages, Python starts in a fraction of the time.
            command = [sys.executable, "-I", "-S", inspector.__file__, *self.interfaces, alerts.fileno()]
            ready, signal = os.pipe()
            with open(ready, "rb") as waiting:
                with open(signal, "wb") as output:
                    self._process = self.namespace.spawn(
                        *command, stdin=given, stdout=output, pass_fds=[alerts.fileno()]
                    )
                if not waiting.read(1):
                    raise CommandError("the IDS did not start")
        hurry(self._process.pid)  # or a busy machine would look like a hang to BFD

    def stats(self, names: Mapping[int, str]) -> dict[str, Any]:
        alerts = []
        for count, index, label, size, source, target in inspector.ALERT.iter_unpack(self._log[:]):
            if count:
                signature = self.function.signatures[index]
                alerts.append(
                    {
                        **whose(label, names),
                        "signature": signature.name,
                        "action": signature.action,
                        "src": _address(source[:size]),
                        "dst": _address(target[:size]),
                        "count": count,
                    }
                )
        return {"alerts": alerts}


def _address(packed: bytes) -> str | None:
    return str(ip_address(packed)) if packed else None
