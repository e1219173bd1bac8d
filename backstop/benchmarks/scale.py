"""`backstop bench scale`: ten times the usual size beside the usual size, and a change of leader."""

from __future__ import annotations

import json
import os
import statistics
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, suppress
from multiprocessing import get_context
from typing import Any

from backstop.benchmarks.failover.trials import Case, probe_interval
from backstop.benchmarks.healing import child_processes, core_shares
from backstop.benchmarks.row import Effort, Row
from backstop.benchmarks.workloads import SLOW_BFD, on_disk, scattered
from backstop.harness.controller_process import ControllerProcess, megabytes
from backstop.harness.deployment import Deployment
from backstop.harness.local_etcd import LocalEtcd
from backstop.harness.testbed import PATIENCE, Status
from controller.verifier.proof import compile_plan, verify
from placement.model.elements import Element
from placement.model.plan import Plan
from placement.scenario_file import parse_scenario
from placement.solve import solve
from topologies.errors import InputError

Figures = dict[tuple[str, str], float]  # by what was measured, and its unit
_LONG_SOLVE = 20  # seconds


def rows(effort: Effort) -> Iterator[Row]:
    cases = (
        ("lab", _in_the_lab, (8, 12) if effort.quick else (10, 100)),
        ("solving", _while_solving, (4, 8) if effort.quick else (10, 100)),
        ("compiler", _apart, (5, 50) if effort.quick else (50, 500)),
    )
    for name, run, (usual, large) in cases:
        if effort.wants(name):
            small, big = run(usual, effort), run(large, effort)
            for (what, unit), value in big.items():
                case = f"{name}, {large} switches and {2 * large} chains: {what}"
                yield Row(
                    case,
                    unit,
                    round(value, 2),
                    round(small[what, unit], 2),
                    f"{usual} switches and {2 * usual} chains",
                )
    if effort.wants("detector"):
        yield from _detector(12 if effort.quick else 100, effort)
    if effort.wants("takeover"):
        yield _takeover(effort.trials or (1 if effort.quick else 5))


