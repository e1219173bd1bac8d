"""Flap dampening: an element that keeps failing waits longer each time before chains return to it."""

from __future__ import annotations

_MOST_PENALTY = 16  # hold-downs
_HALF_LIFE = 5  # hold-downs, for the penalty that each failure adds


class Dampening:
    """Each failure adds one hold-down to an element's wait, and that penalty decays."""

    def __init__(self, hold_down: float) -> None:
        self._hold_down = hold_down
        self._penalty: dict[str, tuple[float, float]] = {}  # and when it was last raised
        self._until: dict[str, float] = {}

    def failed(self, element: str, now: float) -> None:
        penalty, since = self._penalty.get(element, (0.0, now))
        left = penalty * 0.5 ** ((now - since) / (_HALF_LIFE * self._hold_down)) if self._hold_down else 0
        self._penalty[element] = (min(left + 1, _MOST_PENALTY), now)
        self._until.pop(element, None)

    def repaired(self, element: str, now: float) -> None:
        self._until[element] = now + self._hold_down * self._penalty[element][0]

    def clear(self) -> None:
        """End every wait. An element that is down now will have none after its repair."""
        self._penalty = dict.fromkeys(self._penalty, (0.0, 0.0))
        self._until.clear()

    def forget(self, element: str) -> None:
        self._penalty.pop(element, None)
        self._until.pop(element, None)

    def dampened(self, now: float) -> dict[str, float]:
        """The elements that are up but still waiting, and until when."""
        return {element: until for element, until in self._until.items() if until > now}
