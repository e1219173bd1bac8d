"""`backstop simulate`.

The interval is Student's t over at least 32 independent runs. It is widened if the chain went down fewer than
30 times.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import typer

from backstop.commands._shared.planning import (
    PlanOption,
    SeedOption,
    StrategyOption,
    TimeLimitOption,
    plan_for,
    scenario_to_plan,
)
from backstop.harness.checks import check_positive
from backstop.output import JsonFlag, ScenarioFile, print_json, print_table, say
from backstop.sweep import JobsOption, SchedulerOption, Sweep, open_sweep
from placement.analysis.availability.nines import MINUTES_A_YEAR, floored
from placement.model.plan import Plan
from placement.model.scenario import Scenario
from placement.model.tolerance import ROUNDING
from topologies.errors import InputError

if TYPE_CHECKING:
    from placement.analysis.simulation import Tally

_CONFIDENCE = 0.99
_FALSE_ALARMS = 1e-4  # the chance, over all chains, of reporting a true availability as wrong
_RUNS = 32
_WORK = 400_000  # events to simulate without --years; they take a few seconds
_MOST_WORK_A_RUN = 200_000  # an interrupted simulation loses the runs that are under way
_MOST_RUNS = 100_000
_NOT_KNOWN = {
    "availability": None,
    "interval": None,
    "outages": 0,
    "downtime_minutes_a_year": None,
    "promised_downtime_minutes_a_year": None,
    "consistent": True,
}


def simulate(
    file: ScenarioFile,
    years: Annotated[
        float | None, typer.Option(help="Simulated time; if left out, what a few seconds can cover.")
    ] = None,
    saved: PlanOption = None,
    strategy: StrategyOption = None,
    time_limit: TimeLimitOption = None,
    seed: SeedOption = None,
    jobs: JobsOption = None,
    scheduler: SchedulerOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Play years of failures and repairs against the plan, and set the result beside its promise.

    Example: backstop simulate mininet_scenarios/scenarios/demo.yaml --years 100
    """
    if years is not None:
        check_positive("--years", years)
    scenario = scenario_to_plan(file, strategy, None, time_limit, seed)
    plan = plan_for(scenario, file, saved, strategy)
    with open_sweep(jobs, scheduler) as sweep:
        result = _simulated(scenario, plan, years, sweep)
    if as_json:
        print_json(result)
    else:
        _print(result)
    if not all(chain["admitted"] and chain["consistent"] for chain in result["chains"].values()):
        raise typer.Exit(1)


def _run(scenario: Scenario, plan: Plan, hours: float, number: int) -> Tally:
    from placement.analysis.simulation import Simulation

    return Simulation(scenario, plan).run(hours, (abs(scenario.placement.seed), number))


def _simulated(scenario: Scenario, plan: Plan, years: float | None, sweep: Sweep) -> dict[str, Any]:
    from placement.analysis.simulation import HOURS_A_YEAR, Simulation  # SciPy would slow `backstop --help`

    simulation = Simulation(scenario, plan)
    work_a_year = simulation.work_an_hour * HOURS_A_YEAR
    years = years or (float(f"{_WORK / work_a_year:.2g}") if work_a_year else 1.0)
    if years * work_a_year > (most := _MOST_RUNS * _MOST_WORK_A_RUN):
        raise InputError(
            f"--years: {years:g} would take days; the most for this plan is {most / work_a_year:.2g}"
        )
    runs = max(_RUNS, math.ceil(years * work_a_year / _MOST_WORK_A_RUN))
    hours = years * HOURS_A_YEAR / runs
    # A plan's `seconds` differ each time, which would keep an interrupted simulation from resuming.
    tallies = sweep.map(partial(_run, scenario, replace(plan, seconds=0.0), hours), range(runs), "runs")
    chains: dict[str, dict[str, Any]] = {}
    for name, placed in plan.chains.items():
        if not placed.admitted:
            chains[name] = {"admitted": False, "reason": placed.reason}
            continue
        chains[name] = {
            "admitted": True,
            "strategy": placed.strategy,
            "target": scenario.chains[name].availability,
            "promised": placed.availability,
            "promise_exact": placed.availability_exact,
        }
        if placed.availability is None:
            chains[name] |= _NOT_KNOWN
            continue
        seen = simulation.estimate(name, tallies, hours, _CONFIDENCE)
        sure = simulation.estimate(name, tallies, hours, 1 - _FALSE_ALARMS / len(plan.chains))
        chains[name] |= {
            "availability": seen.availability,
            "interval": [seen.low, seen.high],
            "outages": seen.outages,
            "downtime_minutes_a_year": (1 - seen.availability) * MINUTES_A_YEAR,
            "promised_downtime_minutes_a_year": (1 - placed.availability) * MINUTES_A_YEAR,
            "consistent": placed.availability <= sure.high + ROUNDING,
        }
    return {"strategy": plan.strategy, "years": years, "confidence": _CONFIDENCE, "chains": chains}


def _print(result: dict[str, Any]) -> None:
    admitted = {name: chain for name, chain in result["chains"].items() if chain["admitted"]}
    columns = [
        "chain",
        "promised",
        "simulated",
        f"{_CONFIDENCE:.0%} interval",
        "outages",
        "minutes down a year",
    ]
    rows = [(name, *_cells(chain)) for name, chain in admitted.items()]
    print_table(columns, rows, f"{result['strategy']}, over {result['years']:,.10g} simulated years")
    for name, chain in result["chains"].items():
        if not chain["admitted"]:
            say(f"{name}: refused: {chain['reason']}", "bold red")
        elif not chain["consistent"]:
            say(f"{name}: it was down for more than chance can explain, given its promise", "bold red")
        elif chain["promised"] is None:
            say(f"{name}: one of its routes needs nothing with an `availability` or `mtbf`")


def _cells(chain: dict[str, Any]) -> tuple[object, ...]:
    if chain["promised"] is None:
        return floored(None), floored(None), None, None, None
    return (
        ("" if chain["promise_exact"] else "at least ") + floored(chain["promised"]),
        floored(chain["availability"]),
        " to ".join(map(floored, chain["interval"])),
        chain["outages"],
        "{downtime_minutes_a_year:,.1f} (promised {promised_downtime_minutes_a_year:,.1f})".format(**chain),
    )
