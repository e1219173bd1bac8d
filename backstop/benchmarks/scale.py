"""`backstop bench scale`: ten times the usual size beside the usual size, and a change of leader."""

from __future__ import annotations

import json
import os
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, suppress
from functools import partial
from multiprocessing import get_context
from typing import Any

from backstop.benchmarks.failover import table_sizes
from backstop.benchmarks.probing import primary
from backstop.benchmarks.processes import core_shares
from backstop.benchmarks.row import Row, median_row, timed
from backstop.benchmarks.runner import Case, Effort
from backstop.benchmarks.series import beside_bare
from backstop.benchmarks.workloads import SLOW_BFD, Document, lab, scattered
from backstop.harness.controller_process import ControllerProcess, children, megabytes
from backstop.harness.deployment import Deployment
from backstop.harness.local_etcd import LocalEtcd
from backstop.harness.testbed import PATIENCE, Status
from controller.verifier.proof import compile_plan, verify
from placement.model.elements import Element
from placement.model.plan import Plan
from placement.scenario_file import parse_scenario
from placement.solve import solve
from topologies.errors import InputError
from vnf_agent.processes import scratch_folder

Figures = dict[tuple[str, str], float]  # by what was measured, and its unit


def cases(effort: Effort) -> Iterator[Case]:
    solving = partial(_while_solving, effort.size(20, quick=1))
    comparisons: dict[str, tuple[Callable[[int], Figures], tuple[int, int]]] = {
        "lab": (_in_the_lab, effort.size((10, 100), quick=(8, 12))),
        "solving": (solving, effort.size((10, 100), quick=(4, 8))),
        "compiler": (_in_a_new_process, effort.size((50, 500), quick=(5, 50))),
    }
    for name, (measure, (usual, large)) in comparisons.items():
        yield Case(f"{name}, {_described(large)}: ", _beside_usual, measure, usual, large)
    size = effort.size(100, quick=12)
    name, network = f"detector, {_described(size)}: ", lab(_waxman(size), hold_down=0.1)
    yield Case(name, _detector, effort.size(10, quick=2), effort.count(20), on=network)
    yield Case("takeover, nsfnet, 5 chains", _takeover, effort.count(5))


def _waxman(size: int) -> Document:
    return scattered(f"waxman/{size}", 2 * size, 20)


def _described(size: int) -> str:
    return f"{size} switches and {2 * size} chains"


def _beside_usual(measure: Callable[[int], Figures], usual: int, large: int) -> Iterator[Row]:
    small, big = measure(usual), measure(large)
    for (what, unit), value in big.items():
        yield Row(unit, round(value, 2), round(small[what, unit], 2), _described(usual), name=what)


