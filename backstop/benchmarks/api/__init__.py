"""`backstop bench api`: failover by the controller while its API is under strain, beside the same at rest.

`clients` puts the load on the API. `page` times the live view in a real browser.
"""

from __future__ import annotations

import json
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from backstop.benchmarks.api import clients, page
from backstop.benchmarks.probing import measured
from backstop.benchmarks.row import Row, median_row
from backstop.benchmarks.runner import Case, Effort, in_turns
from backstop.benchmarks.workloads import EXAMPLES, lab
from backstop.harness.api_client import Client
from backstop.harness.deployment import Deployment
from backstop.harness.trials import run_trial
from topologies.errors import InputError

_KINDS = ("slow", "busy", "planning", "tracing")
_FAILURE, _CHAIN = "link:upper,centre", "office"
_DRY_RUN = {"name": "spare", "from": "upper", "to": "lower", "through": ["firewall", "monitor"]}


def cases(effort: Effort) -> Iterator[Case]:
    diamond = _diamond()
    yield Case("page shows a failure", page.delay, _FAILURE, effort.count(10), on=diamond)
    if kinds := [kind for kind in _KINDS if effort.wants(f"{kind} clients")]:  # they share one baseline
        yield Case("", _beside_no_clients, kinds, effort.count(10), on=diamond)


@contextmanager
def _diamond() -> Iterator[Deployment]:
    # With no BFD a repair takes effect at once, and its packets do not compete for the processor.
    options: dict[str, Any] = {"recovery": "controller", "bfd_ms": 0, "hold_down": 0}
    with lab(EXAMPLES / "diamond.yaml", environment={"BACKSTOP_HTTP": "0"}, **options) as live:
        Client(live.url).request("GET", "/api/topology")  # so that the API's start is no part of a trial
        yield live


def _beside_no_clients(live: Deployment, kinds: Sequence[str], trials: int) -> Iterator[Row]:
    sides = (partial(live.trial, _FAILURE, _under_strain, kind=kind) for kind in (None, *kinds))
    quiet, *strained = in_turns(trials, *sides)
    for kind, found in zip(kinds, strained, strict=True):
        counts = {count: sum(trial[count] for trial in found) for count in ("asked", "answered")}
        for figure in ("outage", "reaction"):
            ours, theirs = ([trial[figure] for trial in side] for side in (found, quiet))
            yield median_row("ms", ours, theirs, "no clients", f"{kind} clients {figure}", **counts)


def _under_strain(live: Deployment, spec: str, kind: str | None) -> dict[str, Any]:
    live.settle()
    with _strain(live.url, kind) as counts:
        trial = run_trial(live, spec, seconds=0.2)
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
