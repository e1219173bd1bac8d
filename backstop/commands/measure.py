"""`backstop measure`."""

from __future__ import annotations

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from backstop.api_client import UrlOption
from backstop.lab_options import CsvFile, FailOption, PortOption, Repeat, Traffic, TrafficOption, check_csv
from backstop.output import JsonFlag, print_json, say, tell, write_csv
from backstop.reports import PlotsFolder, ReportFile, run_report
from topologies.errors import InputError
from vnf_agent.sockets import OPENFLOW_PORT, lab_socket

if TYPE_CHECKING:
    from backstop.harness.testbed import Testbed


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
    report: ReportFile = None,
    plots: PlotsFolder = None,
    port: PortOption = OPENFLOW_PORT,
    url: UrlOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Probe the running chains, and print each outage until Ctrl-C. With --fail, make trials as `run` does.

    Example: backstop measure --seconds 3
    """
    if seconds is not None and not 0 < seconds < math.inf:
        raise InputError(f"--seconds: expected a number above 0, found {seconds:g}")
    if not fail and (repeat > 1 or traffic is Traffic.TCP):
        raise InputError("--repeat and --traffic tcp are for trials, so they need --fail")

    from backstop.harness.attached import Attached, own_controller
    from backstop.harness.trials import check_specs, specs_to_try
    from backstop.harness.watch import Watch
    from backstop.results import all_well, csv_rows, new_result, print_result

    testbed = Attached(lab_socket(port), None if url else own_controller(port), url)
    source = testbed.ask_agent("status")["scenario"]
    check_csv(csv, Path(source) if source and Path(source).exists() else None)
    recovery = testbed.wait_until(bool, "ready", 30)["recovery"]
    scenario, plan = testbed.discovered(), testbed.plan()
    result = new_result(plan, recovery, traffic.value) | {"lab": testbed.ask_agent("conditions")}
    watch = None
    if fail:
        check_specs(fail, scenario)
        specs = [spec for spec in specs_to_try(fail, scenario, plan, tell) for _ in range(repeat)]
        trials = _trials(testbed, specs, traffic.value, seconds or 1.0)
    else:
        ending = threading.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: ending.set())
        narrate = tell if as_json else say
        watch = Watch(testbed, narrate)
        trials = _announced(watch.trials(ending, seconds), narrate)
    stopped: BaseException | None = None
    try:
        for trial in trials:
            result["trials"].append(trial)
        result["functions"] = testbed.ask_agent("stats")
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
    (print_json if as_json else print_result)(result)
    if csv:
        write_csv(csv, list(csv_rows(result)))
    run_report(report, scenario, plan, result, source=source or "the running network", plots=plots)
    measured = bool(watch.watched) and not watch.down if watch else bool(result["trials"])
    raise stopped or typer.Exit(0 if measured and all_well(result) else 1)


def _trials(testbed: Testbed, specs: Sequence[str | None], traffic: str, seconds: float) -> Iterator[Any]:
    """Each failure is repaired afterwards. Those that the user has made are left alone."""
    from backstop.harness.trials import run_trial

    for number, spec in enumerate(specs, 1):
        tell(f"trial {number} of {len(specs)}: {spec or 'no failure'}")
        users = set(testbed.ask_agent("status")["failed"])
        try:
            trial = run_trial(testbed, spec, traffic=traffic, seconds=seconds)
        finally:
            with suppress(InputError):
                for ours in set(testbed.ask_agent("status")["failed"]) - users:
                    testbed.ask_agent("repair", spec=ours)
        yield trial
    if specs:
        testbed.ask_agent("wait_live")


def _announced(trials: Iterator[Any], narrate: Callable[[str], None]) -> Iterator[Any]:
    from backstop.harness.summary import fate

    for trial in trials:
        when = time.strftime("%H:%M:%S", time.localtime(trial["time"]))
        for name, chain in trial["chains"].items():
            if chain["lost"]:
                narrate(f"{when} {name}: {fate(chain)}, {chain['lost']} probes lost ({trial['failure']})")
        yield trial
