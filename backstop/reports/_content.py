"""What each kind of report says."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from statistics import median
from typing import Any

from matplotlib.figure import Figure

from backstop.harness.summary import NO_END, describe_outage, grouped, in_words, label, outages, percentile
from backstop.reports import _charts, _paper
from backstop.reports._maps import Maps
from placement.analysis.availability.deployed import availabilities
from placement.analysis.availability.nines import floored
from placement.model.plan import Plan
from placement.model.plan_file import plan_to_json
from placement.model.routing import Routing
from placement.model.scenario import Scenario

_CHAIN_MAPS = 8
_TIMELINES = 6
_COSTS = {"cpu": "CPU", "bandwidth": "bandwidth reserved (Mbit/s)"}


@dataclass(frozen=True)
class Plot:
    """A figure of a report. `name` is also the name of its files."""

    name: str
    figure: Figure
    caption: str


@dataclass(frozen=True)
class Section:
    """A heading of a report, with its plots, its table and its notes."""

    title: str
    plots: Sequence[Plot] = ()
    table: Sequence[Mapping[str, object]] = ()
    notes: Sequence[str] = ()

    @property
    def columns(self) -> list[str]:
        """The table's columns, without the empty ones."""
        names = dict.fromkeys(name for row in self.table for name in row)
        return [name for name in names if any(row.get(name) not in (None, "") for row in self.table)]


@dataclass(frozen=True)
class Content:
    """A whole report. `result` is the JSON that the reader can download from it."""

    title: str
    result: object
    headline: Mapping[str, object] = field(default_factory=dict)
    sections: Sequence[Section] = ()


def _plan(scenario: Scenario, plan: Plan) -> Content:
    admitted = sum(chain.admitted for chain in plan.chains.values())
    headline = {
        "chains placed": f"{admitted} of {len(plan.chains)}",
        "CPU": plan.cost.cpu,
        "servers": plan.cost.nodes,
        "Mbit/s reserved": plan.cost.bandwidth,
        f"by {plan.strategy} in {plan.seconds:.3g} s"
        + (f", gap {plan.gap:.1%}" if plan.gap else ""): plan.status,
    }
    return Content("Plan", plan_to_json(plan), headline, _plan_sections(scenario, plan))


def _plan_sections(scenario: Scenario, plan: Plan) -> list[Section]:
    maps = Maps(scenario.network)
    plots = [Plot("map", maps.overview(plan), "The network and all routes. ×N counts a server's instances.")]
    notes = [*plan.notes, *(f"{name}: {note}" for name, chain in plan.chains.items() for note in chain.notes)]
    rows = [_chain_row(scenario, plan, name) for name in plan.chains]
    sections = [Section("Map", plots), Section("Chains", table=rows, notes=notes)]
    if admitted := [name for name, chain in plan.chains.items() if chain.admitted]:
        which = "Each chain" if len(admitted) <= _CHAIN_MAPS else f"The first {_CHAIN_MAPS} chains"
        caption = f"{which}. Numbers show where each function runs, and in brackets where it stands by."
        plots.append(Plot("chains", maps.chains(plan, admitted[:_CHAIN_MAPS]), caption))
    if any(chain.availability is not None for chain in plan.chains.values()):
        sections.append(Section("Cost against availability", [_price_of_protection(scenario, plan)]))
    return sections


def _chain_row(scenario: Scenario, plan: Plan, name: str) -> dict[str, object]:
    wanted, chain = scenario.chains[name], plan.chains[name]
    return {
        "chain": name,
        "functions": " → ".join(wanted.through),
        "primary route": " → ".join(chain.routes[0].path) if chain.admitted else f"refused: {chain.reason}",
        "placed by": chain.strategy if chain.strategy != plan.strategy else None,
        "backups": len(chain.backups) if chain.admitted else None,
        "delay (ms)": chain.delay_ms and round(chain.delay_ms, 2),
        "availability": _availability(chain.availability, chain.availability_exact)
        if chain.admitted
        else None,
        "by the paper's formula": chain.model_availability and floored(chain.model_availability),
        "target": wanted.availability,
        "stopped by": " ".join(chain.unprotected),
    }


