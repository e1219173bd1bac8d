"""Plain forwarding: the rules for the traffic that no chain claims."""

from __future__ import annotations

from controller.model.flows import Rule, fields
from controller.model.rule_set import RuleSet
from controller.model.wiring import Attachment, Wiring
from controller.rules.icmp import size_check
from controller.rules.paths import Paths
from controller.rules.pipeline import NORMAL, PLAIN
from controller.rules.segments import Choices, Segments, Stop, actions_for
from placement.model.elements import Element


def paths_to(host: Attachment, wiring: Wiring, paths: Paths, detours: bool) -> RuleSet:
    """Shortest paths to a host from everywhere.

    With `detours`, a switch whose next link is dead sends the packet round both that link and the far switch.
    Hops are labelled as a chain's are, so neither a detour nor a change of paths can loop.
    """
    segments = Segments(wiring, paths)
    stops = (Stop(host.node, host.port, (("eth_dst", host.mac),)),)
    choices: dict[str, Choices] = {}
    narrowest: dict[str, int] = {}  # the MTU from each node whose path has a narrow link
    for node, (_, link) in paths.tree(host.node).items():
        if link is None:
            choices[node] = segments.follow(node, (), stops)
            continue
        if mtus := [mtu for mtu in (wiring.mtus.get(link.name), narrowest.get(link.other(node))) if mtu]:
            narrowest[node] = min(mtus)
        ahead = frozenset((Element.link(link.name), Element.switch(link.other(node))))
        segments.touches |= {Element.link(link.name), Element.switch(node)}
        detour = segments.search(node, stops, ahead) if detours else ()
        choices[node] = (segments.step(node, link, choices[link.other(node)]), *detour)
    match = fields(eth_dst=host.mac)
    checks = {node: size_check(mtu) for node, mtu in narrowest.items()}
    entries = [
        (node, Rule(PLAIN, NORMAL, match, checks.get(node, ()) + actions_for(first, None)))
        for node, first in choices.items()
    ]
    return RuleSet(tuple(segments.hops), tuple(entries), touches=frozenset(segments.touches))
