"""Plain forwarding: the rules for the traffic that no chain claims.

With 100 switches and 100 hosts, its detours add about 100 rules and 110 groups to a switch of a mesh, and
twice that in a ring. Hosts renew their ARP entries by unicast, so those in use outlast a stopped controller.
"""

from __future__ import annotations

from controller.model.flows import Rule, fields
from controller.model.rule_set import RuleSet, Style
from controller.model.wiring import Attachment, Wiring
from controller.rules.icmp import size_check
from controller.rules.paths import Paths
from controller.rules.pipeline import NORMAL, PLAIN, PORTS
from controller.rules.segments import Choices, Segments, Stop, actions_for
from placement.model.addressing import PEER_PORT
from placement.model.elements import Element


def paths_to(host: Attachment, wiring: Wiring, paths: Paths, style: Style) -> RuleSet:
    """Shortest paths to a host from everywhere.

    With detours, a switch whose next link is dead sends the packet round both that link and the far switch.
    Hops are labelled as a chain's are, so neither a detour nor a change of paths can loop.
    The paths to an agent's port start only at other agents' ports, so no host can use them.
    """
    segments = Segments(wiring, paths, prefix=style.label_prefix)
    stops = (Stop(host.node, host.port, (("eth_dst", host.mac),)),)
    choices: dict[str, Choices] = {}
    narrowest: dict[str, int] = {}  # the MTU from each node whose path has a narrow link
    for node, (_, link) in paths.tree(host.node).items():
        if link is None:
            choices[node] = segments.follow(node, (), stops)
            continue
        if mtus := [mtu for mtu in (wiring.mtus.get(link.name), narrowest.get(link.other(node))) if mtu]:
            narrowest[node] = min(mtus)
        segments.touches |= {Element.link(link.name), Element.switch(node)}
        detour = segments.search(node, stops, paths.ahead(node, link)) if style.detours else ()
        choices[node] = (segments.step(node, link, choices[link.other(node)]), *detour)
    table, source = (PORTS, PEER_PORT) if host.port == PEER_PORT else (PLAIN, None)
    match = fields(eth_dst=host.mac, in_port=source)
    checks = {node: size_check(mtu) for node, mtu in narrowest.items()}
    entries = [
        (node, Rule(table, NORMAL, match, checks.get(node, ()) + actions_for(first, None)))
        for node, first in choices.items()
    ]
    return RuleSet(tuple(segments.hops), tuple(entries), touches=frozenset(segments.touches))
