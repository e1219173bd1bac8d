"""The order in which an allocation is put in force: urgent chains first, and make before break."""

from __future__ import annotations

from collections.abc import Set

from controller.decide.urgency import urgent_allocations
from controller.model.allocation import Allocation
from controller.model.decision import Situation
from controller.model.steps import Stage, Step

# These move no traffic, so a change can still be refused after them.
_MAKE = (Step.COMPILE_CHAINS, Step.ADD_HOPS, Step.CONFIRM)
_SWITCH = (
    Step.COMMIT,
    Step.CLOSE_MERGE_POINTS,  # or the old and the new merge point would each deliver a copy
    Step.CONFIRM,
    Step.ADD_ENTRIES,
    Step.ADD_GUARDS,
    Step.CONFIRM,
    Step.OPEN_HOST_PORTS,  # hosts are let in only once all that filters them is in force
    Step.CONFIRM,
)
_PLAIN = (
    Step.ADD_PATH_HOPS,
    Step.CONFIRM,
    Step.ADD_PATH_ENTRIES,
    Step.CONFIRM,
    Step.PRUNE_TREE,
    Step.CONFIRM,
    Step.GROW_TREE,
    Step.CONFIRM,
)
TIDY = (Step.REMOVE_OLD_RULES, Step.CONFIRM)


def stages(
    situation: Situation, allocation: Allocation, exposed: Set[str], stranded: Set[str]
) -> list[Stage]:
    """All that takes the network to `allocation`. `exposed` are the chains that are not protected now."""
    urgent = []
    if situation.is_installed and not situation.before:
        steps = (Step.START_INSTANCES, *_MAKE, *_SWITCH)
        first = urgent_allocations(situation.current, allocation, exposed, stranded)
        urgent = [Stage(partial, steps, is_urgent=True) for partial in first]
    if situation.is_installed or situation.observed.running:
        make: tuple[Step, ...] = (Step.START_INSTANCES, *_MAKE)
    else:
        # Switches that are taking all their rules cannot keep up with the fast BFD of active instances. They
        # can take their guards while the chains are being proved.
        make = (Step.START_IDLE_INSTANCES, Step.ADD_GUARDS, *_MAKE, Step.ACTIVATE_INSTANCES)
    rest = (Step.PREPARE_BACKUPS, *_PLAIN, *TIDY, Step.ACTIVATE_INSTANCES, Step.STOP_OLD_INSTANCES)
    return [*urgent, Stage(allocation, (*make, Step.STORE, *_SWITCH, *rest))]