def _availability(share: float | None, exact: bool) -> str:
    return ("" if exact else "≥ ") + floored(share)


def _price_of_protection(scenario: Scenario, plan: Plan) -> Plot:
    alone = {name: replace(chain, routes=chain.routes[:1]) for name, chain in plan.chains.items()}
    bare = availabilities(Routing(scenario, replace(plan, chains=alone)))

    def cpu(stages: Sequence[Sequence[str]]) -> float:
        return sum(plan.instances[name].cpu for name in {name for stage in stages for name in stage})

    points = [
        _charts.Point(
            name,
            cpu(chain.stages),
            chain.availability,
            scenario.chains[name].availability,
            (cpu(alone[name].stages), bare[name].value) if bare[name].known else None,
        )
        for name, chain in plan.chains.items()
        if chain.availability is not None
    ]
    figure = _charts.cost_against_availability({"CPU of the chain's instances": points}, "availability")
    caption = "What backups cost each chain, and what they buy. A shared instance counts in full for each."
    return Plot("cost-availability", figure, caption)


def _compare(scenario: Scenario, rows: Sequence[Mapping[str, Any]]) -> Content:
    total = len(scenario.chains)
    placed = [row for row in rows if row.get("availability") is not None]
    plots = []
    if placed:
        names = [
            row["strategy"] + (f" ({row['admitted']} of {total})" if row["admitted"] < total else "")
            for row in placed
        ]
        panels = {
            title: [
                _charts.Point(name, row[cost], row["availability"])
                for name, row in zip(names, placed, strict=True)
            ]
            for cost, title in _COSTS.items()
        }
        figure = _charts.cost_against_availability(panels, "availability of the worst chain")
        caption = (
            "Up and to the left is better. Equal results sit side by side. "
            "Brackets count the chains placed, where some were refused."
        )
        plots.append(Plot("cost-availability", figure, caption))
    network = Plot("map", Maps(scenario.network).overview(None), "The network that every strategy was given.")
    reasons = [f"{row['strategy']}: {row['reason']}" for row in rows if row.get("reason")]
    headline = {"strategies": len(rows), "chains": total, "switches": len(scenario.network.nodes)}
    sections = [
        Section("Cost against availability", plots, [*map(_strategy_row, rows)], reasons),
        Section("Map", [network]),
    ]
    return Content("Strategies compared", rows, headline, sections)


def _strategy_row(row: Mapping[str, Any]) -> dict[str, object]:
    cells = dict(row)
    if row["admitted"]:
        cells["availability"] = _availability(row["availability"], row.get("availability_exact", True))
    cells["admitted"] = f"{row['admitted']} of {row['chains']}"
    if row.get("failures"):
        cells["failures_survived"] = f"{row['failures_survived']} of {row['failures']}"
    return {
        key.replace("_ms", " (ms)").replace("_", " "): round(value, 3) if isinstance(value, float) else value
        for key, value in cells.items()
        if key not in ("availability_exact", "chains", "failures", "reason")
    }


def _run(scenario: Scenario, plan: Plan, result: Mapping[str, Any]) -> Content:
    trials = result["trials"]
    seen = [
        {"failure": label(trial, result), "chain": name, **measured}
        for trial in trials
        for name, measured in trial["chains"].items()
    ]
    hit = [
        outcome for outcome in seen if outcome["lost"] or outcome.get("touched") or not outcome["recovered"]
    ]
    found = outages(hit)
    longest = max((outage for outage in found if outage != NO_END), default=None)
    lost, sent = (sum(outcome[key] for outcome in seen) for key in ("lost", "sent"))
    headline = {
        "trials recovered": f"{sum(map(_recovered, trials))} of {len(trials)}",
        "median outage": in_words(percentile(found), "ms") or "none",
        "longest that ended": in_words(longest, "ms") or "none",
        "packets lost": f"{lost:,} of {sent:,}",
        "skipped a function": sum(outcome["bypassed"] for outcome in seen),
    }
    settings = {key: result[key] for key in ("recovery", "traffic", "controller_stopped") if key in result}
    settings |= result.get("lab") or {}
    notes = [
        "; ".join(f"{key.replace('_', ' ')}: {value}" for key, value in settings.items()),
        *dict.fromkeys(
            f"{outcome['chain']}: {outcome['reason']}" for outcome in seen if outcome.get("reason")
        ),
    ]
    sections = [
        Section("Outages", _outage_plots(seen, hit), _failure_rows(seen), notes),
        Section("By kind of failure", _summary_plots(result), result.get("summary", ())),
        Section("Packets around the failure", _timeline_plots(seen)),
        *_plan_sections(scenario, plan),
    ]
    # The functions' statistics hold their programs' output and the signatures that matched.
    public = {key: value for key, value in result.items() if key != "functions"}
    return Content("Failover trials", public, headline, sections)


