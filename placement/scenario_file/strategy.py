"""The `placement` section."""

from __future__ import annotations

import re
from contextlib import suppress
from typing import Any

from placement.model.scenario import Placement
from placement.registry import STRATEGIES
from placement.scenario_file.document import Item
from placement.scenario_file.problems import Problems
from placement.scenario_file.shapes import Fields, keyword
from topologies import quantities
from topologies.text import MAX_DEPTH

__all__ = ["read_placement"]

_BUILT_IN = "placement.strategies."


def read_placement(fields: Fields, problems: Problems) -> Placement:
    values = dict(fields)
    written = values.get("strategy", Placement.strategy)
    name = (
        written
        if written in STRATEGIES
        else {keyword(known): known for known in STRATEGIES}.get(keyword(written))
    )
    if name is None:
        problems.unknown(*fields.at("strategy"), "strategy", written, STRATEGIES)
    values["strategy"] = name or written
    options = {pair.key: _data(pair.value) for pair in fields.others if not pair.value.null}
    target = STRATEGIES.get(values["strategy"], _BUILT_IN)
    if options and isinstance(target, str) and target.startswith(_BUILT_IN):  # a user's own checks its own
        _check_options(options, fields, problems)
    return Placement(**values, options=options)


def _data(item: Item, depth: int = 0) -> Any:
    if depth > MAX_DEPTH:  # by way of aliases; no option accepts it
        return None
    if item.items is not None:
        return [_data(child, depth + 1) for child in item.items]
    if item.text is None:
        return {pair.key: _data(pair.value, depth + 1) for pair in reversed(item.pairs or [])}
    if item.plain and item.text.lower() in ("true", "false"):
        return item.text.lower() == "true"
    with suppress(ValueError):
        if item.text.endswith("%"):
            return quantities.probability(item.text)
        if item.plain:
            number = quantities.number(item.text)
            return int(number) if re.fullmatch(r"[-+]?[0-9_]+", item.text) else number
    return item.text


def _check_options(options: dict[str, Any], fields: Fields, problems: Problems) -> None:
    """Check each option, and settle its letter case. Another strategy's is allowed, for `compare`."""
    # This import loads the solvers, which most scenarios do not need.
    from placement.solvers.options import option_problem

    for key, line, _, _ in fields.others:
        if key not in options or not (problem := option_problem(key, options[key])):
            continue
        word = keyword(options[key]) if isinstance(options[key], str) else None
        for spelling in (word, word.replace("_", "-")) if word else ():
            if not option_problem(key, spelling):
                options[key] = spelling
                break
        else:
            problems.add(line, f"placement.{key}", problem)
