"""What the agent has changed on the machine, on disk, so that a killed agent's successor can take over."""

from __future__ import annotations

import json
import os
import threading
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from topologies.errors import InputError
from vnf_agent.netns import Namespace

__all__ = ["Journal"]

_VERSION = 1


class Journal:
    """Entries by section and key. With no `path` nothing is stored: a lab ends with its agent.

    Root runs the commands in the file, so it must lie in a folder that only root can write.
    """

    def __init__(self, path: Path | None = None) -> None:
        self._path, self._lock = path, threading.RLock()
        self._sections: dict[str, dict[str, Any]] = {}
        if path and path.exists():
            try:
                stored = json.loads(path.read_text())
                if stored["version"] != _VERSION:
                    raise ValueError(f"its version is {stored['version']}")
                self._sections = dict(stored["sections"])
            except (ValueError, KeyError, TypeError) as error:
                raise InputError(f"{path}: cannot read what the last agent left: {error}") from None

    @property
    def durable(self) -> bool:
        return self._path is not None

    def entries(self, section: str) -> dict[str, Any]:
        with self._lock:
            return dict(self._sections.get(section, {}))

    def update(self, section: str, entries: dict[str, Any]) -> None:
        """Add or replace entries. None removes one."""
        with self._lock:
            before = self.entries(section)
            after = {key: entry for key, entry in (before | entries).items() if entry is not None}
            self._sections[section] = after
            if self._path and after != before:
                if any(self._sections.values()):
                    draft = self._path.with_suffix(".draft")
                    draft.write_text(json.dumps({"version": _VERSION, "sections": self._sections}))
                    draft.replace(self._path)
                else:
                    self._path.unlink(missing_ok=True)

    def note(self, section: str, key: str, namespace: Namespace, undo: Sequence[object]) -> None:
        """Record, before making a change, the command that undoes it."""
        entry = {"path": namespace.path, "inode": namespace.inode, "command": list(map(str, undo))}
        self.update(section, {key: entry})

    def undo(self, section: str, key: str | None = None) -> None:
        """Run one recorded command, or all of a section's, newest first. What has gone needs no undoing."""
        for name, entry in reversed(self.entries(section).items()):
            if key in (None, name):
                # A path through a killed agent leads nowhere, but its namespace may be ours too.
                for path in (entry["path"], f"/proc/{os.getpid()}/ns/net"):
                    with suppress(OSError), Namespace.visit(path, entry["inode"]) as namespace:
                        namespace.run(*entry["command"], check=False)
                        break
                self.update(section, {name: None})
