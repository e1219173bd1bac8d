"""The experiment file. Its `topology`, `functions` and `placement` are read as a scenario's are."""

from __future__ import annotations

import logging
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

from backstop.studies.experiments.online import Run
from backstop.studies.experiments.requests import Trace, read_requests
from backstop.studies.experiments.workload import MOST_STAGES, Mix, Profile, Service
from placement.model.scenario import Chain, Scenario
from placement.registry import STRATEGIES
from placement.scenario_file import values as v
from placement.scenario_file.common import Declared
from placement.scenario_file.document import Item, Pair, from_yaml
from placement.scenario_file.grammar import CHAIN
from placement.scenario_file.loader import read_document, refuse_newer
from placement.scenario_file.problems import Problems
from placement.scenario_file.shapes import Fields, ListOf, Name, Named, Record, Scalar, keyword
from topologies import quantities
from topologies.errors import InputError
from topologies.sources import read_source
from topologies.text import read_text

__all__ = ["VERSION", "Experiment", "load_experiment", "value_of", "with_value"]

VERSION = 1

_MEGABYTES = 8
_MOST_RUNS = 100_000
_MOST_LOAD = 100_000
_MOST_SEED = 2**31 - 1
_SEEDS = range(1, 6)
_ARRIVALS = 1000
_LIFETIME_HOURS = 1000.0
_WARM_UP_LIFETIMES = 3  # after this long, an empty network has filled to 95 % of its steady level
_SECONDS_AN_ARRIVAL = 1.0
_DRAWING = ("load", "lifetime", "ends", "demands", "profile", "period")  # a file of requests replaces these


class _Section:
    """A section that the scenario's reader reads later."""

    def read(self, item: Item, where: str, problems: Problems) -> Item:
        return item

    def schema(self) -> dict[str, Any]:
        return {}


def _load(text: str) -> float:
    if not 0.001 <= (load := quantities.positive(text)) <= _MOST_LOAD:
        raise ValueError(f"expected from 0.001 to {_MOST_LOAD} chains at a time, not {load:g}")
    return load


def _seeds(text: str) -> range:
    ends = re.split(r"(?<=\d)\s*(?:[-–]|\.\.)\s*", text, maxsplit=1)
    first, last = (quantities.whole(end, 0, _MOST_SEED) for end in (ends[0], ends[-1]))
    if not 0 <= last - first < _MOST_RUNS:
        raise ValueError(f"expected a rising range of at most {_MOST_RUNS} seeds, such as 1-10")
    return range(first, last + 1)


_LOAD = Scalar(_load, {})
_FROM_CHAIN = ("through", "max_delay", "availability", "ordered", "arrival_rate", "reduced_capacity")
_SERVICE = Record(
    {
        **{key: CHAIN.keys[key] for key in _FROM_CHAIN},
        "bandwidth": (ListOf(v.BANDWIDTH), "One rate, or [least, most] to draw from."),
        "share": (v.POSITIVE, "How often it is asked for, against the other services' shares."),
    },
    required=("through",),
    synonyms={"weight": "share", "target": "availability", "functions": "through", "bw": "bandwidth"},
)
_WORKLOAD = Record(
    {
        "from": (v.TEXT, "A CSV file of requests to replay."),
        "load": (_LOAD, "How many chains would run at once if none were refused."),
        "arrivals": (v.whole(1, 10**9), "How many arrivals each run counts."),
        "warm_up": (v.whole(0, 10**9), "How many arrivals come first, and are not counted."),
        "lifetime": (v.HOURS, "How long a chain stays, on average."),
        "profile": (ListOf(v.AMOUNT), "Relative rates of arrival, each for an equal step of `period`."),
        "period": (v.HOURS, "The time after which `profile` repeats."),
        "ends": (ListOf(Name()), "The nodes where chains begin and end."),
        "demands": (v.FLAG, "Draw the ends from the topology's SNDlib demands."),
        "failures": (v.FLAG, "Whether elements fail."),
    },
    synonyms={"requests": "arrivals", "chains": "arrivals", "holding_time": "lifetime", "erlangs": "load"},
)
_SWEEP = Record(
    {
        "load": (ListOf(_LOAD), "Each replaces `workload.load`."),
        "target": (ListOf(v.AVAILABILITY), "Each replaces every service's `availability`."),
        "topology": (ListOf(Name()), "Each replaces `topology.from`."),
        "strategy": (ListOf(Name()), "Each replaces `placement.strategy`."),
        "seed": (ListOf(Scalar(_seeds, {})), "Seeds, and ranges such as 1-10."),
    },
    synonyms={"availability": "target", "topologies": "topology", "strategies": "strategy"},
)
_SCENARIO_SECTIONS = ("topology", "functions", "placement")
_EXPERIMENT = Record(
    {
        "services": (Named(_SERVICE), "The kinds of chain that arrive, by name."),
        "version": (v.whole(1, VERSION), "The version of this format."),
        "topology": (_Section(), "The network, as in a scenario."),
        "functions": (_Section(), "Network functions by name, as in a scenario."),
        "placement": (_Section(), "How to plan, as in a scenario."),
        "workload": (_WORKLOAD, "How chains arrive."),
        "sweep": (_SWEEP, "The values to try, in every combination."),
    },
    required=("functions",),
    others="^x[-_]",
    synonyms={"network": "topology", "vnfs": "functions"},
)


