"""The path that the switches took by themselves round a failure.

A detour lasts a tenth of a second, so no poll of the status sees it. It is worked out afterwards: the chain's
rules are compiled again from the plan of that moment, and a packet is walked through them.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from controller.model.rule_set import Style
from controller.model.wiring import Wiring
from controller.rules.compiler import Compiler
from controller.verifier.samples import flows
from controller.verifier.walk import Walker
from controller.web.cache import Deployed
from placement.model.plan_file import plan_from_json
from placement.model.routing import Routing
from placement.model.scenario import Chain
from topologies.errors import InputError

__all__ = ["detour"]


def detour(
    deployed: Deployed, name: str, route: int, known: frozenset[str], failed: frozenset[str]
) -> dict[str, Any]:
    """`known` was already down when the rules were installed. `failed` went down after that."""
    plan = plan_from_json(deployed.plan)
    if (
        name not in plan.chains
        or name not in deployed.scenario.chains
        or route >= len(plan.chains[name].routes)
    ):
        raise InputError(f"that plan has no route {route} for a chain {name!r}")
    # Which hosts and ports the chain matches does not change its detours, so made-up ones will do.
    real = deployed.scenario.chains[name]
    chain = Chain(name, real.source, real.target, real.through, real.bandwidth)
    scenario = replace(deployed.scenario, chains={name: chain}, discovery=None)
    plan = replace(plan, chains={name: plan.chains[name]})
    wiring = Wiring.imagined(scenario, plan)
    compiler = Compiler(Routing(scenario, plan), wiring, Style())
    if (ends := compiler.ends(name)) is None:
        raise InputError(f"chain {name!r} has no hosts")
    walker = Walker(scenario, plan, wiring, compiler.tables([compiler.chain(name, route, known)]))
    packet = flows(chain, (), ends)[0].packet(ends[0].mac, ends[1].mac)
    journey = walker.walk(ends[0], packet, known | failed)
    return {
        "delivered": journey.ending == "delivered",
        "path": [stop for stop in journey.trail if stop in scenario.network.nodes],
        "instances": [visit[0] for visit in journey.visits],
    }
