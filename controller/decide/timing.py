"""When to decide: the part of a decision that depends on the time at which the network was observed."""

from __future__ import annotations

from controller.model.allocation import Allocation
from controller.model.decision import Situation

# Seconds with nothing new, after which discovery is taken to be over. A lab may be slow to start.
_QUIET_DISCOVERED, _QUIET_RESUMED, _QUIET_APPLIANCES, _QUIET_DECLARED = 0.5, 1.5, 3.0, 10.0


def discovery_left(situation: Situation) -> float | None:
    """Seconds until discovery can be taken to be over, or None if it can be now."""
    declared, observed, resuming = situation.desired.declared, situation.observed, situation.is_resuming
    needs_agent = not declared.appliances and any(chain.through for chain in declared.chains.values())
    if observed.complete and (resuming or not declared.discovery) and (observed.has_agent or not needs_agent):
        return None
    if resuming or declared.discovery:
        quiet = _QUIET_RESUMED if resuming else _QUIET_DISCOVERED
    else:
        quiet = _QUIET_APPLIANCES if declared.appliances else _QUIET_DECLARED
    left = observed.changed_at + quiet - observed.taken_at
    return left if left > 0 else None


def must_wait(situation: Situation) -> bool:
    """The first pass waits for discovery, unless nothing at all is known of the network."""
    may_start_early = situation.desired.declared.discovery and not situation.is_resuming
    can_start = situation.observed.connected and (situation.is_discovered or may_start_early)
    return not (situation.is_installed or can_start)


def again_after(situation: Situation, allocation: Allocation, is_ready: bool) -> float | None:
    """Seconds after which to decide again, even if nothing has changed."""
    observed = situation.observed
    waits = [until - observed.taken_at for until in observed.dampened.values()]
    if (left := discovery_left(situation)) and (allocation.outdated or not is_ready):
        waits.append(left)
    return min(waits, default=None)
