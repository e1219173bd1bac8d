"""The routes that change something. The guard has checked their token."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Annotated, Any, TypeVar

from fastapi import APIRouter, Body, Depends, HTTPException, Query, Request
from fastapi.security import HTTPBearer

from controller.model.desired import CHANGED_MEANWHILE, NEEDS_CONFIRMING
from controller.web import schemas
from controller.web.cache import CHAIN, FUNCTION
from controller.web.context import Context, Shared
from controller.web.guard import Json
from controller.web.patches import patched_chain, patched_function
from controller.web.preconditions import IfMatch, as_read, etag
from controller.web.schemas import answers
from controller.web.views import function_view
from placement.model.elements import Element
from placement.model.failures import parse_failures
from placement.model.scenario import Chain, Function, Scenario
from placement.model.shapes import PROGRAMS
from placement.scenario_file import parse_chain, parse_function
from topologies.errors import InputError

__all__ = ["router"]

T = TypeVar("T")


async def _unambiguous(request: Request) -> None:
    """A misspelt or misplaced `dry_run` must not make the change for real, nor a second key hide a first."""
    known = {parameter.name for parameter in request.scope["route"].dependant.query_params}
    for name in request.query_params.keys() - known:
        raise InputError(f"query.{name}: this request takes no such parameter")
    bare = request.method == "DELETE" or request.url.path == "/api/reload"
    if bare and (await request.body()).strip() not in (b"", b"{}"):
        raise InputError("body: this request takes none")
    with suppress(json.JSONDecodeError, UnicodeError, RecursionError):  # the route says that it is no JSON
        json.loads(await request.body(), object_pairs_hook=_refuse_repeats)


def _refuse_repeats(pairs: list[tuple[str, object]]) -> None:
    for key, times in Counter(key for key, _ in pairs).items():
        if times > 1:
            raise InputError(f"body: {key!r} is given twice; give it once")


router = APIRouter(
    prefix="/api",
    dependencies=[Depends(HTTPBearer(auto_error=False)), Depends(_unambiguous)],
    responses={
        412: {"model": schemas.Problem, "description": "If-Match does not hold; nothing has changed."},
        422: {"model": schemas.Problem, "description": "Refused; nothing has changed."},
        "default": {"model": schemas.Problem, "description": "Why not."},
    },
)
DryRun = Annotated[bool, Query(description="Plan the change, but do not make it.")]
Confirm = Annotated[bool, Query(description="Make it even if it leaves an end with no known host.")]
Definition = Annotated[dict[str, Any], Body()]


@router.post(
    "/chains",
    status_code=201,
    responses=answers(schemas.Change, 201),
    openapi_extra=schemas.body_of("chain", named=True),
)
async def add_chain(definition: Definition, context: Shared, dry_run: DryRun = False) -> Json:
    """Add a chain whose name is not taken. Answers once its rules are on the switches and it is stored."""
    async with context.turn():
        scenario = (await context.cache.deployed()).scenario
        name = _new_name(definition, "chain", scenario.chains)
        return await _put_chain(context, _chain(name, definition, scenario), None, dry_run, True, 201)


@router.put(
    "/chains/{name:path}",
    responses=answers(schemas.Change),
    openapi_extra=schemas.body_of("chain", named=False),
)
async def put_chain(
    name: str,
    definition: Definition,
    context: Shared,
    dry_run: DryRun = False,
    confirm: Confirm = False,
    if_match: IfMatch = None,
) -> Json:
    """Replace a chain's whole definition, or add the chain."""
    async with context.turn():
        scenario = (await context.cache.deployed()).scenario
        expected = as_read(if_match, f"chain {name!r}", scenario.chains.get(name))
        chain = _chain(name, _without_name(definition, name), scenario)
        return await _put_chain(context, chain, expected, dry_run, confirm)


@router.patch("/chains/{name:path}", responses=answers(schemas.Change))
async def patch_chain(
    name: str,
    fields: Definition,
    context: Shared,
    dry_run: DryRun = False,
    confirm: Confirm = False,
    if_match: IfMatch = None,
) -> Json:
    """Change some fields of a chain, as a JSON merge patch (RFC 7396): null restores a field's default."""
    async with context.turn():
        scenario = (await context.cache.deployed()).scenario
        expected = as_read(if_match, f"chain {name!r}", scenario.chains.get(name))
        definition = patched_chain(_existing(name, "chain", scenario.chains), fields)
        return await _put_chain(context, _chain(name, definition, scenario), expected, dry_run, confirm)


