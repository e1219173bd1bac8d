"""How far a computed amount (CPU, Mbit/s, ms) may pass its limit and still count as within it.

Whatever makes a plan allows `SLACK`. Whatever judges a finished plan allows `TOLERANCE`, which is wider, so
rounding never makes the checker reject a plan that its strategy took as valid.
"""

__all__ = ["ROUNDING", "SLACK", "TOLERANCE"]

TOLERANCE = 1e-6  # HiGHS meets its constraints to about this
SLACK = 1e-9  # the floating-point error in a sum of amounts
ROUNDING = 1e-12  # the same for a probability, where 1e-9 would be a real difference
