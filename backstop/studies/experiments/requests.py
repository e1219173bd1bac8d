"""The file of requests, which `--requests-csv` writes and `workload.from` replays.

Commas, semicolons, tabs or bars separate the cells, and rows may be in any order. A header may give a unit,
as in `arrival (s)`. In `through`, a name that has a space goes in double quotes. Each `load`, `target`,
`topology` and `seed` in the file keeps its own requests, and the experiment's `sweep` may choose among them.
"""

from __future__ import annotations

import csv
import io
import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from difflib import get_close_matches
from itertools import islice
from pathlib import Path
from typing import Any

from backstop.studies.experiments.online import Result, Run
from backstop.studies.experiments.summary import settings_of
from backstop.studies.experiments.workload import MOST_STAGES, OPTIONAL, Arrival
from placement.model.scenario import Chain, Scenario
from placement.scenario_file import values as v
from placement.scenario_file.common import Declared
from placement.scenario_file.document import Item
from placement.scenario_file.grammar import CHAIN
from placement.scenario_file.problems import Problems
from placement.scenario_file.shapes import Name, Scalar, Shape, Written, keyword
from topologies import quantities
from topologies.errors import InputError
from topologies.hints import quoted
from topologies.text import read_text

__all__ = ["Trace", "read_requests", "request_rows"]

_MEGABYTES = 256
_TOP = 20  # rows in which to look for the header
_ZERO = re.compile(r"0+([.,]0*)?(e[-+]?\d+)? ?[a-z]*", re.I)
_HOUR = Scalar(lambda text: 0.0 if _ZERO.fullmatch(text) else quantities.hours(text), {})
_REQUIRED = ("arrival", "lifetime", "from", "to", "through")
_SETTINGS = ("topology", "load", "target", "seed")  # these tell apart the runs whose requests differ
_COLUMNS: dict[str, Shape] = {
    **dict.fromkeys(("name", "from", "to"), Name()),
    **dict.fromkeys(("through", "run", "topology", "strategy"), v.TEXT),
    **{key: CHAIN.keys[key][0] for key in ("bandwidth", *OPTIONAL)},
    "arrival": _HOUR,
    "lifetime": v.HOURS,
    "warm_up": v.FLAG,
    "end_of_run": _HOUR,
    "load": v.POSITIVE,
    "target": v.AVAILABILITY,
    "seed": v.whole(0, 2**31 - 1),
}
_RESULTS = ("verdict", "reason", "revenue", "cost", "computed_availability")
_SYNONYMS = {
    **CHAIN.synonyms,
    **dict.fromkeys(("id", "request"), "name"),
    **dict.fromkeys(("time", "start", "arrival_time"), "arrival"),
    **dict.fromkeys(("duration", "holding_time"), "lifetime"),
}
_UNIT = re.compile(r"\s*[(\[](.*)[)\]]$")
_PLAIN_NAME = r'(?:(?!->)[^\s,;|>→\[\]"])+'
_NAMES = re.compile(rf'"((?:[^"]|"")+)"|({_PLAIN_NAME})')
_ESCAPE = re.compile(r"^'(?=[-=+@])")  # `write_csv` adds it, so that a spreadsheet runs no formula


@dataclass
class Trace:
    """The requests of one run."""

    settings: Mapping[str, Any]  # those that the file states
    arrivals: list[Arrival] = field(default_factory=list)
    warm_up: int = 0
    stated_end: float = 0.0

    @property
    def end(self) -> float:
        """Unless the file says, a run ends when the next request would be due."""
        first, last = self.arrivals[0].start, self.arrivals[-1].start
        if self.stated_end > last:
            return self.stated_end
        if first == last:
            return max(arrival.end for arrival in self.arrivals)
        return last + (last - first) / (len(self.arrivals) - 1)

    @property
    def load(self) -> float:
        offered = sum(arrival.lifetime for arrival in self.arrivals) / (self.end - self.arrivals[0].start)
        return float(f"{offered:.4g}")


def request_rows(run: Run, result: Result) -> Iterator[dict[str, Any]]:
    settings = settings_of(run)
    for number, (arrival, outcome) in enumerate(zip(run.requests(), result.outcomes, strict=False)):
        chain = arrival.chain
        yield {
            **settings,
            "name": chain.name,
            "arrival": arrival.start,
            "lifetime": arrival.lifetime,
            "from": chain.source,
            "to": chain.target,
            "through": " ".join(map(_in_quotes, chain.through)),
            **{key: getattr(chain, key) for key in ("bandwidth", *OPTIONAL)},
            "warm_up": number < run.warm_up,
            "end_of_run": result.end,
            **asdict(outcome),
        }


def _in_quotes(name: str) -> str:
    return name if re.fullmatch(_PLAIN_NAME, name) else '"' + name.replace('"', '""') + '"'


def read_requests(path: Path, scenarios: Mapping[str, Scenario]) -> list[Trace]:
    """Raises InputError with the file's problems. Every strategy met the same requests, so one's are read."""
    problems = Problems(str(path))
    runs: dict[tuple[Any, ...], list[tuple[int, dict[str, Any]]]] = {}
    for line, row in _rows(path, problems):
        rows = runs.setdefault(tuple(map(row.get, _SETTINGS)), [])
        first = rows[0][1] if rows else row
        if row.get("strategy") == first.get("strategy"):
            rows.append((line, row))
            if row.get("run") != first.get("run"):
                raise InputError(f"{path}:{line}: another run begins here; give each run its own `seed`")
    problems.raise_any()
    if not runs:
        raise InputError(f"{path}: there are no requests under the header")
    traces = [_trace(rows, scenarios, problems) for rows in runs.values()]
    problems.raise_any()
    return traces


