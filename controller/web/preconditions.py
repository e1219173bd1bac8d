"""`ETag` and `If-Match` (RFC 9110), so that a change never undoes one that its author has not seen."""

from __future__ import annotations

import hashlib
import json
import secrets
from typing import Annotated, TypeVar

from fastapi import Header, HTTPException

from controller.model.desired import CHANGED_MEANWHILE
from placement.model.scenario import Chain, Function
from placement.scenario_file import chain_definition, function_definition

__all__ = ["IfMatch", "as_read", "etag"]

T = TypeVar("T", Chain, Function)
IfMatch = Annotated[list[str] | None, Header(description="Change it only if it still has this ETag.")]
# Anyone may read a function's ETag, and a plain hash would let them check guesses at its rules or command.
_SALT = secrets.token_hex()


def etag(thing: Chain | Function) -> str:
    written = chain_definition(thing) if isinstance(thing, Chain) else [_SALT, function_definition(thing)]
    canonical = json.dumps(json.loads(json.dumps(written), parse_int=float), sort_keys=True)  # 2 is 2.0
    return f'"{hashlib.sha256(canonical.encode()).hexdigest()[:20]}"'


def as_read(if_match: list[str] | None, what: str, present: T | None) -> T | None:
    """What the client has read, if it says. The controller compares that again, as it makes the change."""
    if if_match is None:
        return None
    tags = {tag.strip() for header in if_match for tag in header.split(",")}
    if not present or tags.isdisjoint(("*", etag(present))):
        raise HTTPException(412, f"{what} {CHANGED_MEANWHILE}")
    return None if "*" in tags else present
