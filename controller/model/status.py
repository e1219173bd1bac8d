"""The status that the commands, the page and the metrics show."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

from pydantic import Field, TypeAdapter

from controller.model.wiring import Attachment
from placement.model.scenario import Scenario

State = Literal["protected", "unprotected", "degraded", "down", "unknown"]
CauseKind = Literal[
    "failed",  # the element is down
    "lossy",  # the element loses packets
    "not-running",  # the instance could not be started
    "backup-lost",  # the element, if it is known, took a backup with it
    "checks-lost",  # checks do not get through the route in use, or through a backup
    "no-evidence",  # no check has come through lately
    "switch-silent",  # the switch does not answer
    "rules-refused",  # the switch refuses rules
    "host-missing",  # a host at one of the chain's ends has not been found, or is unplugged
    "partly-served",  # some of the traffic that the chain claims never reaches it, or is dropped
    "no-agent",  # nothing can run the chain's functions
    "refused",  # the planner found no place for the chain
    "unproved",  # its rules failed verification
    "misfit",  # it was added at run time, and does not fit the present scenario
    "discovering",  # the network is still being found
]


@dataclass(frozen=True)
class Cause:
    """Why a chain is not as well as it was planned to be."""

    kind: CauseKind
    text: str
    element: Annotated[str | None, Field(description="Such as link:A,B, if one is to blame.")] = None


@dataclass(frozen=True)
class Effect:
    """Something that a user's change does to a chain."""

    kind: Literal["stops-covering", "starts-covering", "no-host", "no-rules", "protection-lost"]
    chain: str
    items: Annotated[tuple[str, ...], Field(description="The hosts, ends or elements that it is about.")]
    text: str


def warnings_about(scenario: Scenario, functions: Iterable[str]) -> tuple[str, ...]:
    """A sentence for each of these functions that is a firewall with no rules. An appliance has its own."""
    known = (scenario.functions.get(name) for name in dict.fromkeys(functions) if not scenario.appliances)
    verdicts = {"accept": "passes", "drop": "drops"}
    return tuple(
        f"{function.name} has no rules, so it {verdicts[function.policy]} everything"
        for function in known
        if function and function.kind == "firewall" and not function.rules
    )


@dataclass(frozen=True)
class RouteStatus:
    path: tuple[str, ...]
    instances: tuple[str, ...]
    loss: Annotated[float | None, Field(description="The share that this route alone has lost lately.")]


@dataclass(frozen=True)
class LaneStatus:
    path: Annotated[tuple[str, ...], Field(description="Empty if the lane does not deliver.")]
    instances: tuple[str, ...]
    share: Annotated[float, Field(description="The share of the chain's connections that take it.")]


@dataclass(frozen=True)
class ChainStatus:
    state: State = "down"
    reason: Annotated[str | None, Field(description="The cause, as a sentence.")] = None
    cause: Cause | None = None
    route: Annotated[int | None, Field(description="Which of the plan's routes is in use, from 0.")] = None
    path: tuple[str, ...] = ()
    instances: tuple[str, ...] = ()
    on_primary: bool = False
    availability: float | None = None
    confirmed_ms_ago: Annotated[int | None, Field(description="The age of the last proof of delivery.")] = (
        None
    )
    loss: Annotated[float | None, Field(description="The share of its packets lost lately.")] = None
    routes: Annotated[tuple[RouteStatus, ...], Field(description="Only if it is hitless: both routes.")] = ()
    lanes: Annotated[tuple[LaneStatus, ...], Field(description="Only if copies share its load.")] = ()
    failovers: int = 0
    packets: int = 0
    warnings: Annotated[tuple[str, ...], Field(description="Such as a firewall that has no rules.")] = ()


@dataclass(frozen=True)
class SwitchStatus:
    connected: bool = False
    rules: int = 0
    groups: int = 0


@dataclass(frozen=True)
class Status:
    """The defaults are those of a controller that stands by."""

    recovery: str
    role: Literal["leader", "standby"] = "standby"
    ready: Annotated[bool, Field(description="The switches have confirmed the first rules.")] = False
    settled: Annotated[
        bool, Field(description="No message is unread, and no plan, repair or hold-down is pending.")
    ] = False
    generation: Annotated[int, Field(description="Rises when the plan, scenario or network changes.")] = 0
    switches: Mapping[str, SwitchStatus] = field(default_factory=dict)
    links: int = 0
    hosts: tuple[Attachment, ...] = ()
    down: tuple[str, ...] = ()
    lossy: Annotated[tuple[str, ...], Field(description="Elements that lose some of their packets.")] = ()
    replaced: Annotated[
        tuple[str, ...], Field(description="Instances in `down` that no chain waits for.")
    ] = ()
    drained: tuple[str, ...] = ()
    chains: Mapping[str, ChainStatus] = field(default_factory=dict)
    solver_seconds: float = 0.0
    notices: tuple[str, ...] = ()
    errors: int = 0

    def to_json(self) -> dict[str, Any]:
        empty = {
            name: {key for key in ("routes", "lanes") if not getattr(chain, key)}
            for name, chain in self.chains.items()
        }
        return dict(_STATUS.dump_python(self, mode="json", exclude={"chains": empty}))


_STATUS = TypeAdapter(Status)
