"""The routes that change nothing, and so need no token."""

from __future__ import annotations

import asyncio
import json
from collections.abc import AsyncIterator
from dataclasses import asdict
from typing import Annotated, Any

from fastapi import APIRouter, Header, HTTPException, Query
from prometheus_client import CONTENT_TYPE_LATEST
from starlette.responses import PlainTextResponse, Response, StreamingResponse

from controller.web import schemas
from controller.web.context import Context, Shared
from controller.web.guard import Json
from controller.web.mirror import Deployed
from controller.web.polling import INTERVAL, Unavailable
from controller.web.schemas import answers
from placement.model.plan import Plan
from placement.model.scenario import Chain

__all__ = ["router"]

_MAX_STREAMS = 64
_QUIET_POLLS = 40  # then a comment, so that proxies keep a stream open

router = APIRouter(responses={"default": {"model": schemas.Problem, "description": "Why not."}})
After = Annotated[int, Query(ge=0, description="Only events with a greater id.")]


@router.get("/api/status", responses=answers(schemas.Status))
async def status(context: Shared) -> Json:
    """The state of the controller, its switches and each chain."""
    return Json(await context.mirror.status.get())


@router.get("/api/topology", responses=answers(schemas.Topology))
async def topology(context: Shared) -> Json:
    """The network as discovered, and the functions that a chain may use."""
    deployed = await context.mirror.deployed()
    network, functions = deployed.scenario.network, deployed.scenario.functions
    at = await context.drawing.positions(network)
    return Json(
        {
            "nodes": {name: {**asdict(node), "layout": at[name]} for name, node in network.nodes.items()},
            "links": {name: asdict(link) for name, link in network.links.items()},
            "regions": {name: asdict(region) for name, region in network.regions.items()},
            # Not their commands, rules or signatures: reading needs no token.
            "functions": {name: {"kind": each.kind, "cpu": each.cpu} for name, each in functions.items()},
        }
    )


@router.get("/api/plan", responses=answers(Plan))
async def plan(context: Shared) -> Json:
    """The deployed plan, as `backstop plan --json` prints it."""
    if (found := (await context.mirror.deployed()).plan) is None:
        raise Unavailable("the controller has no plan yet")
    return Json(found)


@router.get("/api/chains", responses=answers(dict[str, schemas.ChainView]))
async def list_chains(context: Shared) -> Json:
    """Every chain, by name."""
    deployed, now = await context.mirror.deployed(), await context.mirror.status.get()
    return Json({name: _view(name, deployed, now) for name in deployed.scenario.chains})


@router.get("/api/chains/{name:path}", responses=answers(schemas.ChainView))
async def get_chain(name: str, context: Shared) -> Json:
    """One chain: what was asked for, what was planned, and its state now."""
    deployed, now = await context.mirror.deployed(), await context.mirror.status.get()
    if name not in deployed.scenario.chains:
        raise HTTPException(404, f"there is no chain {name!r}")
    return Json(_view(name, deployed, now))


def _view(name: str, deployed: Deployed, now: dict[str, Any]) -> dict[str, Any]:
    return {
        "definition": _definition(deployed.scenario.chains[name]),
        "plan": deployed.plan and deployed.plan["chains"].get(name),
        "status": now["chains"].get(name),
    }


def _definition(chain: Chain) -> dict[str, Any]:
    """As a scenario writes it, so that it can be edited and PUT back."""
    fields = asdict(chain, dict_factory=lambda pairs: {key: each for key, each in pairs if each is not None})
    del fields["name"]
    return {"from": fields.pop("source"), "to": fields.pop("target"), **fields}


@router.get("/api/events", responses=answers(list[schemas.Event]))
async def events(context: Shared, after: After = 0) -> Json:
    """The latest thousand events, oldest first."""
    return Json(await context.mirror.events(after))


class _EventStream(StreamingResponse):
    media_type = "text/event-stream"


@router.get("/api/events/stream", response_class=_EventStream)
async def stream_events(
    context: Shared, after: After = 0, last_event_id: Annotated[int | None, Header(ge=0)] = None
) -> Response:
    """The same events, and each new one as it happens, as server-sent events."""
    if context.streams >= _MAX_STREAMS:
        raise HTTPException(429, "too many streams are open", {"Retry-After": "5"})
    return _EventStream(_stream(context, last_event_id or after))


async def _stream(context: Context, after: int) -> AsyncIterator[str]:
    """A stream is only a place in the shared list, so a client that reads slowly costs no memory."""
    context.streams += 1
    try:
        while True:
            yield ":\n\n"
            for _ in range(_QUIET_POLLS):
                try:
                    new = await context.mirror.events(after)
                except Unavailable:
                    new = []
                for event in new:
                    after = event["id"]
                    yield f"id: {after}\ndata: {json.dumps(event)}\n\n"
                if after > context.mirror.last_event > 0:  # an id from before a restart
                    after = 0
                await asyncio.sleep(INTERVAL)
    finally:
        context.streams -= 1


@router.get("/api/lab", responses=answers(schemas.Lab))
async def lab(context: Shared) -> Json:
    """Whether a lab is attached, and which failures it is holding."""
    try:
        found = await context.lab_status.get()
    except Unavailable as reason:
        return Json({"attached": False, "reason": str(reason), "failed": {}})
    return Json({"attached": True, "reason": None, "failed": found["broken"]})


@router.get("/api/lab/traffic", responses=answers(schemas.Traffic))
async def lab_traffic(
    context: Shared,
    after: Annotated[float, Query(description="Only what is later than this, in epoch seconds.")] = 0,
    chain: Annotated[str | None, Query(description="Make sure that this chain is probed.")] = None,
) -> Json:
    """Probes through at most eight chains, which the lab sends for as long as this is polled."""
    deployed = await context.mirror.last_deployed()
    planned = deployed.plan["chains"] if deployed.plan else {}
    chains = {
        name: each for name, each in deployed.scenario.chains.items() if planned.get(name, {}).get("admitted")
    }
    return Json(await context.traffic.since(after, chains, chain))


@router.get("/metrics", response_class=PlainTextResponse)
async def metrics(context: Shared) -> Response:
    """Prometheus metrics."""
    try:
        now = await context.mirror.status.get()
    except Unavailable:
        now = None
    return Response(context.metrics.render(now), media_type=CONTENT_TYPE_LATEST)