@dataclass(frozen=True)
class Experiment:
    """The runs of an experiment file."""

    runs: Sequence[Run]
    documents: Mapping[str, Item]  # for each topology, the scenario's sections as they were written
    requests: Path | None  # the file that it replays


def value_of(mapping: Item | None, key: str) -> Item | None:
    return next((pair.value for pair in (mapping and mapping.pairs) or () if keyword(pair.key) == key), None)


def with_value(mapping: Item, key: str, value: Item | None) -> Item:
    """A copy of a mapping with the key set to `value`, or removed if that is None."""
    pairs = [pair for pair in mapping.pairs or () if keyword(pair.key) != key]
    return Item(mapping.line, pairs=([Pair(key, value.line, value, -1)] if value else []) + pairs)


def load_experiment(path: Path, strategies: Sequence[str] = ()) -> Experiment:
    """`strategies` replace the file's. Raises InputError with the file's problems, one to a line."""
    text, guess = read_text(path, _MEGABYTES)
    if guess:
        logging.getLogger("backstop").warning("%s: %s", path, guess)
    root, problems = from_yaml(text, str(path)), Problems(str(path))
    refuse_newer(root, path, "experiment", VERSION)
    _refuse_scenario(root, path)
    fields = _EXPERIMENT.read(root, "", problems)
    problems.raise_any()  # what follows would blame a value that could not be read a second time
    assert fields is not None
    workload = fields.get("workload", Fields(fields.line, "workload"))
    sweep = fields.get("sweep", Fields(fields.line, "sweep"))
    swept = _swept(sweep, problems)
    _check_workload(fields, workload, sweep, problems)
    documents = _documents(fields, sweep, problems)
    scenarios = {
        name: read_document(item, path.parent, None, False, problems) for name, item in documents.items()
    }
    problems.raise_any()
    first = next(iter(scenarios.values()))
    services = _services(fields["services"], first, problems) if "services" in fields else []
    mixes = {
        name: _mix(services, workload, name, scenario, documents[name], path.parent, problems)
        for name, scenario in scenarios.items()
    }
    if not strategies:
        for written in sweep.get("strategy", ()):
            Declared("strategy", STRATEGIES, problems).has(written, "sweep.strategy")
    problems.raise_any()
    requests = path.parent / workload["from"] if "from" in workload else None
    traces = read_requests(requests, scenarios) if requests else []
    stated = {
        key: list(dict.fromkeys(trace.settings[key] for trace in traces if key in trace.settings))
        for key in ("topology", "load", "target", "seed")
    }
    has_seed = value_of(fields.get("placement"), "seed") is not None
    settings: list[Sequence[Any]] = [
        list(scenarios),
        strategies or swept.get("strategy") or [first.placement.strategy],
        swept.get("load") or stated["load"] or [workload.get("load")],
        swept.get("target") or stated["target"] or [None],
        swept.get("seed") or stated["seed"] or ([first.placement.seed] if has_seed else _SEEDS),
    ]
    if (count := math.prod(map(len, settings))) > _MOST_RUNS:
        problems.add(sweep.line, "sweep", f"this makes {count} runs, and the limit is {_MOST_RUNS}")
    problems.raise_any()

    runs = []
    for number, (topology, strategy, load, target, seed) in enumerate(product(*settings), 1):
        limit = first.placement.time_limit or _SECONDS_AN_ARRIVAL
        placement = replace(first.placement, strategy=strategy, seed=seed, time_limit=limit)
        # A setting that has one value in the file does not choose among its requests, unless it is the load.
        wanted = {"topology": topology, "target": target, "seed": seed}
        wanted = {key: value for key, value in wanted.items() if len(stated[key]) > 1}
        trace = _trace_with(wanted | ({"load": load} if load else {}), traces, requests) if requests else None
        run = Run(
            number,
            topology,
            replace(scenarios[topology], placement=placement),
            _with_target(mixes[topology], target),
            load or (trace.load if trace else 0.0),
            target,
            arrivals=workload.get("arrivals", _ARRIVALS),
            warm_up=workload.get("warm_up", trace.warm_up if trace else math.ceil(_WARM_UP_LIFETIMES * load)),
            lifetime=workload.get("lifetime", _LIFETIME_HOURS),
            failures=workload.get("failures", True),
            profile=Profile(workload["profile"], workload["period"]) if "profile" in workload else None,
        )
        runs.append(_replaying(run, trace, workload, problems) if trace else run)
    problems.raise_any()
    return Experiment(runs, documents, requests)