def _in_the_lab(size: int, effort: Effort) -> Figures:
    document = scattered(f"waxman/{size}", 2 * size, 20)
    started = time.time()
    with on_disk(document) as file, Deployment(file, wait=False) as deployment:
        built = time.time() - started
        deployment.wait_ready()
        status, events = deployment.settle(), deployment.events()
        switches = status["switches"].values()
        figures: Figures = {
            ("discovery after the last connection", "s"): next(
                event["seconds"] for event in events if event["kind"] == "found"
            ),
            ("protected after the start", "s"): _last_protected(events, started),
            ("of that, building the lab", "s"): built,
            ("chains protected", "chains"): _protected(status),
            ("most rules on a switch", "rules"): max(switch["rules"] for switch in switches),
            ("most groups on a switch", "groups"): max(switch["groups"] for switch in switches),
            ("controller's memory", "MB"): deployment.controller.memory(),
        }
        links = _links_by_use(deployment.plan())
        for which, link in (("the median link", links[len(links) // 2]), ("the busiest link", links[-1])):
            seconds, settled, chains = _cut(deployment, link)
            figures[f"protected again after a cut of {which}", "s"] = seconds
            figures[f"all detours rebuilt and old rules removed without {which}", "s"] = settled
            figures[f"chains protected without {which}", "chains"] = chains
    return figures


def _detector(size: int, effort: Effort) -> Iterator[Row]:
    """What a large lab costs at rest, and how soon it gets round a silent link."""
    name = f"detector, {size} switches and {2 * size} chains"
    with on_disk(scattered(f"waxman/{size}", 2 * size, 20)) as file, Deployment(file, hold_down=0.1) as made:
        assert made.controller.process
        controller, seconds = [made.controller.process.pid], 2 if effort.quick else 10
        children = set(child_processes()) - {*controller}
        time.sleep(seconds / 2)  # the first reading of each table is the dearest
        ours, others = core_shares(seconds, controller, [os.getpid(), *children])
        yield Row(f"{name}: switches and agent at rest", "% of a core", others, 50, "the aim")
        yield Row(f"{name}: controller at rest", "% of a core", ours, 5, "the aim")
        route = made.plan().chains["c0"].routes[0]
        link = next(link for leg in route.legs for link in leg.links)
        case = Case(made, f"silent-link:{link}", "c0", interval=probe_interval(route))
        trials = effort.trials or (1 if effort.quick else 20)
        series, bare = case.beside_bare(route, trials, turn=trials)
        yield series.beside(bare, f"{name}: silent link", "bare group", false_alarms=series.false_alarms)


def _links_by_use(plan: Plan) -> list[str]:
    """The links of the primary routes, from the one that fewest chains cross to the one that most do."""
    primaries = [chain.routes[0] for chain in plan.chains.values() if chain.admitted]
    use = Counter(link for route in primaries for link in {name for leg in route.legs for name in leg.links})
    return sorted(use, key=lambda link: (use[link], link))


def _cut(deployment: Deployment, link: str) -> tuple[float, float, int]:
    """Seconds until the last chain is protected again and until all is done, and the chains protected."""
    last = deployment.events()[-1]["id"]
    cut = deployment.lab.fail(f"link:{link}")
    # Asking for the status of 200 chains would take CPU from what is being timed. Events are cheap.
    while time.time() < cut + PATIENCE and all(event["kind"] != "plan" for event in deployment.events(last)):
        time.sleep(0.1)
    status = deployment.wait_until(
        lambda now: now["settled"] and Element.link(link) in now["down"], f"settled without {link}"
    )
    settled, seconds = time.time() - cut, _last_protected(deployment.events(last), cut)
    deployment.repair()
    return seconds, settled, _protected(status)


def _last_protected(events: list[dict[str, Any]], since: float) -> float:
    times = [event["time"] for event in events if event.get("state") == "protected"]
    # A few chains may be protected again before their state is seen to change.
    times = times or [event["time"] for event in events if event["kind"] == "plan"]
    if not times:
        raise InputError("the controller made no new plan, so there is nothing to time")
    return float(times[-1] - since)


def _protected(status: Status) -> int:
    return sum(chain["state"] == "protected" for chain in status["chains"].values())


def _while_solving(size: int, effort: Effort) -> Figures:
    document = scattered(f"waxman/{size}", 2 * size, 20)
    with on_disk(document) as file, Deployment(file) as deployment:
        before, last = deployment.status()["solver_seconds"], deployment.events()[-1]["id"]
        file.write_text(
            json.dumps({**document, "placement": {"time_limit": 1 if effort.quick else _LONG_SOLVE}})
        )
        deployment.call("reload", timeout=600)
        if not (solving := deployment.status()["solver_seconds"] - before):
            raise InputError("the controller did not plan again, so there is nothing to time")
        return {
            ("a long solve", "s"): solving,
            ("links taken for lost during it", "links"): sum(
                event["kind"] == "down" and Element(event["element"]).kind == "link"
                for event in deployment.events(last)
            ),
        }


def _apart(size: int, _: Effort) -> Figures:
    with ProcessPoolExecutor(1, get_context("spawn")) as fresh:  # so that its peak memory is its own
        return fresh.submit(_compile_and_verify, size).result()


def _compile_and_verify(size: int) -> Figures:
    scenario = parse_scenario(scattered(f"waxman/{size}", 2 * size))
    plan = solve(scenario)
    started = time.perf_counter()
    compiler, tables = compile_plan(scenario, plan)
    compiled = time.perf_counter()
    verdict = verify(compiler, tables)
    return {
        ("compile", "s"): compiled - started,
        ("verify", "s"): time.perf_counter() - compiled,
        ("chains verified", "chains"): len(verdict.unprotected),
        ("violations", "violations"): len(verdict.violations),
        ("rules in all", "rules"): sum(map(len, tables.values())),
        ("peak memory", "MB"): megabytes("self", "VmHWM"),
    }


def _takeover(trials: int) -> Row:
    """From killing the leader until another has checked every switch's tables and serves requests."""

    def seconds_until_ready(dying: ControllerProcess, heir: ControllerProcess) -> float:
        started = time.perf_counter()
        dying.kill()
        heir.start()
        _wait_for(heir, "ready", True)
        return time.perf_counter() - started

    with on_disk(scattered("nsfnet", 5)) as file:
        with Deployment(file, bfd_ms=SLOW_BFD) as deployment:
            restarts = [
                seconds_until_ready(deployment.controller, deployment.controller) for _ in range(trials)
            ]
        with ExitStack() as stack:
            etcd = stack.enter_context(LocalEtcd(file.parent))
            heir = stack.enter_context(ControllerProcess(file.parent, {}))
            deployment = stack.enter_context(
                Deployment(
                    file, environment={"BACKSTOP_ETCD": etcd.url}, more_ports=[heir.port], bfd_ms=SLOW_BFD
                )
            )
            leader, takeovers = deployment.controller, []
            heir.environment = leader.environment
            for _ in range(trials):
                heir.start()
                _wait_for(heir, "role", "standby")
                time.sleep(2)  # a standby that has been standing by, with its switches connected
                takeovers.append(seconds_until_ready(leader, heir))
                leader, heir = heir, leader
    details = {"slowest": round(max(takeovers), 2), "trials": trials}
    ours, baseline = (round(statistics.median(times), 2) for times in (takeovers, restarts))
    return Row("takeover, nsfnet, 5 chains", "s", ours, baseline, "a restart, begun at once", details)


def _wait_for(controller: ControllerProcess, key: str, value: object) -> None:
    deadline = time.monotonic() + 120
    while controller.running and time.monotonic() < deadline:
        with suppress(OSError):
            if controller.call("status")[key] == value:
                return
        time.sleep(0.02)
    raise InputError(f"a controller did not come up; its log ends: {controller.log()[-300:]}")
