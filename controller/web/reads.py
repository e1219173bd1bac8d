"""The routes that change nothing, and so need no token."""

from __future__ import annotations

import asyncio
import json
from collections.abc import AsyncIterator
from dataclasses import asdict
from typing import Annotated

from fastapi import APIRouter, Header, HTTPException, Query, Request
from prometheus_client import CONTENT_TYPE_LATEST
from starlette.responses import PlainTextResponse, Response, StreamingResponse
from starlette.types import Receive, Scope, Send

from controller.model.failures import Failure, Step
from controller.web import schemas
from controller.web.context import Context, Shared
from controller.web.guard import Json
from controller.web.polling import Unavailable
from controller.web.schemas import answers
from controller.web.views import chain_view, function_view, instance_views
from placement.model.plan import Plan

__all__ = ["router"]

_MAX_STREAMS = 64
_STREAM_SECONDS = 0.05  # between two looks at the shared list of events
_QUIET_POLLS = 200  # then a comment is sent, so that proxies keep the stream open

router = APIRouter(responses={"default": {"model": schemas.Problem, "description": "Why not."}})
After = Annotated[int, Query(ge=0, description="Only events with a greater id.")]


@router.get("/api/status", responses=answers(schemas.Status))
async def status(context: Shared) -> Json:
    """The state of the controller, its switches and each chain."""
    return Json(await context.cache.status.get())


@router.get("/api/topology", responses=answers(schemas.Topology))
async def topology(context: Shared) -> Json:
    """The network as discovered, and the functions that a chain may use."""
    deployed = await context.cache.deployed()
    network, functions = deployed.scenario.network, deployed.scenario.functions
    at = await context.drawing.positions(network)
    return Json(
        {
            "discovered": deployed.scenario.discovery is not None,
            "nodes": {name: {**asdict(node), "layout": at[name]} for name, node in network.nodes.items()},
            "links": {name: asdict(link) for name, link in network.links.items()},
            "regions": {name: asdict(region) for name, region in network.regions.items()},
            # Not their commands, rules or signatures: reading needs no token.
            "functions": {
                name: {"kind": function.kind, "cpu": function.cpu} for name, function in functions.items()
            },
        }
    )


@router.get("/api/plan", responses=answers(Plan))
async def plan(context: Shared) -> Json:
    """The deployed plan, as `backstop plan --json` prints it."""
    if (found := (await context.cache.deployed()).plan) is None:
        raise Unavailable("the controller has no plan yet")
    return Json(found)


@router.get("/api/chains", responses=answers(dict[str, schemas.ChainView]))
async def list_chains(context: Shared) -> Json:
    """Every chain, by name."""
    deployed, now = await context.cache.deployed(), await context.cache.status.get()
    return Json({name: chain_view(name, deployed, now) for name in deployed.scenario.chains})


@router.get("/api/chains/{name:path}", responses=answers(schemas.ChainDetail))
async def get_chain(name: str, request: Request, context: Shared) -> Json:
    """One chain: what was asked for, what was planned, its state now, and what its instances run."""
    deployed, now = await context.cache.deployed(), await context.cache.status.get()
    if name not in deployed.scenario.chains:
        raise HTTPException(404, f"there is no chain {name!r}")
    try:
        running = await context.cache.instances.get()
    except Unavailable:
        running = {}
    instances = instance_views(name, deployed, now, running, request.scope["has_token"])
    view = chain_view(name, deployed, now)
    return Json({**view, "instances": instances}, headers={"ETag": view["etag"]})


@router.get("/api/functions", responses=answers(dict[str, schemas.FunctionDetail]))
async def list_functions(request: Request, context: Shared) -> Json:
    """Every function, by name. Rules and signatures are shown only with the token."""
    scenario, has_token = (await context.cache.deployed()).scenario, request.scope["has_token"]
    return Json({name: function_view(name, scenario, has_token) for name in scenario.functions})


@router.get("/api/functions/{name:path}", responses=answers(schemas.FunctionDetail))
async def get_function(name: str, request: Request, context: Shared) -> Json:
    """One function: its definition, and the chains that use it."""
    scenario = (await context.cache.deployed()).scenario
    if name not in scenario.functions:
        raise HTTPException(404, f"there is no function {name!r}")
    view = function_view(name, scenario, request.scope["has_token"])
    return Json(view, headers={"ETag": view["etag"]})


@router.get("/api/switches/{name:path}", responses=answers(schemas.Switch))
async def get_switch(name: str, context: Shared) -> Json:
    """A switch's rules, each with its chain, purpose and packet count, and its ports with their counters."""
    if name not in (await context.cache.status.get())["switches"]:
        raise HTTPException(404, f"there is no switch {name!r}")
    async with context.inspection_turn():
        return Json(await context.controller.read("tables", node=name))


