"""What a controller begins with, given its settings and what an earlier one has stored."""

from __future__ import annotations

from dataclasses import replace

from controller.model.desired import Desired
from controller.model.stored import Stored
from placement.model.plan import Plan


def first_desired(desired: Desired, stored: Stored | None) -> Desired:
    """Changes made at run time are kept under any scenario. A chain that does not fit is kept too."""
    if not stored:
        return desired
    return replace(desired.edited(stored.edits, stored.function_edits), drained=stored.drained)


def can_resume(desired: Desired, given: Plan | None, stored: Stored) -> bool:
    """Whether the stored plans were made for this scenario and these settings."""
    same_plan = (
        given is None or bool(stored.edits or stored.function_edits) or _routes(given) == _routes(stored.home)
    )
    return (stored.declared, stored.recovery) == (desired.declared, desired.recovery) and same_plan


def _routes(plan: Plan) -> object:
    return {name: chain.routes for name, chain in plan.chains.items()}
