"""Strategies by name. A strategy is a function from a scenario to a plan.

A scenario file can only choose among the names here. Code is added by whoever runs Backstop: with a call,
an installed package's entry point, the environment or the command line.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator, MutableMapping
from functools import cached_property
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from pkgutil import resolve_name

from placement.model.plan import Plan
from placement.model.scenario import Scenario
from topologies.errors import InputError
from topologies.hints import hint

__all__ = ["BUILT_IN", "STRATEGIES", "Strategy", "register_strategy", "resolve", "strategy"]

Strategy = Callable[[Scenario], Plan]

_ENTRY_POINTS = "backstop.strategies"
_VARIABLE = "BACKSTOP_STRATEGIES"  # FILE.py:FUNCTION, several joined by commas

# Named by import path, so that a command loads only the solver that it uses.
BUILT_IN = {
    "auto": "placement.strategies.auto:auto",
    "unprotected": "placement.strategies.hmaity:unprotected",
    "end-to-end": "placement.strategies.hmaity:end_to_end",
    "virtual-link": "placement.strategies.hmaity:virtual_link",
    "virtual-node": "placement.strategies.hmaity:virtual_node",
    "reach-ilp": "placement.strategies.reach:reach_ilp",
    "reach-greedy": "placement.strategies.reach:reach_greedy",
    "shared-milp": "placement.strategies.shared:shared_milp",
    "shared-genetic": "placement.strategies.shared:shared_genetic",
    "dedicated": "placement.strategies.shared:dedicated",
    "random": "placement.strategies.shared:random_placement",
    "risk-ilp": "placement.strategies.risk:risk_ilp",
    "risk-greedy": "placement.strategies.risk:risk_greedy",
    "subchain-ilp": "placement.strategies.subchain:subchain_ilp",
    "subchain-matching": "placement.strategies.subchain:subchain_matching",
}


class _Registry(MutableMapping[str, str | Strategy]):
    """The built-in strategies and the user's, which are looked for only when a name is not built in."""

    @cached_property
    def _own(self) -> dict[str, str | Strategy]:
        from importlib.metadata import entry_points  # slow to import

        found: dict[str, str | Strategy] = {
            point.name: point.value for point in entry_points(group=_ENTRY_POINTS)
        }
        for source in filter(None, os.environ.get(_VARIABLE, "").split(",")):
            if not _is_file(source):
                raise InputError(f"{_VARIABLE}: expected FILE.py:FUNCTION, not {source!r}")
            found[source.rpartition(":")[2]] = source
        return {name: found[name] for name in found if name not in BUILT_IN}

    def __getitem__(self, name: str) -> str | Strategy:
        return BUILT_IN.get(name) or self._own[name]

    def __setitem__(self, name: str, method: str | Strategy) -> None:
        if name in BUILT_IN:
            raise InputError(f"strategy {name!r} is built in; give yours another name")
        self._own[name] = method

    def __delitem__(self, name: str) -> None:
        del self._own[name]

    def __iter__(self) -> Iterator[str]:
        yield from BUILT_IN
        yield from self._own

    def __len__(self) -> int:
        return len(BUILT_IN) + len(self._own)


STRATEGIES = _Registry()


def register_strategy(name: str, method: Strategy) -> None:
    """Make a strategy of your own known by name in this process.

    Args:
        name: What a scenario's `placement.strategy` calls it.
        method: A function from a scenario to a plan. `solve` checks the plan and works out its figures.

    Raises:
        InputError: The name belongs to a built-in strategy.

    Example:
        >>> import backstop
        >>> from dataclasses import replace
        >>> def refuse_all(scenario):
        ...     chains = {name: backstop.ChainPlan(reason="closed") for name in scenario.chains}
        ...     return backstop.Plan("closed", "infeasible", {}, chains)
        >>> backstop.register_strategy("closed", refuse_all)
        >>> scenario = backstop.load_scenario("mininet_scenarios/scenarios/diamond.yaml")
        >>> placement = replace(scenario.placement, strategy="closed")
        >>> backstop.solve(replace(scenario, placement=placement)).status
        'infeasible'
    """
    STRATEGIES[name] = method


def resolve(given: str) -> str:
    """The name of a strategy given on the command line, where FILE.py:FUNCTION registers one as FUNCTION.

    Never call this with text from a scenario file or a request: it runs the file.
    """
    if not _is_file(given):
        if given not in STRATEGIES:
            raise _unknown(given)
        return given
    path, _, name = given.rpartition(":")
    source = f"{Path(path).resolve()}:{name}"
    STRATEGIES[name] = _from_file(source)
    # Sweep workers and the controller are processes of their own.
    os.environ[_VARIABLE] = ",".join(
        filter(None, (os.environ.get(_VARIABLE), source if "," not in source else ""))
    )
    return name


def strategy(name: str) -> Strategy:
    found = STRATEGIES.get(name)
    if found is None:
        raise _unknown(name)
    if not isinstance(found, str):
        return found
    if name in BUILT_IN:
        return resolve_name(found)
    try:
        STRATEGIES[name] = method = _from_file(found) if _is_file(found) else resolve_name(found)
    except (ImportError, AttributeError) as error:
        raise InputError(f"strategy {name}: cannot load {found}: {error}") from None
    return method


def _unknown(name: str) -> InputError:
    if name.endswith(".py"):
        return InputError(f"there is no strategy {name!r}; name its function too, as in {name}:FUNCTION")
    return InputError(f"there is no strategy {name!r}{hint(name, STRATEGIES)}")


def _is_file(source: str) -> bool:
    return source.rpartition(":")[0].endswith(".py")


def _from_file(source: str) -> Strategy:
    path, _, name = source.rpartition(":")
    spec = spec_from_file_location(f"backstop_strategy_{name}", path)
    assert spec and spec.loader
    module = sys.modules[spec.name] = module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        cause = error.strerror if isinstance(error, OSError) else f"{type(error).__name__}: {error}"
        raise InputError(f"{path}: cannot load: {cause}") from None
    method = getattr(module, name, None)
    if not callable(method):
        raise InputError(f"{path}: there is no function {name!r}")
    return method
