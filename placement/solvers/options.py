"""A strategy's own options, which sit beside `strategy:` in a scenario."""

from __future__ import annotations

from contextlib import suppress
from difflib import get_close_matches
from typing import TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from placement.model.scenario import Scenario
from placement.registry import STRATEGIES, strategy
from topologies.errors import InputError

__all__ = ["Options", "option_problem", "read_options"]


class Options(BaseModel):
    """Subclass this in a strategy's module, with a field and a default for each option."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


_Own = TypeVar("_Own", bound=Options)


def read_options(scenario: Scenario, kind: type[_Own]) -> _Own:
    """The options that `kind` declares. Another strategy's are passed over, so one file serves them all."""
    given = scenario.placement.options
    for name, value in given.items():
        if problem := _fault(kind, name, value) if name in kind.model_fields else option_problem(name, value):
            raise InputError(f"placement.{name}: {problem}")
    return kind.model_validate({name: given[name] for name in given if name in kind.model_fields})


def option_problem(name: str, value: object) -> str | None:
    """What is wrong with an option, if no strategy would take it. This imports every strategy."""
    for known_name in STRATEGIES:
        with suppress(ImportError, AttributeError):  # one that cannot be loaded must not stop the others
            strategy(known_name)
    kinds = [Options]
    for kind in kinds:
        kinds += kind.__subclasses__()
    if faults := [_fault(kind, name, value) for kind in kinds if name in kind.model_fields]:
        return faults[0] if all(faults) else None
    known = sorted({option for kind in kinds for option in kind.model_fields})
    close = get_close_matches(str(name), [*known, "strategy", "objective", "time_limit", "seed"], n=1)
    hint = f"did you mean {close[0]!r}?" if close else f"the strategies' options are {', '.join(known)}"
    return f"there is no option {name!r}; {hint}"


def _fault(kind: type[Options], name: str, value: object) -> str | None:
    try:
        kind.model_validate({name: value})
    except ValidationError as error:
        problem = error.errors()[0]
        if problem["type"] == "value_error":
            return str(problem["ctx"]["error"])
        return f"{problem['msg'].removeprefix('Input ')}, not {problem['input']!r}"
    return None
