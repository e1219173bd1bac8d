"""The routes that change something. The guard has checked their token."""

from __future__ import annotations

from typing import Annotated, Any

from fastapi import APIRouter, Body, Depends, HTTPException, Query, Request
from fastapi.security import HTTPBearer

from controller.web import schemas
from controller.web.cache import CHAIN
from controller.web.context import Context, Shared
from controller.web.guard import Json
from controller.web.schemas import answers
from controller.web.views import definition as written
from placement.model.elements import Element
from placement.model.failures import parse_failures
from placement.model.scenario import Scenario
from placement.scenario_file import grammar, parse_chain
from topologies.errors import InputError

__all__ = ["router"]


async def _known_parameters(request: Request) -> None:
    """A misspelt or misplaced `dry_run` must not make the change for real."""
    known = (
        {"dry_run"} if request.url.path.startswith(("/api/chains", "/api/drain", "/api/undrain")) else set()
    )
    for name in request.query_params.keys() - known:
        raise InputError(f"query.{name}: this request takes no such parameter")
    bare = request.method == "DELETE" or request.url.path == "/api/reload"
    if bare and (await request.body()).strip() not in (b"", b"{}"):
        raise InputError("body: this request takes none")


router = APIRouter(
    prefix="/api",
    dependencies=[Depends(HTTPBearer(auto_error=False)), Depends(_known_parameters)],
    responses={
        422: {"model": schemas.Problem, "description": "Refused; nothing has changed."},
        "default": {"model": schemas.Problem, "description": "Why not."},
    },
)
DryRun = Annotated[bool, Query(description="Plan the change, but do not make it.")]
Definition = Annotated[dict[str, Any], Body()]


@router.post(
    "/chains",
    status_code=201,
    responses=answers(schemas.Change, 201),
    openapi_extra=schemas.chain_body(named=True),
)
async def add_chain(definition: Definition, context: Shared, dry_run: DryRun = False) -> Json:
    """Add a chain whose name is not taken. Answers once its rules are on the switches and it is stored."""
    name = definition.pop("name", None)
    if not isinstance(name, str):
        raise InputError("body.name: expected the chain's name")
    async with context.turn():
        scenario = (await context.cache.deployed()).scenario
        if name in scenario.chains:
            raise HTTPException(409, f"there is already a chain {name!r}")
        return Json(await _put(context, scenario, name, definition, dry_run), 200 if dry_run else 201)


@router.put(
    "/chains/{name:path}", responses=answers(schemas.Change), openapi_extra=schemas.chain_body(named=False)
)
async def put_chain(name: str, definition: Definition, context: Shared, dry_run: DryRun = False) -> Json:
    """Replace a chain's whole definition, or add the chain."""
    if definition.pop("name", name) != name:
        raise InputError("body.name: differs from the name in the address")
    async with context.turn():
        return Json(await _put(context, (await context.cache.deployed()).scenario, name, definition, dry_run))


@router.patch("/chains/{name:path}", responses=answers(schemas.Change))
async def patch_chain(name: str, fields: Definition, context: Shared, dry_run: DryRun = False) -> Json:
    """Change some fields of a chain, as a JSON merge patch (RFC 7396): null restores a field's default."""
    async with context.turn():
        scenario = (await context.cache.deployed()).scenario
        if name not in scenario.chains:
            raise HTTPException(404, f"there is no chain {name!r}")
        definition = _merged(written(scenario.chains[name]), fields, "body")
        return Json(await _put(context, scenario, name, definition, dry_run))


def _merged(old: dict[str, Any], patch: dict[str, Any], where: str) -> dict[str, Any]:
    merged = dict(old)
    for key, value in patch.items():
        if value is None:
            if key not in old and key not in (*grammar.CHAIN.keys, *grammar.MATCH.keys):
                raise InputError(f"{where}.{key}: a chain has no such field")
            merged.pop(key, None)
        elif isinstance(value, dict) and isinstance(old.get(key), dict):
            merged[key] = _merged(old[key], value, f"{where}.{key}")
        else:
            merged[key] = value
    return merged