def _check_workload(fields: Fields, workload: Fields, sweep: Fields, problems: Problems) -> None:
    if "from" in workload:
        for key in workload.keys() & _DRAWING:
            problems.add(*workload.at(key), f"the requests in `from` settle `{key}`; remove one of the two")
        return
    if "services" not in fields:
        problems.add(fields.line, "", "`services` is missing (the kinds of chain that arrive, by name)")
    if "load" not in workload and "load" not in sweep:
        problems.add(workload.line, "workload", "`load` is missing (how many chains would run at once)")
    if ("profile" in workload) != ("period" in workload):
        problems.add(workload.line, "workload", "give `profile` and `period` together, as [1, 3] and 24h")
    elif not any(workload.get("profile", [1])):
        problems.add(*workload.at("profile"), "at least one rate must be above 0")


def _trace_with(settings: Mapping[str, Any], traces: Sequence[Trace], file: Path) -> Trace:
    found = [trace for trace in traces if settings.items() <= trace.settings.items()]
    if not found:
        wanted = " and ".join(f"{key} {value}" for key, value in settings.items())
        raise InputError(f"{file}: no requests have {wanted}; list under `sweep` only what the file has")
    if len(found) > 1:
        raise InputError(f"{file}: only some rows give a topology, load, target or seed; fill in the others")
    return found[0]


def _replaying(run: Run, trace: Trace, workload: Fields, problems: Problems) -> Run:
    replayed, left = trace.arrivals, len(trace.arrivals) - run.warm_up
    counted = workload.get("arrivals", left)
    if not 0 < counted <= left:
        problems.add(*workload.at("arrivals"), f"the file has {max(left, 0)} requests after the warm-up")
    if run.target is not None:
        replayed = [replace(one, chain=replace(one.chain, availability=run.target)) for one in replayed]
    return replace(run, replayed=replayed, arrivals=counted, end=trace.end)


def _refuse_scenario(root: Item, path: Path) -> None:
    if (chains := value_of(root, "chains")) and not value_of(root, "services"):
        raise InputError(
            f"{path}:{chains.line}: this is a scenario. An experiment has `services` in place of `chains`, "
            "without `from` and `to`, and a `workload` such as {load: 20}"
        )


