"""The steps that put an allocation in force. `decide.steps` orders them, and `loop.executor` runs them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from enum import Enum
from typing import NamedTuple

from controller.model.allocation import Allocation
from controller.model.flows import Placed
from controller.model.installed import Selection


class Step(Enum):
    START_INSTANCES = "start the new instances, and give all of them their new functions and path labels"
    COMPILE_CHAINS = "compile and prove the chains whose rules are out of date"
    ADD_HOPS = "add the chains' rules that no packet can reach yet"
    STORE = "store the controller's state"
    COMMIT = "make the new rules the ones that a failover uses"
    CLOSE_MERGE_POINTS = "stop hitless chains' old merge points from delivering"
    ADD_ENTRIES = "turn the chains' traffic onto the new hops"
    ADD_GUARDS = "add the guards"
    OPEN_HOST_PORTS = "let hosts' packets into the switches"
    REPORT_SWITCHOVER = "record which chains have moved, and whose hosts are let in"
    WATCH_LINKS = "tell the agent which links to watch closely"
    PREPARE_BACKUPS = "encode the backups' entries and add their groups, so that a failover need not"
    ADD_PATH_HOPS = "compile plain forwarding, and add its rules that no packet can reach yet"
    ADD_PATH_ENTRIES = "turn plain traffic onto the new paths"
    PRUNE_TREE = "take links out of the broadcast tree"
    GROW_TREE = "put the new links into the broadcast tree"
    REPORT_PROGRAMMED = "tell the observer that the switches have their rules"
    REMOVE_OLD_RULES = "remove all other rules and groups, once the last packets have left them"
    STOP_OLD_INSTANCES = "take old path labels from the instances, and stop those that are not needed"
    CONFIRM = "wait until the switches have all that was sent"


class Stage(NamedTuple):
    """An allocation, and the steps that put it in force."""

    allocation: Allocation
    steps: Sequence[Step]
    is_urgent: bool = False  # it leaves old detours as they are, for a later stage to renew


class Switchover(NamedTuple):
    """A failover: the new selection, and for each chain that moves, the entries that move it."""

    selection: Selection
    entries: Mapping[str, Sequence[Placed]]