async def _put(
    context: Context, scenario: Scenario, name: str, definition: object, dry_run: bool
) -> dict[str, Any]:
    chain = parse_chain(name, definition, scenario)
    if chain.name != name:
        raise InputError(f"name: write {name!r} as {chain.name!r}")
    for function in chain.through:
        if scenario.functions[function].kind in ("command", "container"):
            raise HTTPException(403, f"{function!r} runs a command, so only the scenario file may use it")
    put = [CHAIN.dump_python(chain, mode="json")]
    answer = await _ask(context, "change", put=put, remove=[], dry_run=dry_run)
    return {"dry_run": dry_run, "plan": answer["plan"]}


@router.delete("/chains/{name:path}", responses=answers(schemas.Change))
async def remove_chain(name: str, context: Shared, dry_run: DryRun = False) -> Json:
    """Remove a chain, and stop the instances that only it used."""
    async with context.turn():
        if name not in (await context.cache.deployed()).scenario.chains:
            raise HTTPException(404, f"there is no chain {name!r}")
        answer = await _ask(context, "change", put=[], remove=[name], dry_run=dry_run)
    return Json({"dry_run": dry_run, "plan": answer["plan"]})


@router.post("/reload", responses=answers(schemas.Reloaded))
async def reload(context: Shared) -> Json:
    """Read the scenario file again. If it is bad, nothing changes."""
    async with context.turn():
        answer = await _ask(context, "reload")
    return Json({**await context.cache.status.get(), "overridden": answer.get("overridden", [])})


@router.post("/drain", responses=answers(schemas.Status | schemas.Change))
async def drain(target: schemas.Element, context: Shared, dry_run: DryRun = False) -> Json:
    """Move traffic off a link, switch or server, and keep it off. Answers once it has moved."""
    return await _drain(context, "drain", target.element, dry_run)


@router.post("/undrain", responses=answers(schemas.Status | schemas.Change))
async def undrain(target: schemas.Element, context: Shared, dry_run: DryRun = False) -> Json:
    """Let a drained element be used again."""
    return await _drain(context, "undrain", target.element, dry_run)


async def _drain(context: Context, op: str, element: str, dry_run: bool) -> Json:
    async with context.turn():
        if element not in (await context.cache.status.get())["drained"]:  # it may have left the scenario
            if Element(element).kind.strip().lower() not in ("link", "switch", "server"):
                raise InputError(f"cannot {op} {element!r}: expected link:A,B, switch:A or server:A")
            try:
                first, *more = parse_failures(element, (await context.cache.deployed()).scenario)
            except InputError as error:
                raise InputError(f"cannot {op} {str(error).removeprefix('failure ')}") from None
            if more:
                raise InputError(f"cannot {op} {element!r}: name one element at a time")
            element = str(first)
        if dry_run:
            answer = await _ask(context, op, element=element, dry_run=True)
            return Json({"dry_run": True, "plan": answer["plan"]})
        await _ask(context, op, element=element)
    return Json(await context.cache.status.get())


async def _ask(context: Context, op: str, **arguments: Any) -> Any:
    try:
        return await context.controller.change(op, **arguments)
    except InputError as refusal:
        raise HTTPException(422, str(refusal)) from None
    finally:
        if not arguments.get("dry_run"):
            context.cache.status.forget()
            context.cache.instances.forget()


@router.post("/lab/fail", responses=answers(schemas.Lab))
async def fail(fault: schemas.Fault, context: Shared) -> Json:
    """Break something in the lab."""
    return await _in_lab(context, "fail", spec=fault.spec)


@router.post("/lab/repair", responses=answers(schemas.Lab))
async def repair(fault: schemas.Repair, context: Shared) -> Json:
    """Repair one failure in the lab, or with no `spec` all of them."""
    return await _in_lab(context, "repair", **fault.model_dump(exclude_none=True))


async def _in_lab(context: Context, op: str, **arguments: str) -> Json:
    # Not `turn`: a change that waits for a frozen controller must not hold up its repair.
    async with context.lab_turn():
        try:
            await context.lab.change(op, **arguments)
        finally:
            context.lab_status.forget()
    return Json({"attached": True, "reason": None, "failed": (await context.lab_status.get())["broken"]})
