"""`backstop demo`."""

from __future__ import annotations

import os
import sys
import time
import webbrowser
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Annotated, Any

import typer

from backstop.harness.lab_options import DEMO, Bfd, Datapath, DatapathOption, describe
from backstop.output import JsonFlag, say, tell
from topologies.errors import InputError

if TYPE_CHECKING:
    from backstop.harness.deployment import Deployment

Narrator = Callable[[str], None]
_ACTS = {
    "link": "A cable is cut. Both ends lose their carrier, and the switches turn the packets round.",
    "switch": "A switch dies with its lights still on. Only its silence can tell its neighbours.",
    "server": "A server dies with its functions. Their standbys already know the open connections.",
}

_READING_TIME = 4  # seconds after each part, on a terminal


def demo(
    ui: Annotated[bool, typer.Option("--ui", help="Open the live page, and stay up until Ctrl-C.")] = False,
    bfd: Bfd = None,
    datapath: DatapathOption = Datapath.AUTO,
    as_json: JsonFlag = False,
) -> None:
    """Show five chains on NSFNET surviving a cut link, a dead switch and a dead server.

    It ends with one failure on a standby chain and a hitless one, side by side.

    Example: backstop demo --ui
    """
    if ui and as_json:
        raise InputError("--ui measures nothing by itself, so it cannot take --json")

    from backstop.harness.deployment import Deployment
    from backstop.harness.results import all_well, publish
    from backstop.harness.trials import passed, widest_failure

    started = time.monotonic()
    page = {"BACKSTOP_HTTP": os.environ.get("BACKSTOP_HTTP") or "127.0.0.1:0"} if ui else {}
    if ui and (token := os.environ.get("BACKSTOP_TOKEN")):
        page["BACKSTOP_TOKEN"] = token
    deployment = Deployment(
        DEMO, environment=page, hold_down=2 if ui else 0.3, bfd_ms=bfd, datapath=datapath.value
    )
    narrate: Narrator = tell if as_json else say
    network = deployment.scenario.network
    narrate(f"Starting Backstop, and NSFNET in Mininet: {len(network.nodes)} switches.")
    with deployment:
        result = deployment.new_result()
        result["start_seconds"] = round(time.monotonic() - started, 1)
        narrate(f"Up in {result['start_seconds']} s: {describe(result['lab'])}.")
        _introduce(deployment, narrate)
        if ui:
            _serve(deployment)
            return
        for number, (kind, story) in enumerate(_ACTS.items(), 1):
            time.sleep(_READING_TIME if sys.stdout.isatty() and not as_json else 0)
            deployment.repair()
            spec = widest_failure(deployment.scenario, deployment.plan(), kind)
            narrate(f"\n{number}. {story}\n   Failing {spec}, while numbered probes go both ways.")
            result["trials"].append(_act(deployment, spec, narrate))
        result["functions"] = deployment.stats()
        time.sleep(_READING_TIME if sys.stdout.isatty() and not as_json else 0)
        result["side_by_side"] = _side_by_side(deployment, narrate)
    narrate("")
    publish(result, as_json)
    narrate("\nNext: `backstop demo --ui` to break things yourself, or `backstop init` for your own network.")
    twins_passed = not result["side_by_side"] or all(map(passed, result["side_by_side"]["chains"].values()))
    raise typer.Exit(0 if all_well(result) and twins_passed else 1)


def _introduce(deployment: Deployment, narrate: Narrator) -> None:
    from placement.analysis.availability.nines import floored

    plan, status = deployment.plan(), deployment.status()
    narrate(f"The controller found {status['links']} links and started {len(plan.instances)} instances:\n")
    for name, chain in plan.chains.items():
        if chain.admitted:
            stages = (" or ".join(plan.instances[copy].node for copy in stage) for stage in chain.stages)
            through = zip(deployment.scenario.chains[name].through, stages, strict=True)
            path = " > ".join(chain.routes[0].path)
            narrate(f"   {name}: {path}, availability {floored(chain.availability)}")
            narrate(f"      {', then '.join(f'{function} at {nodes}' for function, nodes in through)}")


def _act(deployment: Deployment, spec: str, narrate: Narrator) -> dict[str, Any]:
    """Make one trial, and print it while the chains are still on their backups."""
    for trial in deployment.trials([spec]):
        _print_trial(trial, deployment.status(), narrate)
    return trial


def _print_trial(trial: Mapping[str, Any], status: Mapping[str, Any], narrate: Narrator) -> None:
    for name, chain in trial["chains"].items():
        if not chain["recovered"]:
            narrate(f"   {name}: NOT recovered")
        elif chain["outage_ms"] is None:
            narrate(f"   {name}: recovered, but its outage could not be measured")
        elif chain["touched"]:
            figures = (
                "out for {outage_ms:.1f} ms; {lost} of {sent} probes lost, {bypassed} skipped a function"
            )
            narrate(f"   {name}: {figures.format_map(chain)}")
            narrate(f"      now {' > '.join(status['chains'][name]['path'])}")


def _side_by_side(deployment: Deployment, narrate: Narrator) -> dict[str, Any] | None:
    """The last trial, in which the first chain has a hitless twin and the other chains have gone."""
    from placement.model.scenario import Match
    from vnf_agent.prerequisites import KINDS, refusal

    if reason := refusal({"a hitless chain": KINDS["merge"]}):
        narrate(f"\n{len(_ACTS) + 1}. The last part is left out: {reason}.")
        return None
    first, *others = deployment.scenario.chains.values()
    twin = replace(first, name="hitless", protection="hitless", match=Match("udp", dst_port=5004))
    deployment.repair()
    narrate(
        f"\n{len(_ACTS) + 1}. A twin of {first.name} is added, which sends every packet along two routes."
    )
    deployment.call("change", put=[asdict(twin)], remove=[chain.name for chain in others])
    deployment.settle()
    chains = deployment.plan().chains
    standby, hitless = (
        [link for route in routes for leg in route.legs for link in leg.links]
        for routes in (chains[first.name].routes[:1], chains[twin.name].routes)
    )
    # The two chains have the same ends, and each end has few links, so they have one in common.
    spec = f"silent-link:{next(link for link in standby if link in hitless)}"
    narrate(f"   Failing {spec}, which both use. It keeps its carrier, and drops everything.")
    return _act(deployment, spec, narrate)


def _serve(deployment: Deployment) -> None:
    url = deployment.url
    say(f"\nThe live page is at {url}\nProbes flow while it is open. Ctrl-C ends the lab.")
    # The page would go with the controller's process, so `controller` only cuts its channels here.
    deployment.lab.set_controller = deployment.lab.set_channels
    if sys.stdout.isatty() and os.environ.get("DISPLAY") and "SUDO_UID" not in os.environ:
        webbrowser.open(url)  # under sudo it would be root's browser
    with suppress(KeyboardInterrupt):
        while True:
            deployment.wait_until(bool, "answering")
            time.sleep(1)
