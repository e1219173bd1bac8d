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
    Step.CLOSE_MERGE_POINTS,  # two open merge points would each deliver a copy
    Step.CONFIRM,
    Step.ADD_ENTRIES,
    Step.ADD_GUARDS,
    Step.CONFIRM,
    Step.OPEN_HOST_PORTS,  # hosts are let in only once all that filters them is in force
    Step.CONFIRM,
    Step.REPORT_SWITCHOVER,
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
    Step.REPORT_PROGRAMMED,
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
    # At a first start no traffic passes yet, so the switches can take their guards while chains are proved.
    early = () if situation.is_installed or situation.observed.running else (Step.ADD_GUARDS,)
    chains = (Step.START_INSTANCES, *early, *_MAKE, Step.STORE, *_SWITCH)
    rest = (Step.WATCH_LINKS, Step.PREPARE_BACKUPS, *_PLAIN, *TIDY, Step.STOP_OLD_INSTANCES)
    return [*urgent, Stage(allocation, (*chains, *rest))]