@router.delete("/chains/{name:path}", responses=answers(schemas.Change))
async def remove_chain(name: str, context: Shared, dry_run: DryRun = False, if_match: IfMatch = None) -> Json:
    """Remove a chain, and stop the instances that only it used."""
    async with context.turn():
        chains = (await context.cache.deployed()).scenario.chains
        expected = _dumped(as_read(if_match, f"chain {name!r}", chains.get(name)))
        _existing(name, "chain", chains)
        answer = await _ask(context, "change", put=[], remove=[name], dry_run=dry_run, expected=expected)
    return Json({"dry_run": dry_run, **answer})


def _chain(name: str, definition: object, scenario: Scenario) -> Chain:
    chain = parse_chain(name, definition, scenario)
    if chain.name != name:
        raise InputError(f"name: write {name!r} as {chain.name!r}")
    for function in chain.through:
        _refuse_program(scenario.functions[function])
    return chain


def _dumped(chain: Chain | None) -> list[Any]:
    return [CHAIN.dump_python(chain, mode="json")] if chain else []


async def _put_chain(
    context: Context, chain: Chain, expected: Chain | None, dry_run: bool, confirmed: bool, code: int = 200
) -> Json:
    conditions = {"expected": _dumped(expected), "confirmed": confirmed}
    answer = await _ask(context, "change", put=_dumped(chain), remove=[], dry_run=dry_run, **conditions)
    return _changed(answer, chain, dry_run, code)


@router.post(
    "/functions",
    status_code=201,
    responses=answers(schemas.FunctionChange, 201),
    openapi_extra=schemas.body_of("function", named=True),
)
async def add_function(definition: Definition, context: Shared, dry_run: DryRun = False) -> Json:
    """Add a function of a built-in kind, whose name is not taken."""
    async with context.turn():
        name = _new_name(definition, "function", (await context.cache.deployed()).scenario.functions)
        return await _put_function(context, name, definition, None, dry_run, 201)


@router.put(
    "/functions/{name:path}",
    responses=answers(schemas.FunctionChange),
    openapi_extra=schemas.body_of("function", named=False),
)
async def put_function(
    name: str, definition: Definition, context: Shared, dry_run: DryRun = False, if_match: IfMatch = None
) -> Json:
    """Replace a function's whole definition, also in its running instances, or add the function."""
    async with context.turn():
        functions = (await context.cache.deployed()).scenario.functions
        expected = as_read(if_match, f"function {name!r}", functions.get(name))
        return await _put_function(context, name, _without_name(definition, name), expected, dry_run)


@router.patch("/functions/{name:path}", responses=answers(schemas.FunctionChange))
async def patch_function(
    name: str, fields: Definition, context: Shared, dry_run: DryRun = False, if_match: IfMatch = None
) -> Json:
    """Change some fields of a function, as a JSON merge patch. A list, such as `rules`, is replaced whole."""
    async with context.turn():
        functions = (await context.cache.deployed()).scenario.functions
        expected = as_read(if_match, f"function {name!r}", functions.get(name))
        definition = patched_function(_existing(name, "function", functions), fields)
        return await _put_function(context, name, definition, expected, dry_run)


@router.delete("/functions/{name:path}", responses=answers(schemas.FunctionChange))
async def remove_function(
    name: str, context: Shared, dry_run: DryRun = False, if_match: IfMatch = None
) -> Json:
    """Remove a function that no chain uses."""
    async with context.turn():
        functions = (await context.cache.deployed()).scenario.functions
        expected = as_read(if_match, f"function {name!r}", functions.get(name))
        _existing(name, "function", functions)
        return await _put_function(context, name, None, expected, dry_run)