def _in_the_lab(size: int) -> Figures:
    document = _waxman(size)
    started = time.time()
    with lab(document, wait=False) as live:
        built = time.time() - started
        live.wait_ready()
        status, events, sizes = live.settle(), live.events(), table_sizes(live)
        discovery = next(event["seconds"] for event in events if event["kind"] == "found")
        figures: Figures = {
            ("discovery after the last connection", "s"): discovery,
            ("protected after the start", "s"): _last_protected(events, started),
            ("of that, building the lab", "s"): built,
            ("chains protected", "chains"): _protected(status),
            ("most rules on a switch", "rules"): sizes["most_rules"],
            ("most groups on a switch", "groups"): sizes["most_groups"],
            ("controller's memory", "MB"): live.controller.memory(),
        }
        links = _links_by_use(live.plan())
        for which, link in (("the median link", links[len(links) // 2]), ("the busiest link", links[-1])):
            seconds, settled, chains = live.trial(Element.link(link), _cut)
            figures[f"protected again after a cut of {which}", "s"] = seconds
            figures[f"all detours rebuilt and old rules removed without {which}", "s"] = settled
            figures[f"chains protected without {which}", "chains"] = chains
    return figures


def _detector(live: Deployment, seconds: float, trials: int) -> Iterator[Row]:
    """What a large lab costs at rest, and how soon it gets round a silent link."""
    rest = {os.getpid(), *children("self")} - {live.controller.pid}
    time.sleep(seconds)  # the controller collects the garbage of its start once it has been idle for 5 s
    ours, others = core_shares(seconds, [live.controller.pid], list(rest))
    yield Row("% of a core", others, 50, "the aim", name="switches and agent at rest")
    yield Row("% of a core", ours, 5, "the aim", name="controller at rest")
    link = next(link for leg in primary(live, "c0").legs for link in leg.links)
    series, bare = beside_bare(live, f"silent-link:{link}", "c0", trials, turn=trials)
    yield series.beside(bare, "bare group", "silent link")


def _links_by_use(plan: Plan) -> list[str]:
    """The links of the primary routes, from the one that fewest chains cross to the one that most do."""
    primaries = [chain.routes[0] for chain in plan.chains.values() if chain.admitted]
    use = Counter(link for route in primaries for link in {name for leg in route.legs for name in leg.links})
    return sorted(use, key=lambda link: (use[link], link))


def _cut(live: Deployment, link: str) -> tuple[float, float, int]:
    """Seconds until the last chain is protected again and until all is done, and the chains protected."""
    live.settle()
    seen = live.last_event()
    cut = live.lab.fail(link)
    # Asking for the status of 200 chains would take CPU from what is being timed. Events are cheap.
    while time.time() < cut + PATIENCE and all(event["kind"] != "plan" for event in live.events(seen)):
        time.sleep(0.1)
    status = live.wait_until(lambda now: now["settled"] and link in now["down"], f"settled without {link}")
    settled = time.time() - cut
    return _last_protected(live.events(seen), cut), settled, _protected(status)


def _last_protected(events: list[dict[str, Any]], since: float) -> float:
    times = [event["time"] for event in events if event.get("state") == "protected"]
    # A few chains may be protected again before their state is seen to change.
    times = times or [event["time"] for event in events if event["kind"] == "plan"]
    if not times:
        raise InputError("the controller made no new plan, so there is nothing to time")
    return float(times[-1] - since)


def _protected(status: Status) -> int:
    return sum(chain["state"] == "protected" for chain in status["chains"].values())


def _while_solving(limit: float, size: int) -> Figures:
    document = _waxman(size)
    with lab(document) as live:
        before, seen = live.status()["solver_seconds"], live.last_event()
        live.file.write_text(json.dumps({**document, "placement": {"time_limit": limit}}))
        live.call("reload", timeout=600)
        if not (solving := live.status()["solver_seconds"] - before):
            raise InputError("the controller did not plan again, so there is nothing to time")
        lost = [Element(event["element"]).kind for event in live.events(seen) if event["kind"] == "down"]
    return {("a long solve", "s"): solving, ("links taken for lost during it", "links"): lost.count("link")}


def _in_a_new_process(size: int) -> Figures:
    with ProcessPoolExecutor(1, get_context("spawn")) as fresh:  # so that its peak memory is its own
        return fresh.submit(_compile_and_verify, size).result()


def _compile_and_verify(size: int) -> Figures:
    scenario = parse_scenario(scattered(f"waxman/{size}", 2 * size))
    compiling, (compiler, tables) = timed(compile_plan, scenario, solve(scenario))
    verifying, verdict = timed(verify, compiler, tables)
    return {
        ("compile", "s"): compiling,
        ("verify", "s"): verifying,
        ("chains verified", "chains"): len(verdict.unprotected),
        ("violations", "violations"): len(verdict.violations),
        ("rules in all", "rules"): sum(map(len, tables.values())),
        ("peak memory", "MB"): megabytes("self", "VmHWM"),
    }


def _takeover(trials: int) -> Row:
    """From killing the leader until another has checked every switch's tables and serves requests."""
    document = scattered("nsfnet", 5)
    with lab(document, bfd_ms=SLOW_BFD) as live:
        restarts = [timed(_replace, live.controller, live.controller)[0] for _ in range(trials)]
    with ExitStack() as stack:
        folder = stack.enter_context(scratch_folder())
        etcd = {"BACKSTOP_ETCD": stack.enter_context(LocalEtcd(folder)).url}
        standby = stack.enter_context(ControllerProcess(folder, {}))
        live = stack.enter_context(
            lab(document, environment=etcd, more_ports=[standby.port], bfd_ms=SLOW_BFD)
        )
        leader, takeovers = live.controller, []
        standby.environment = leader.environment
        for _ in range(trials):
            standby.start()
            _wait_for(standby, "role", "standby")
            time.sleep(2)  # a standby does not report when its switches have connected
            takeovers.append(timed(_replace, leader, standby)[0])
            leader, standby = standby, leader
    return median_row("s", takeovers, restarts, "a restart, begun at once", slowest=round(max(takeovers), 2))


def _replace(leader: ControllerProcess, successor: ControllerProcess) -> None:
    leader.kill()
    successor.start()
    _wait_for(successor, "ready", True)


def _wait_for(controller: ControllerProcess, key: str, value: object) -> None:
    deadline = time.monotonic() + PATIENCE
    while controller.running and time.monotonic() < deadline:
        with suppress(OSError):
            if controller.call("status")[key] == value:
                return
        time.sleep(0.02)
    raise InputError(f"a controller did not come up; its log ends: {controller.log()[-300:]}")
