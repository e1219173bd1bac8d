"""Changing some fields of a definition, by a JSON merge patch (RFC 7396)."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

from placement.model.scenario import Chain, Function
from placement.scenario_file import chain_definition, function_definition, grammar
from topologies.errors import InputError

__all__ = ["patched_chain", "patched_function"]


def patched_chain(chain: Chain, patch: dict[str, Any]) -> dict[str, Any]:
    old: dict[str, Any] = {"match": {}} | chain_definition(chain)
    return _merged(old, patch, "body", (*grammar.CHAIN.keys, *grammar.MATCH.keys))


def patched_function(function: Function, patch: dict[str, Any]) -> dict[str, Any]:
    return _merged(function_definition(function), patch, "body", grammar.FUNCTION.keys)


def _merged(old: dict[str, Any], patch: dict[str, Any], where: str, keys: Collection[str]) -> dict[str, Any]:
    merged = dict(old)
    for key, value in patch.items():
        if value is None:
            if key not in old and key not in keys:
                raise InputError(f"{where}.{key}: there is no such field")
            merged.pop(key, None)
        elif isinstance(value, dict) and isinstance(old.get(key), dict):
            merged[key] = _merged(old[key], value, f"{where}.{key}", keys)
        else:
            merged[key] = value
    return merged
