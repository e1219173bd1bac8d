"""A full recompute must change nothing. It would, if a cached result had an undeclared input."""

from contextlib import contextmanager
from dataclasses import is_dataclass, replace
from unittest.mock import patch
from weakref import WeakSet

from controller.model.decision import Decision
from controller.rules.compiler import Compiler
from controller.support.cache import Cache
from controller.verifier.proof import IndexedGuards
from placement.model.routing import Routing


def _comparable(result):
    """A plan records how long it took. The other three kinds have no equality of their own."""
    if isinstance(result, Decision):
        found = result.allocation
        plans = {"plan": replace(found.plan, seconds=0), "nominal": replace(found.nominal, seconds=0)}
        return result._replace(allocation=replace(found, **plans))
    if isinstance(result, IndexedGuards):
        return result.rules.tables, result.entrances.places
    if isinstance(result, Compiler):
        return result.scenario, result.routing.plan, result.wiring, result.style
    return (result.scenario, result.plan, result.options) if isinstance(result, Routing) else result


def _difference(cached, fresh):
    """The way to the first part that differs, and its two values."""
    old, new = (
        value._asdict() if hasattr(value, "_asdict") else vars(value) if is_dataclass(value) else value
        for value in (cached, fresh)
    )
    if isinstance(old, dict) and isinstance(new, dict):
        for key in old.keys() & new.keys():
            if old[key] != new[key]:
                return f".{key}{_difference(old[key], new[key])}"
    return f" is {cached}, and not {fresh}"


@contextmanager
def recomputing():
    """Gives a function. After a call of that, each cache computes its next hits again, and compares."""
    checked, get, get_many = WeakSet(), Cache.get, Cache.get_many

    def compare(cached, fresh):
        cached, fresh = _comparable(cached), _comparable(fresh)
        assert cached == fresh, (
            f"a cached result is stale: {type(cached).__name__}{_difference(cached, fresh)}"
        )

    def checking_get(cache, inputs, compute):
        if cache not in checked and cache.holds(inputs):
            checked.add(cache)
            compare(get(cache, inputs, compute), compute())
        return get(cache, inputs, compute)

    def checking_get_many(cache, inputs, compute):
        hits = {key: declared for key, declared in inputs.items() if cache.holds(declared, key)}
        if hits and cache not in checked:
            checked.add(cache)
            cached = get_many(cache, hits, compute)
            for key, fresh in compute(list(hits)):
                compare(cached[key], fresh)
        return get_many(cache, inputs, compute)

    with patch.object(Cache, "get", checking_get), patch.object(Cache, "get_many", checking_get_many):
        yield checked.clear