def _trace(
    rows: Sequence[tuple[int, dict[str, Any]]], scenarios: Mapping[str, Scenario], problems: Problems
) -> Trace:
    trace = Trace({key: rows[0][1][key] for key in _SETTINGS if key in rows[0][1]})
    functions = next(iter(scenarios.values())).functions
    declared, names = Declared("function", functions, problems), set()
    topologies = [trace.settings["topology"]] if trace.settings.get("topology") in scenarios else scenarios
    nodes = [Declared(f"node of {name}", scenarios[name].network.nodes, problems) for name in topologies]
    for number, (line, row) in enumerate(sorted(rows, key=lambda entry: entry[1]["arrival"]), 1):
        name = row["name"].name if "name" in row else f"request-{number}"
        if name in names:
            problems.add(line, "name", f"{quoted(name)} is used twice; rename one")
        names.add(name)
        for known in nodes:
            known.has(row["from"], "from")
            known.has(row["to"], "to")
        text = row.get("through", "")
        found = (plain or inside.replace('""', '"') for inside, plain in _NAMES.findall(text))
        through = (text,) if text in functions else tuple(found)
        for function in through:
            declared.has(Written(function, line), "through")
        if len(through) > MOST_STAGES:
            problems.add(line, "through", f"more than the limit of {MOST_STAGES} functions")
        asked = {key: row[key] for key in ("bandwidth", *OPTIONAL) if key in row}
        chain = Chain(name, row["from"].name, row["to"].name, through, **asked)
        trace.arrivals.append(Arrival(chain, row["arrival"], row["lifetime"]))
        if row.get("warm_up"):
            trace.warm_up += 1
            if trace.warm_up < number:
                problems.add(line, "warm_up", "the warm-up must arrive before every request that counts")
        trace.stated_end = row.get("end_of_run", trace.stated_end)
    return trace


def _rows(path: Path, problems: Problems) -> Iterator[tuple[int, dict[str, Any]]]:
    """Each request's line, and the values in its cells that are not empty."""
    text, guess = read_text(path, _MEGABYTES)
    if guess:
        logging.getLogger("backstop").warning("%s: %s", path, guess)
    _, header_line, header, separator = max(
        (
            (len(set(_keys(cells)).intersection(_REQUIRED)), line, cells, separator)
            for separator in ",;\t|"
            for line, cells in islice(_cells(text, separator, path), _TOP)
        ),
        key=lambda candidate: candidate[0],
        default=(0, 1, [], ","),
    )
    keys = _checked_keys(header, f"{path}:{header_line}")
    units = [found[1] if (found := _UNIT.search(title)) else "" for title in header]
    has_decimal_commas = re.search(r'[;\t|"]\d[\d.]*,\d+[;\t|"\n]', text)
    for line, cells in _cells(text, separator, path):
        is_comment = cells[0].startswith("#") and not (keys[0] == "name" and re.match(r"#\d", cells[0]))
        if line <= header_line or is_comment or cells == header:
            continue
        for key, cell in zip(keys, cells, strict=False) if has_decimal_commas else ():
            if key in _COLUMNS and re.fullmatch(r"[1-9]\d{0,2}\.\d{3}", cell):
                advice = f"write {cell.replace('.', '')} or {cell}0"
                problems.add(line, key, f"{quoted(cell)} is ambiguous beside decimal commas; {advice}")
        if len(cells) < len(keys) and "through" in keys[len(cells) :]:
            problems.add(line, "row", f"it has {len(cells)} cells, and the header has {len(keys)}")
        elif any(cells[len(keys) :]):
            problems.add(
                line, "row", f"more cells than the header; quote a cell that has {separator!r} in it"
            )
        else:
            row = {
                key: _COLUMNS[key].read(Item(line, _with_unit(cell, unit), plain=False), key, problems)
                for key, cell, unit in zip(keys, cells, units, strict=False)
                if cell and key in _COLUMNS
            }
            for key in _REQUIRED:
                if key not in row and key != "through":
                    problems.add(line, key, f"`{key}` is empty")
            yield line, row


def _with_unit(cell: str, unit: str) -> str:
    return f"{cell} {unit}" if unit and re.fullmatch(r"[-+\d.,e ]+", cell, re.I) else _ESCAPE.sub("", cell)


def _cells(text: str, separator: str, path: Path) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{path}:{reader.line_num}: not valid CSV: {error}") from None


def _keys(header: Sequence[str]) -> list[str]:
    words = [keyword(_UNIT.sub("", title).lstrip("# ")) for title in header]
    # Beside `to`, `target` is the availability target of a sweep. Alone, it is the chain's far end.
    has_end = any(_SYNONYMS.get(word, word) == "to" for word in words if word != "target")
    return [word if word == "target" and has_end else _SYNONYMS.get(word, word) for word in words]


def _checked_keys(header: Sequence[str], where: str) -> list[str]:
    keys = _keys(header)
    if missing := [key for key in _REQUIRED if key not in keys]:
        raise InputError(f"{where}: the header lacks {', '.join(missing)}; it needs {', '.join(_REQUIRED)}")
    for title, key in zip(header, keys, strict=True):
        if key in _COLUMNS and keys.count(key) > 1:
            raise InputError(f"{where}: two columns give `{key}`; remove one")
        if key and key not in _COLUMNS and key not in _RESULTS:
            if meant := get_close_matches(key, _COLUMNS.keys() - keys, 1, 0.75):
                raise InputError(f"{where}: unknown column {quoted(title)}; did you mean {meant[0]!r}?")
            logging.getLogger("backstop").warning("%s: the column %s is ignored", where, quoted(title))
    return keys
