"""Plans as versioned JSON: what `backstop plan --json` prints."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from placement.model.plan import Plan
from topologies.errors import InputError
from topologies.text import read_text

__all__ = ["load_plan", "plan_from_json", "plan_to_json"]

VERSION = 1
_MEGABYTES = 1024
_PLAN = TypeAdapter(Plan)


def plan_to_json(plan: Plan) -> dict[str, Any]:
    """Turn a plan into the document that `backstop plan --json` prints.

    Args:
        plan: A plan of any strategy.

    Returns:
        Plain data for `json.dumps`. Each chain also gets `admitted`, `stages`, `path` and `backup_paths`.

    Example:
        >>> import backstop
        >>> scenario = backstop.load_scenario("mininet_scenarios/scenarios/diamond.yaml")
        >>> plan = backstop.solve(scenario)
        >>> backstop.plan_to_json(plan)["status"]
        'optimal'
    """
    document = {"version": VERSION, **_PLAN.dump_python(plan, mode="json")}
    for name, chain in plan.chains.items():
        paths = [list(path) for path in dict.fromkeys(route.path for route in chain.backups)]
        document["chains"][name] = {
            "admitted": chain.admitted,
            "stages": [list(stage) for stage in chain.stages],
            "path": list(chain.routes[0].path) if chain.admitted else [],
            "backup_paths": paths,
            **document["chains"][name],
        }
    return document


def plan_from_json(document: Any, where: str = "plan") -> Plan:
    version = document.get("version") if isinstance(document, dict) else None
    if version != VERSION:
        raise InputError(f"{where}: version: expected a plan of version {VERSION}, found {version!r}")
    try:
        return _PLAN.validate_python(document)
    except ValidationError as error:
        first = error.errors()[0]
        raise InputError(f"{where}: {'.'.join(map(str, first['loc']))}: {first['msg']}") from None


def load_plan(path: str | Path) -> Plan:
    text, _ = read_text(Path(path), _MEGABYTES)
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not JSON: {error}") from None
    return plan_from_json(document, str(path))
