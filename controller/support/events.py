"""What has happened, for the log and for clients."""

from __future__ import annotations

import logging
import time
from collections import deque
from collections.abc import Callable
from itertools import islice
from typing import Any

_LEVELS = {"error": logging.ERROR, **dict.fromkeys(("notice", "drift", "lossy"), logging.WARNING)}


class Events:
    """The latest events, and the notices that stand at present."""

    def __init__(self, clock: Callable[[], float] = time.time) -> None:
        self.errors = 0
        self.notices: dict[str, list[str]] = {}
        self._clock, self._last = clock, 0
        self._kept: deque[dict[str, Any]] = deque(maxlen=5000)
        self._unlogged: list[tuple[int, str]] = []

    def add(self, kind: str, text: str, **details: Any) -> None:
        self._last += 1
        self.errors += kind == "error"
        self._kept.append({"id": self._last, "time": self._clock(), "kind": kind, "text": text, **details})
        self._unlogged.append((_LEVELS.get(kind, logging.INFO), text))

    def notice(self, topic: str, texts: list[str]) -> None:
        """Replace what stands about a topic. Only what is new becomes an event."""
        for text in texts:
            if text not in self.notices.get(topic, ()):
                self.add("notice", text)
        self.notices[topic] = texts

    def standing(self) -> tuple[str, ...]:
        return tuple(text for texts in self.notices.values() for text in texts)

    def after(self, last_seen: int) -> list[dict[str, Any]]:
        return list(islice(reversed(self._kept), max(0, self._last - last_seen)))[::-1]

    def write_log(self) -> None:
        """Called when idle, so that no failover waits for a terminal."""
        lines, self._unlogged = self._unlogged, []
        for level, text in lines:
            shown = (line if line.isprintable() else repr(line) for line in text.splitlines())
            logging.getLogger("backstop").log(level, "%s", "\n    ".join(shown))
