"""The intrusion detection system: starts `inspector` and reads its alerts.

Alerts are counted by chain, signature and addresses, and outlive the instance until it is repaired.
"""

from __future__ import annotations

import json
import mmap
import os
import signal
import sys
from collections.abc import Mapping
from dataclasses import astuple
from ipaddress import ip_address
from typing import IO, Any

from placement.model.scenario import Function, Signature
from vnf_agent.functions import inspector
from vnf_agent.functions.kind import Kind, Slots, whose
from vnf_agent.netns import CommandError
from vnf_agent.processes import memfd_create, raise_priority

__all__ = ["Ids"]


class Ids(Kind):
    """The IDS shares two files in memory with the inspector: the signatures, and the alerts."""

    helper: int

    def start(self, slots: Slots) -> None:
        self._known: list[Signature] = []  # only added to, since alerts refer to signatures by position
        with (
            open(memfd_create("alerts"), "r+b") as alerts,
            open(memfd_create("signatures"), "w+") as given,
        ):
            self._write_signatures(given)
            alerts.truncate(inspector.LOG_SIZE)
            self._log, self._log_descriptor = mmap.mmap(alerts.fileno(), 0), alerts.fileno()
            # Isolated and without site-packages, Python starts in a fraction of the time.
            command = [sys.executable, "-I", "-S", inspector.__file__, *self.interfaces, alerts.fileno()]
            ready, started = os.pipe()
            with open(ready, "rb") as waiting:
                with open(started, "wb") as output:
                    self.helper = self.namespace.spawn(
                        *command, stdin=given, stdout=output, stderr=output, pass_fds=[alerts.fileno()]
                    ).pid
                if (said := waiting.readline()) != b"ready\n":
                    raise CommandError(f"the IDS did not start: {(said + waiting.read()).decode()[-200:]}")
        raise_priority(self.helper)  # otherwise a busy machine would look like a hang

    def _write_signatures(self, file: IO[str]) -> None:
        wanted = self.function.signatures
        self._known += [signature for signature in dict.fromkeys(wanted) if signature not in self._known]
        # A signature that is no longer wanted keeps its place, with no content.
        json.dump(
            [[known.content * (known in wanted), known.action == "drop"] for known in self._known], file
        )
        file.flush()

    def redefine(self, before: Function, slots: Slots) -> bool:
        if self.function.signatures != before.signatures:
            if self.lost_helper:
                return False
            with open(f"/proc/{self.helper}/fd/0", "w") as given:
                self._write_signatures(given)
            os.kill(self.helper, signal.SIGHUP)
        return True

    def serve_hitless(self) -> None:
        """The inspector reads numbered frames as they are."""

    def memento(self) -> dict[str, Any]:
        return {"pid": self.helper, "log": self._log_descriptor, "known": list(map(astuple, self._known))}

    def resume(self, memento: dict[str, Any]) -> None:
        self.helper, self._log_descriptor = memento["pid"], memento["log"]
        self._known = [Signature(*fields) for fields in memento["known"]]
        if self.lost_helper:
            raise CommandError("the IDS has ended")
        with open(f"/proc/{self.helper}/fd/{self._log_descriptor}", "r+b") as alerts:
            self._log = mmap.mmap(alerts.fileno(), 0)

    def stats(self, names: Mapping[int, str]) -> dict[str, Any]:
        alerts = []
        for count, index, label, size, source, target in inspector.ALERT.iter_unpack(self._log[:]):
            if count:
                signature = self._known[index]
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