def _recovered(trial: Mapping[str, Any]) -> bool:
    return all(chain["recovered"] for chain in trial["chains"].values())


def _outage_plots(seen: list[dict[str, Any]], hit: list[dict[str, Any]]) -> list[Plot]:
    by_failure: dict[str, list[float]] = {}
    for outcome in hit:
        for outage in outages([outcome]):
            by_failure.setdefault(outcome["failure"], []).append(outage)
    if not by_failure:
        return []
    gaps = [outcome["baseline_gap_ms"] for outcome in seen if outcome.get("baseline_gap_ms") is not None]
    caption = (
        "An outage is the time for which probes were lost. A chain that never recovered is an arrow at "
        "the right, and counts as the longest. The grey band is the median of the longest gaps with no "
        "failure."
    )
    return [Plot("outages", _charts.outages(by_failure, median(gaps) if gaps else None), caption)]


def _summary_plots(result: Mapping[str, Any]) -> list[Plot]:
    groups = {key: values for key, values in grouped(result).items() if values}
    if not groups:
        return []
    each = "The worst chain's outage in each trial, with the median and its 95 % confidence interval."
    shares = (
        "The share of trials with an outage no longer than this. One that never recovered keeps it below 1."
    )
    return [
        Plot("summary", _paper.summary(groups), each),
        Plot("distribution", _paper.distribution(groups), shares),
    ]


def _failure_rows(seen: list[dict[str, Any]]) -> list[dict[str, object]]:
    groups: dict[tuple[str, str], list[dict[str, Any]]] = {}
    for outcome in seen:
        groups.setdefault((outcome["failure"], outcome["chain"]), []).append(outcome)
    rows = []
    for (failure, chain), group in groups.items():
        found = outages(group)
        recovered = sum(outcome["recovered"] for outcome in group)
        counts = ("sent", "lost", "bypassed", "connections", "connections_broken")
        rows.append(
            {
                "failure": failure,
                "chain": chain,
                "recovered": f"{'✓' if recovered == len(group) else '✗'} {recovered} of {len(group)}",
                "median (ms)": in_words(percentile(found)),
                "longest (ms)": in_words(percentile(found, 100)),
                **{
                    key.replace("_", " "): sum(outcome[key] for outcome in group)
                    for key in counts
                    if key in group[0]
                },
            }
        )
    return rows


def _timeline_plots(seen: list[dict[str, Any]]) -> list[Plot]:
    worst: dict[str, dict[str, Any]] = {}
    for outcome in sorted(
        seen, key=lambda outcome: (outcome["recovered"], not outcome["lost"], -(outcome["outage_ms"] or 0))
    ):
        if outcome.get("timeline"):
            worst.setdefault(outcome["failure"], outcome)
    traces = []
    for failure, outcome in list(worst.items())[:_TIMELINES]:
        title = f"{failure} · {outcome['chain']} · {describe_outage(outcome)}, {outcome['lost']} lost"
        traces.append((title, outcome["timeline"]))
    which = "each failure" if len(worst) <= _TIMELINES else f"each of the {_TIMELINES} worst failures"
    caption = f"Packets delivered, for the worst chain and trial of {which}."
    return [Plot("timeline", _charts.timelines(traces), caption)] if traces else []


CONTENT: dict[str, Callable[..., Content]] = {"plan": _plan, "compare": _compare, "run": _run}
