"""`backstop bench api`: failover by the controller while its API is under strain, beside the same at rest.

`clients` puts the load on the API. `page` times the live view in a real browser.
"""

from __future__ import annotations

import json
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.resources import files
from statistics import median
from typing import Any

from backstop.benchmarks.api import clients, page
from backstop.benchmarks.failover.trials import measured
from backstop.benchmarks.row import Effort, Row
from backstop.harness.api_client import Client
from backstop.harness.deployment import Deployment
from controller.web.access import page_url
from topologies.errors import InputError

_KINDS = ("slow", "busy", "planning", "tracing")
_FAILURE, _CHAIN = "link:upper,centre", "office"
_DRY_RUN = {"name": "spare", "from": "upper", "to": "lower", "through": ["firewall", "monitor"]}
_FIGURES = ("outage", "reaction")


def rows(effort: Effort) -> Iterator[Row]:
    kinds = [
        kind
        for kind in _KINDS
        if any(f"{kind} clients {figure}".startswith(effort.only) for figure in _FIGURES)
    ]
    with_page = page.CASE.startswith(effort.only)
    if not kinds and not with_page:
        return
    count = effort.trials or (1 if effort.quick else 10)
    trials: dict[str | None, list[dict[str, Any]]] = {kind: [] for kind in (None, *kinds)}
    scenario = str(files("mininet_scenarios") / "scenarios" / "diamond.yaml")
    # With no BFD a repair takes effect at once, and its packets do not compete for the processor.
    with Deployment(
        scenario, "controller", environment={"BACKSTOP_HTTP": "0"}, bfd_ms=0, hold_down=0
    ) as running:
        running.wait_until(lambda _: page_url(running.controller.socket), "serving its API")
        url = str(page_url(running.controller.socket))
        Client(url).request("GET", "/api/topology")  # so that its start is no part of a trial
        for _ in range(count if kinds else 0):
            for (
                kind,
                found,
            ) in trials.items():  # in turn, so that changes in the machine's load affect all alike
                found.append(_trial(running, url, kind))
        if with_page:
            yield from page.rows(running, url, _FAILURE, count)
    for kind in kinds:
        for figure in _FIGURES:
            if (case := f"{kind} clients {figure}").startswith(effort.only):
                yield _row(case, figure, trials[kind], trials[None])


def _trial(running: Deployment, url: str, kind: str | None) -> dict[str, Any]:
    with _strain(url, kind) as counts:
        trial = running.trial(_FAILURE, seconds=0.2, repair=False)
    running.repair()
    chain, steps = measured(trial["chains"][_CHAIN]), trial["controller"]
    if not chain["recovered"] or steps["by"] is None:
        raise InputError(f"the chain did not fail over with {kind or 'no'} clients")
    return {"outage": chain["outage_ms"], "reaction": steps["confirmed_ms"] - steps["notified_ms"], **counts}


@contextmanager
def _strain(url: str, kind: str | None) -> Iterator[dict[str, int]]:
    """Yields the clients' counts, which are filled in at the end."""
    counts: dict[str, int] = {}
    if kind is None:
        yield counts
        return
    command = [sys.executable, "-I", clients.__file__]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout
        print(json.dumps({"url": url, "kind": kind, "chain": _DRY_RUN}), file=process.stdin, flush=True)
        if not process.stdout.readline():
            raise InputError(f"the {kind} clients could not start")
        yield counts
        printed = process.communicate()[0]
    if process.returncode:
        raise InputError(f"the {kind} clients failed, so the API was not under strain")
    counts.update(json.loads(printed))
    if counts["answered"] < counts["asked"]:
        raise InputError(
            f"the API served only {counts['answered']} of {counts['asked']} requests of {kind} clients"
        )


def _row(case: str, figure: str, ours: list[dict[str, Any]], quiet: list[dict[str, Any]]) -> Row:
    strained, rested = ([trial[figure] for trial in trials] for trials in (ours, quiet))
    details = {
        "worst": round(max(strained), 2),
        "baseline_worst": round(max(rested), 2),
        "trials": len(ours),
        **{count: sum(trial[count] for trial in ours) for count in ("asked", "answered")},
    }
    return Row(case, "ms", round(median(strained), 2), round(median(rested), 2), "no clients", details)