async def _put_function(
    context: Context,
    name: str,
    definition: dict[str, Any] | None,
    expected: Function | None,
    dry_run: bool,
    code: int = 200,
) -> Json:
    """With no `definition`, the function is removed."""
    scenario, function, view = (await context.cache.deployed()).scenario, None, None
    if name in scenario.functions:
        _refuse_program(scenario.functions[name])
    if definition is not None:
        _refuse_program(function := parse_function(name, definition))
        if function.name != name:
            raise InputError(f"name: write {name!r} as {function.name!r}")
        view = function_view(name, replace(scenario, functions={name: function}), has_token=True)
    put, read = (one and FUNCTION.dump_python(one, mode="json") for one in (function, expected))
    answer = await _ask(context, "change_function", name=name, put=put, dry_run=dry_run, expected=read)
    return _changed(answer | {"function": view}, function, dry_run, code)


def _refuse_program(function: Function) -> None:
    if function.kind in PROGRAMS:
        raise HTTPException(
            403, f"{function.name!r} runs a command, so only the scenario file may define or use it"
        )


def _new_name(definition: dict[str, Any], what: str, taken: Collection[str]) -> str:
    name = definition.pop("name", None)
    if not isinstance(name, str):
        raise InputError(f"body.name: expected the {what}'s name")
    if name in taken:
        raise HTTPException(409, f"there is already a {what} {name!r}")
    return name


def _without_name(definition: dict[str, Any], name: str) -> dict[str, Any]:
    if definition.pop("name", name) != name:
        raise InputError("body.name: differs from the name in the address")
    return definition


def _existing(name: str, what: str, known: Mapping[str, T]) -> T:
    if name not in known:
        raise HTTPException(404, f"there is no {what} {name!r}")
    return known[name]


def _changed(answer: dict[str, Any], result: Chain | Function | None, dry_run: bool, code: int) -> Json:
    headers = {"ETag": etag(result)} if result and not dry_run else None
    return Json({"dry_run": dry_run, **answer}, 200 if dry_run else code, headers)


@router.post("/reload", responses=answers(schemas.Reloaded))
async def reload(context: Shared) -> Json:
    """Read the scenario file again. If it is bad, nothing changes."""
    async with context.turn():
        answer = await _ask(context, "reload")
    overridden = {key: answer.get(key, []) for key in ("overridden", "overridden_functions")}
    return Json(await context.cache.status.get() | overridden)


@router.post("/drain", responses=answers(schemas.Drained | schemas.Change))
async def drain(target: schemas.Element, context: Shared, dry_run: DryRun = False) -> Json:
    """Move traffic off a link, switch, server or machine, and keep it off. Answers once it has moved."""
    return await _drain(context, "drain", target.element, dry_run)


@router.post("/undrain", responses=answers(schemas.Drained | schemas.Change))
async def undrain(target: schemas.Element, context: Shared, dry_run: DryRun = False) -> Json:
    """Let a drained element be used again."""
    return await _drain(context, "undrain", target.element, dry_run)


async def _drain(context: Context, op: str, element: str, dry_run: bool) -> Json:
    async with context.turn():
        if element not in (await context.cache.status.get())["drained"]:  # it may have left the scenario
            if Element(element).kind.strip().lower() not in ("link", "switch", "server", "machine"):
                raise InputError(
                    f"cannot {op} {element!r}: expected link:A,B, switch:A, server:A or machine:NAME"
                )
            try:
                first, *more = parse_failures(element, (await context.cache.deployed()).scenario)
            except InputError as error:
                raise InputError(f"cannot {op} {str(error).removeprefix('failure ')}") from None
            if more:
                raise InputError(f"cannot {op} {element!r}: name one element at a time")
            element = str(first)
        if dry_run:
            answer = await _ask(context, op, element=element, dry_run=True)
            return Json({"dry_run": True, **answer})
        answer = await _ask(context, op, element=element)
    return Json(await context.cache.status.get() | {"effects": answer["effects"]})


async def _ask(context: Context, op: str, **arguments: Any) -> Any:
    try:
        return await context.controller.change(op, **arguments)
    except InputError as refusal:
        why = str(refusal)
        how = " (--yes, or ?confirm=true)" if why.endswith(NEEDS_CONFIRMING) else ""
        raise HTTPException(412 if why.endswith(CHANGED_MEANWHILE) else 422, why + how) from None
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
