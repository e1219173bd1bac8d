"""The record of a failure, which the page steps through."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from controller.model.installed import Installed, Selection
from controller.model.status import RouteStatus
from placement.model.plan import Plan

StepKind = Literal["before", "failure", "detour", "no-detour", "other-route", "move", "plan", "outcome"]


class Moment(NamedTuple):
    """What the controller knew, and had in force, at one point of a failure."""

    time: float
    installed: Installed
    selection: Selection
    down: frozenset[str]
    faults: dict[str, float]  # what is down or lossy, and since when
    is_left_to_switches: bool = False  # a hold-off ends here, so they have been on their own until now


@dataclass(frozen=True)
class Step:
    kind: StepKind
    time: Annotated[float, Field(description="Epoch seconds.")]
    text: str
    down: tuple[str, ...]
    path: Annotated[tuple[str, ...], Field(description="The way that its traffic was sent, if any.")]
    instances: tuple[str, ...]
    routes: Annotated[tuple[RouteStatus, ...], Field(description="Only if it is hitless: both routes.")]
    plan: Annotated[Plan, Field(description="This chain's part of the plan that was in force.")]


@dataclass(frozen=True)
class Failure:
    """Faults that came together, or before the controller had finished with the first of them."""

    id: int
    time: Annotated[float, Field(description="Epoch seconds.")]
    elements: Annotated[tuple[str, ...], Field(description="Without what a switch or server took with it.")]
