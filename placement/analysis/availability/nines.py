"""Availability as people read it."""

from __future__ import annotations

import math
from decimal import ROUND_FLOOR, Decimal

__all__ = ["MINUTES_A_YEAR", "floored"]

MINUTES_A_YEAR = 365.25 * 24 * 60


def floored(availability: float | None) -> str:
    """Rounded down, never up, to three digits after the nines.

    >>> floored(0.99996789), floored(0.9999), floored(1.0), floored(None)
    ('0.9999678', '0.9999', '1', 'not known')
    """
    if availability is None:
        return "not known"
    if availability >= 1:
        return "1"
    places = math.floor(-math.log10(1 - availability) + 1e-6) + 3
    cut = Decimal(f"{availability:.14f}").quantize(Decimal(10) ** -places, ROUND_FLOOR)
    return f"{cut.normalize():f}"