@router.get("/api/trace", responses=answers(schemas.PacketTrace))
async def trace(query: Annotated[schemas.TraceQuery, Query()], context: Shared) -> Json:
    """Follow a packet through the installed rules. Nothing is sent, and `fail` breaks nothing."""
    await context.cache.last_deployed()  # a standby has nothing to trace, and that is no fault of the query
    async with context.inspection_turn():
        return Json(await context.controller.ask("trace", **query.model_dump()))


@router.get("/api/failures", responses=answers(list[Failure]))
async def list_failures(context: Shared) -> Json:
    """The latest twenty failures, oldest first."""
    return Json(await context.cache.failures.get())


@router.get("/api/failures/{number}", responses=answers(dict[str, list[Step]]))
async def get_failure(number: int, context: Shared) -> Json:
    """For each chain that a failure hit, the steps that the controller recorded."""
    async with context.inspection_turn():
        if (steps := await context.controller.read("failure", number=number)) is None:
            raise HTTPException(404, f"failure {number} is not kept")
    return Json(steps)


@router.get("/api/labels/{label}", responses=answers(schemas.Label))
async def get_label(label: str, context: Shared) -> Json:
    """What a label means. A label is the MAC address that a frame carries on its way through a chain."""
    await context.cache.last_deployed()
    async with context.inspection_turn():
        return Json(await context.controller.ask("label", label=label))


@router.get("/api/access", responses=answers(schemas.Access))
async def access(request: Request) -> Json:
    """Whether the token that came with this request allows changes."""
    return Json({"may_change": request.scope["has_token"]})


@router.get("/api/events", responses=answers(list[schemas.Event]))
async def events(context: Shared, after: After = 0) -> Json:
    """The latest thousand events, oldest first."""
    return Json(await context.cache.events(after))


class _EventStream(StreamingResponse):
    """Holds one of the places for streams, from before its headers are sent until its client has gone."""

    media_type = "text/event-stream"

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        context: Context = scope["app"].state.context
        if context.streams >= _MAX_STREAMS:
            raise HTTPException(429, "too many streams are open", {"Retry-After": "5"})
        context.streams += 1
        try:
            await super().__call__(scope, receive, send)
        finally:
            context.streams -= 1


@router.get("/api/events/stream", response_class=_EventStream)
async def stream_events(
    context: Shared, after: After = 0, last_event_id: Annotated[int | None, Header(ge=0)] = None
) -> Response:
    """The same events, and each new one as it happens, as server-sent events."""
    return _EventStream(_stream(context, last_event_id or after))


async def _stream(context: Context, after: int) -> AsyncIterator[str]:
    """A stream is only a place in the shared list, so a client that reads slowly costs no memory."""
    while True:
        yield ":\n\n"
        for _ in range(_QUIET_POLLS):
            try:
                new = await context.cache.events(after)
            except Unavailable:
                new = []
            for event in new:
                after = event["id"]
                yield f"id: {after}\ndata: {json.dumps(event)}\n\n"
            if after > context.cache.last_event > 0:  # an id from before a restart
                after = 0
            await asyncio.sleep(_STREAM_SECONDS)


@router.get("/api/lab", responses=answers(schemas.Lab))
async def lab(context: Shared) -> Json:
    """Whether a lab is attached, and which failures it is holding."""
    try:
        found = await context.lab_status.get()
    except Unavailable as reason:
        return Json({"attached": False, "reason": str(reason), "failed": {}})
    return Json({"attached": True, "reason": None, "failed": found["broken"], "identity": found.get("lab")})


@router.get("/api/lab/traffic", responses=answers(schemas.Traffic))
async def lab_traffic(
    context: Shared,
    after: Annotated[float, Query(description="Only what is later than this, in epoch seconds.")] = 0,
    chosen: Annotated[
        str | None, Query(alias="chain", description="Make sure that this chain is probed.")
    ] = None,
) -> Json:
    """Probes through at most eight chains, which the lab sends for as long as this is polled."""
    deployed = await context.cache.last_deployed()
    planned = deployed.plan["chains"] if deployed.plan else {}
    chains = {
        name: chain
        for name, chain in deployed.scenario.chains.items()
        if planned.get(name, {}).get("admitted")
    }
    return Json(await context.traffic.since(after, chains, chosen))


@router.get("/metrics", response_class=PlainTextResponse)
async def metrics(context: Shared) -> Response:
    """Prometheus metrics."""
    try:
        now = await context.cache.status.get()
    except Unavailable:
        now = None
    return Response(context.metrics.render(now), media_type=CONTENT_TYPE_LATEST)
