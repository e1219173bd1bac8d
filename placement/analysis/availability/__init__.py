"""The probability that a chain, as deployed, delivers: exact, or a lower bound labelled as one."""

from placement.analysis.availability.delivery import Availability
from placement.analysis.availability.deployed import Cause, availabilities, causes

__all__ = ["Availability", "Cause", "availabilities", "causes"]