def _swept(sweep: Fields, problems: Problems) -> dict[str, list[Any]]:
    """The values of each swept setting. A repeated one would count twice, and narrow the intervals."""
    swept = {}
    for key, written in sweep.items():
        if key == "seed":
            if sum(map(len, written)) > _MOST_RUNS:
                problems.add(*sweep.at(key), f"more than the limit of {_MOST_RUNS} seeds")
                continue
            values = [seed for seeds in written for seed in seeds]
        else:
            values = [name.name for name in written] if key in ("topology", "strategy") else written
        if not values:
            problems.add(*sweep.at(key), "the list is empty; give a value, or remove the key")
        elif len(set(values)) < len(values):
            problems.add(*sweep.at(key), "a value is listed twice; keep one")
        swept[key] = values
    return swept


def _documents(fields: Fields, sweep: Fields, problems: Problems) -> dict[str, Item]:
    """For each topology, by its name, what a scenario file without chains would hold."""
    pairs = [Pair(key, fields.lines[key], fields[key], 0) for key in _SCENARIO_SECTIONS if key in fields]
    document, section = Item(fields.line, pairs=pairs), fields.get("topology", Item(fields.line, pairs=[]))
    if section.text is not None:  # the short form, `topology: nsfnet`
        section = with_value(section, "from", section)
    if sweep.get("topology") and section.pairs is not None:
        return {
            name: with_value(document, "topology", with_value(section, "from", Item(line, name, plain=False)))
            for name, line in sweep["topology"]
        }
    source = value_of(section, "from")
    if section.pairs is not None and not (source and not source.null) and not value_of(section, "links"):
        problems.add(section.line, "topology", "give `from`, such as `from: nsfnet`, or `nodes` and `links`")
        problems.raise_any()
    return {((source and source.text) or "declared").strip(): with_value(document, "topology", section)}


def _services(entries: Fields, scenario: Scenario, problems: Problems) -> list[Service]:
    if not entries:
        problems.add(entries.line, "services", "name at least one, as in `web: {through: [fw]}`")
    functions, services = Declared("function", scenario.functions, problems), []
    for name in entries:
        fields: Fields = entries[name]
        values = dict(fields)
        through = [
            function.name
            for function in values.pop("through")
            if functions.has(function, f"{fields.where}.through")
        ]
        if len(through) > MOST_STAGES:
            problems.add(*fields.at("through"), f"more than the limit of {MOST_STAGES} functions")
        rates, share = values.pop("bandwidth", [Chain.bandwidth]), values.pop("share", 1.0)
        if len(rates) not in (1, 2) or rates[0] > rates[-1]:
            problems.add(*fields.at("bandwidth"), "expected one rate, or a range as [least, most]")
            continue
        services.append(Service(Chain(name, "", "", tuple(through), **values), (rates[0], rates[-1]), share))
    return services


def _mix(
    services: Sequence[Service],
    workload: Fields,
    name: str,
    scenario: Scenario,
    document: Item,
    folder: Path,
    problems: Problems,
) -> Mix:
    ends = dict.fromkeys(scenario.network.nodes)
    if "ends" in workload:
        nodes = Declared(f"node of {name}", ends, problems)
        known = [nodes.has(node, "workload.ends") for node in workload["ends"]]
        ends = dict.fromkeys(node.name for node in workload["ends"])
        if not all(known):
            return Mix(services, ())
    if len(ends) < 2:
        problems.add(*workload.at("ends"), "chains need at least two nodes to join")
    if not workload.get("demands"):
        return Mix(services, tuple(ends))
    source = value_of(value_of(document, "topology"), "from")
    stated = read_source(source.text.strip(), folder, False).demands if source and source.text else {}
    mix = Mix.between(services, tuple(ends), stated)
    if not mix.demands:
        found = (
            "none between the nodes in use" if stated else "none; SNDlib's networks do, such as sndlib/polska"
        )
        problems.add(*workload.at("demands"), f"the topology {name} has {found}")
    return mix


def _with_target(mix: Mix, target: float | None) -> Mix:
    if target is None:
        return mix
    services = [
        replace(service, template=replace(service.template, availability=target)) for service in mix.services
    ]
    return replace(mix, services=services)
