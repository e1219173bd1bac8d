"""`backstop measure`."""

from __future__ import annotations

import signal
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from backstop.harness.api_client import UrlOption
from backstop.harness.checks import check_outputs, check_positive
from backstop.harness.lab_options import (
    CsvFile,
    FailOption,
    PortOption,
    Repeat,
    SummaryCsvFile,
    Traffic,
    TrafficOption,
)
from backstop.output import JsonFlag, say, tell
from backstop.reports import PlotsFolder, ReportFile, run_report
from topologies.errors import InputError
from vnf_agent.sockets import OPENFLOW_PORT

if TYPE_CHECKING:
    from backstop.harness.live import LiveNetwork


def measure(
    fail: FailOption = None,
    repeat: Repeat = 1,
    seconds: Annotated[
        float | None,
        typer.Option(
            metavar="N", help="Watch for so long; with --fail, probe for so long after each failure."
        ),
    ] = None,
    traffic: TrafficOption = Traffic.UDP,
    csv: CsvFile = None,
    summary_csv: SummaryCsvFile = None,
    report: ReportFile = None,
    plots: PlotsFolder = None,
    port: PortOption = OPENFLOW_PORT,
    url: UrlOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Probe the running chains, and print each outage until Ctrl-C. With --fail, make trials as `run` does.

    Example: backstop measure --seconds 3
    """
    if seconds is not None:
        check_positive("--seconds", seconds)
    if not fail and (repeat > 1 or traffic is Traffic.TCP):
        raise InputError("--repeat and --traffic tcp are for trials, so they need --fail")

    from backstop.harness.attached import joined
    from backstop.harness.results import all_well, publish
    from backstop.harness.trials import check_specs, specs_to_try
    from backstop.harness.watch import Watch

    live = joined(port, url)
    source = live.ask_agent("status")["scenario"]
    check_outputs({"--csv": csv, "--summary-csv": summary_csv}, {"scenario": source and Path(source)})
    live.status()  # this fails at once if no controller answers
    result = live.new_result(traffic.value)
    scenario, plan = live.discovered(), live.plan()
    watch = None
    if fail:
        check_specs(fail, scenario)
        specs = [spec for spec in specs_to_try(fail, scenario, plan, tell) for _ in range(repeat)]
        trials = _trials(live, specs, traffic.value, seconds or 1.0)
    else:
        signals: list[int] = []  # a handler that sets an Event can deadlock with its `wait`
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda received, _: signals.append(received))
        narrate = tell if as_json else say
        watch = Watch(live, narrate)
        trials = _announced(watch.trials(lambda: bool(signals), seconds), narrate)
    stopped: BaseException | None = None
    try:
        for trial in trials:
            result["trials"].append(trial)
        result["functions"] = live.stats()
    except (KeyboardInterrupt, InputError, OSError) as error:
        stopped = (
            InputError(f"the controller does not answer: {error}") if isinstance(error, OSError) else error
        )
        if not result["trials"]:
            raise stopped from None
    if watch:
        scenario, plan = watch.scenario, watch.plan
        if not result["trials"] and not watch.down and not as_json:
            say("No outage." if watch.watched else "There was no chain to watch.")
    publish(result, as_json, csv, summary_csv)
    run_report(report, scenario, plan, result, source=source or "the running network", plots=plots)
    measured = bool(watch.watched) and not watch.down if watch else bool(result["trials"])
    raise stopped or typer.Exit(0 if measured and all_well(result) else 1)


def _trials(live: LiveNetwork, specs: Sequence[str | None], traffic: str, seconds: float) -> Iterator[Any]:
    for number, spec in enumerate(specs, 1):
        tell(f"trial {number} of {len(specs)}: {spec or 'no failure'}")
        yield from live.trials([spec], traffic=traffic, seconds=seconds)
    if specs:
        live.ask_agent("wait_live")


def _announced(trials: Iterator[Any], narrate: Callable[[str], None]) -> Iterator[Any]:
    from backstop.harness.summary import describe_outage

    for trial in trials:
        when = time.strftime("%H:%M:%S", time.localtime(trial["time"]))
        for name, chain in trial["chains"].items():
            if chain["lost"]:
                lost = f"{chain['lost']} probes lost ({trial['failure']})"
                narrate(f"{when} {name}: {describe_outage(chain)}, {lost}")
        yield trial
