"""The `chains` section and matches: from what is written to the model, and back."""

from __future__ import annotations

from dataclasses import fields as fields_of
from typing import Any

from placement.model.ends import written
from placement.model.prefixes import network
from placement.model.scenario import Chain, Match
from placement.scenario_file.common import Declared, reliable
from placement.scenario_file.grammar import CHAIN, MATCH
from placement.scenario_file.problems import Problems
from placement.scenario_file.shapes import Fields, Written
from placement.scenario_file.values import PREFIX, is_like_an_address
from topologies.layers import with_availability

__all__ = ["chain_definition", "match_definition", "read_chain", "read_match"]

_MAX_STAGES = 100


def read_match(fields: Fields, problems: Problems) -> Match:
    values = {key: fields[key] for key in MATCH.keys if key in fields}
    unreadable = "protocol" in fields.lines and "protocol" not in fields
    for key in ("src_port", "dst_port"):
        if key in values:
            if values.get("protocol") not in ("tcp", "udp") and not unreadable:
                problems.add(*fields.at(key), "a port needs `protocol: tcp` or `protocol: udp` beside it")
            values[key], values[f"{key}_last"] = values[key]
    for key in ("src", "dst"):
        if key in values:
            version = 6 if ":" in values[key] else 4
            if values.setdefault("ip_version", version) != version:
                problems.add(
                    *fields.at(key), f"this is IPv{version} and the rest of the match is not; use one"
                )
    # A prefix of length 0 says no more than the version does.
    return Match(**{key: value for key, value in values.items() if not str(value).endswith("/0")})


def read_chain(
    name: str, fields: Fields, nodes: Declared, functions: Declared, problems: Problems
) -> Chain | None:
    """None if its ends cannot be read. An end that is not one of `nodes` is kept as written."""
    values = with_availability(reliable(fields, problems))
    if values.pop("mttr", None) and "mtbf" not in fields.lines:
        problems.add(
            *fields.at("mttr"), "on a chain it only sets the target, with `mtbf`; add that, or remove it"
        )
    source, target = (
        _read_end(values.pop(key, None), f"{fields.where}.{key}", nodes, problems) for key in ("from", "to")
    )
    through = values.pop("through", [])
    if len(through) > _MAX_STAGES:
        problems.add(*fields.at("through"), f"more than the limit of {_MAX_STAGES} functions")
    for function in through:
        functions.has(function, f"{fields.where}.through")
    if "match" in values:
        values["match"] = read_match(values["match"], problems)
    if source is None or target is None:
        return None
    names = tuple(function.name for function in through)
    return Chain(name, source[0], target[0], names, source_hosts=source[1], target_hosts=target[1], **values)


def _read_end(
    end: Written | None, where: str, nodes: Declared, problems: Problems
) -> tuple[str, str | None] | None:
    """A declared node and None, or else no node and the hosts as written."""
    if end is None or nodes.names is None:
        return None
    if end.name in nodes.names:
        return ("", end.name) if nodes.discovered else (end.name, None)
    if not is_like_an_address(end.name):
        return "", end.name
    try:
        prefix = network(PREFIX.parse(end.name))
    except ValueError as error:
        problems.add(end.line, where, str(error))
        return None
    single = prefix.num_addresses == 1
    if (
        prefix.is_multicast
        or prefix.is_loopback
        or (single and (prefix.is_unspecified or prefix.is_reserved))
    ):
        problems.add(end.line, where, f"no host on a network can have {end.name}; use a host's own address")
        return None
    return "", str(prefix.network_address if single else prefix)


def match_definition(match: Match) -> dict[str, Any]:
    """The match as a scenario file would have it."""
    found = {key: getattr(match, key) for key in MATCH.keys if getattr(match, key) is not None}
    for key in ("src_port", "dst_port"):
        if last := getattr(match, f"{key}_last"):
            found[key] = f"{found[key]}-{last}"
    return found


def chain_definition(chain: Chain) -> dict[str, Any]:
    """The mapping that `parse_chain` reads as this chain. Keys at their defaults are left out."""
    source, target = written(chain)
    found: dict[str, Any] = {"from": source, "to": target, "through": list(chain.through)}
    for field in fields_of(chain):
        value = getattr(chain, field.name)
        if field.name in CHAIN.keys and field.name not in found and value != field.default:
            found[field.name] = match_definition(value) if field.name == "match" else value
    return found
