"""With `BACKSTOP_PLAIN=app`, these rules stand for plain forwarding, and hand its traffic to the user's app.

A host's packet is handed over after the guards of its first switch. The app sends it across links with no
label, so the next switches hand it over from HOPS. The app may also flood it to links and to instances. So no
frame is handed over that would pass for a chain's there, whether a host forged it or a chain lost it.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import product

from controller.model.allocation import Allocation
from controller.model.flows import Placed, Rule, fields
from controller.model.wiring import Wiring
from controller.rules import classify
from controller.rules.pipeline import GUARD, HOPS, NORMAL, PLAIN, TO_CONTROLLER, TWIN, UNICAST
from controller.rules.places import Places
from placement.model.addressing import PathLabel
from placement.model.lanes import labels_of
from placement.model.plan import Plan
from placement.model.scenario import Scenario

APP_TABLE = 10
FIRST_APP_GROUP = 1 << 24
# Hop labels begin with these bytes, so that one rule tells them from hosts' addresses. A random address is
# always a local one, which this is not, and IEEE's list of vendors has none that begins so.
LABEL_PREFIX = bytes((0x00, 0xF9))
_ANY_HOP_LABEL = (LABEL_PREFIX.ljust(6, b"\0").hex(":"), "ff:ff:00:00:00:00")


def handover_rules(allocation: Allocation, wiring: Wiring) -> list[Placed]:
    """The rules that drop come first, so that they are installed first."""
    scenario, plan, nodes = allocation.scenario, allocation.plan, allocation.scenario.network.nodes
    barred: list[tuple[str, Mapping[str, object]]] = [
        *((node, {"eth_dst": _ANY_HOP_LABEL}) for node in nodes),
        *_into_instances(scenario, plan, wiring),
    ]
    rules = [
        (node, Rule(table, priority, fields(**match, **twin)))
        for node, match in barred
        for table, priority in ((PLAIN, GUARD), (HOPS, NORMAL - 1))
        for twin in ({}, TWIN)
    ]
    handovers = (Rule(PLAIN, NORMAL, (), goto=APP_TABLE), Rule(HOPS, 0, (), goto=APP_TABLE))
    rules += _unknown_receivers(allocation, wiring)
    return rules + [(node, rule) for node in nodes for rule in handovers]


def _unknown_receivers(allocation: Allocation, wiring: Wiring) -> Iterator[Placed]:
    """Guards by place know a receiver by its MAC addresses, and the app would flood a frame to a new one.

    So from a chain's sender, a frame to an unknown address goes to the controller, as it does by default.
    """
    scenario, senders = allocation.scenario, dict[str, None]()
    places = Places(scenario, wiring.hosts, wiring.edges)
    for chain, forward in product((*scenario.chains.values(), *allocation.waiting.values()), (True, False)):
        sender, receiver = places.of(chain)[:: 1 if forward else -1]
        ports = sender.ports if sender else [(node, None) for node in scenario.network.nodes]
        for (node, port), match in product(ports, places.matches(chain, forward) if receiver else ()):
            senders[node] = None
            for headers in (*classify.packets(match), *classify.fragments(match)):
                unknown = fields(**headers, in_port=port, eth_dst=UNICAST)
                yield node, Rule(PLAIN, NORMAL + 1, unknown, TO_CONTROLLER)
    for node, host in product(senders, wiring.hosts):
        yield node, Rule(PLAIN, NORMAL + 2, fields(eth_dst=host.mac), goto=APP_TABLE)


def _into_instances(scenario: Scenario, plan: Plan, wiring: Wiring) -> Iterator[tuple[str, dict[str, str]]]:
    """The addresses with which a frame that is flooded into an instance would go on along its chain."""
    for name in sorted(plan.instances.keys() & wiring.routers):
        yield from ((plan.instances[name].node, {"eth_dst": mac}) for mac in wiring.router_macs(name))
    for name, placed in plan.chains.items():
        chain, stages = scenario.chains[name], [[plan.instances[n] for n in stage] for stage in placed.stages]
        functions = tuple(stage[0].function for stage in stages)
        places = [(number, instance.node) for number, stage in enumerate(stages) for instance in stage]
        if chain.hitless and placed.admitted:  # its merge points are stages too
            places += [(-1, chain.source), (len(stages), chain.target)]
        for number, node in places:
            labels = labels_of(placed, PathLabel.of(name, functions, number))
            for label, forward in product(labels, (True, False)):
                yield node, {"eth_dst" if chain.hitless else "eth_src": label.mac(forward)}
