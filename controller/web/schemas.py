"""The shapes of requests and answers, for the OpenAPI description."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from controller.model import status
from controller.model.status import ChainStatus, Effect
from placement.model.plan import ChainPlan, Plan
from placement.model.scenario import Kind
from placement.scenario_file.grammar import CHAIN, FUNCTION
from topologies.network import Link, Region

__all__ = ["answers", "body_of"]


def answers(model: Any, code: int = 200) -> dict[int | str, dict[str, Any]]:
    return {code: {"model": model}}


def body_of(what: Literal["chain", "function"], named: bool) -> dict[str, Any]:
    """A chain or a function, as the scenario file describes it."""
    schema = (CHAIN if what == "chain" else FUNCTION).schema()
    if named:
        properties = {"name": {"type": "string"}, **schema["properties"]}
        schema = {**schema, "properties": properties, "required": ["name", *schema.get("required", ())]}
    return {"requestBody": {"content": {"application/json": {"schema": schema}}}}


class _Request(BaseModel):
    model_config = ConfigDict(extra="forbid", str_min_length=1, str_max_length=1000)


class Element(_Request):
    element: str = Field(examples=["link:A,B", "switch:A", "server:A"])


class Fault(_Request):
    spec: str = Field(description="As for `backstop run --fail`.", examples=["link:A,B", "vnf:web,1"])


class Repair(_Request):
    spec: str | None = None


class TraceQuery(_Request):
    source: str = Field(alias="from", description="A switch, a host's name or an address.")
    target: str = Field(alias="to")
    protocol: str | None = Field(None, examples=["tcp", "udp", "icmp"])
    port: int | None = Field(None, ge=0, le=65535, description="The destination port.")
    vlan: int | None = Field(None, ge=1, le=4094)
    fail: str | None = Field(None, description="A failure to imagine, as for `--fail`.")


class Problem(BaseModel):
    error: str


@dataclass(frozen=True)
class Status(status.Status):
    last_event: Annotated[int, Field(description="This status is at least as new as that event.")] = 0


@dataclass(frozen=True)
class Reloaded(Status):
    overridden: Annotated[
        tuple[str, ...], Field(description="Chains that keep a change made at run time.")
    ] = ()
    overridden_functions: tuple[str, ...] = ()


@dataclass(frozen=True)
class Drained(Status):
    effects: tuple[Effect, ...] = ()


class FunctionDetail(BaseModel):
    definition: dict[str, Any] = Field(description="As in a scenario file, but never with a command.")
    etag: str
    chains: list[str] = Field(description="Those that use it.")
    warnings: list[str]


class ChainView(BaseModel):
    definition: dict[str, Any] = Field(description="As in a scenario file; it can be edited and PUT back.")
    etag: str
    plan: ChainPlan | None
    status: ChainStatus | None


class InstanceView(BaseModel):
    function: str
    node: str
    role: Literal["active", "standby"]
    ports: list[int] | None
    settings: dict[str, Any] | None = Field(description="What it really runs; null if it does not say.")


class ChainDetail(ChainView):
    instances: dict[str, InstanceView]


class Switch(BaseModel):
    model_config = ConfigDict(extra="allow")

    rules: list[dict[str, Any]]
    ports: list[dict[str, Any]]


class PacketTrace(BaseModel):
    model_config = ConfigDict(extra="allow")

    chain: str | None = Field(description="The chain that claims the packet.")
    delivered: bool
    path: list[str]
    functions: list[str] = Field(description="The instances that it passes.")
    steps: list[dict[str, Any]]


class Label(BaseModel):
    model_config = ConfigDict(extra="allow")

    label: str
    kind: str | None
    chain: str | None
    stage: int | None
    text: str


class Access(BaseModel):
    may_change: bool


class Change(BaseModel):
    dry_run: bool
    plan: Plan = Field(description="The whole plan with the change.")
    effects: list[Effect]


class FunctionChange(Change):
    function: FunctionDetail | None = Field(description="As it is with the change.")


class DrawnNode(BaseModel):
    name: str
    cpu: float
    availability: float
    switch_availability: float
    machine: str | None
    machine_availability: float
    position: tuple[float, float] | None
    layout: tuple[float, float] = Field(description="Where to draw it: 0 to 1, from the lower left.")


class FunctionView(BaseModel):
    kind: Kind
    cpu: float


class Topology(BaseModel):
    discovered: bool = Field(description="False if the scenario declares the network.")
    nodes: dict[str, DrawnNode]
    links: dict[str, Link]
    regions: dict[str, Region]
    functions: dict[str, FunctionView]


class Event(BaseModel):
    model_config = ConfigDict(extra="allow")

    id: int
    time: float = Field(description="Epoch seconds.")
    kind: str = Field(
        examples=["down", "up", "failover", "state", "plan", "revert", "drift", "lossy", "notice", "error"]
    )
    text: str


class Lab(BaseModel):
    attached: bool
    reason: str | None
    failed: dict[str, list[str]] = Field(description="Each failure held, and the elements that it breaks.")
    identity: str | None = Field(None, description="Tells this lab or agent from any other.")


class Gap(BaseModel):
    start: float = Field(description="When the last packet before it arrived, in epoch seconds.")
    ms: float
    lost: int


class Trace(BaseModel):
    bins: list[Annotated[tuple[float, int, int], Field(description="Start, sent and received, of 100 ms.")]]
    gaps: list[Gap]


class Traffic(BaseModel):
    now: float
    interval_ms: float
    chains: dict[str, Trace]
