"""The only place that picks the route that a chain is on."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Set

from controller.model.flows import Placed
from controller.model.installed import Installed, Selection
from controller.model.steps import Switchover
from placement.model.elements import Element
from placement.model.routing import Routing


def select(
    routing: Routing, held: Selection, down: frozenset[str], lossy: frozenset[str] = frozenset()
) -> Selection:
    """A chain leaves a lossy element if it has a clean route. Otherwise it stays, and loses some packets."""
    holding: dict[str, int | None] = {**held.routes, **dict.fromkeys(held.stranded)}
    chosen = routing.moves(down | lossy, holding)
    if lossy and (stuck := [name for name, route in chosen.items() if route is None]):
        fallback = routing.moves(down, {**chosen, **{name: holding.get(name, 0) for name in stuck}})
        chosen |= {name: fallback.get(name, 0) for name in stuck}
    routes = {name: held.route(name) if route is None else route for name, route in chosen.items()}
    return Selection(
        {name: route for name, route in routes.items() if route},
        frozenset(name for name, route in chosen.items() if route is None),
    )


def switch_over(
    installed: Installed,
    held: Selection,
    down: frozenset[str],
    lossy: frozenset[str],
    usable: Set[str] | None = None,
) -> Switchover:
    """The chains that should turn to another route whose rules are installed, and the entries that do it.

    If `usable` names the switches that can be given rules, a chain that needs any other stays where it is.
    """
    wanted = select(installed.routing, held, down | installed.unusable, lossy)
    routes, moves = dict(held.routes), dict[str, list[Placed]]()
    for name in {**held.routes, **wanted.routes}:
        route, rule_set = wanted.route(name), installed.chains[name].rule_set
        if route == held.route(name) or route not in (rule_set.route, *rule_set.moves):
            continue
        # The last stage's entries go first, so that a packet on the new route finds the rest of its way.
        entries = [
            (node, rule)
            for node, rule in reversed(rule_set.moves.get(route, rule_set.entries))
            if Element.switch(node) not in down
        ]
        # Moving one end alone would send the two directions through different instances.
        if usable is None or all(node in usable for node, _ in entries):
            routes[name], moves[name] = route, entries
    on_backups = {name: route for name, route in routes.items() if route}
    return Switchover(Selection(on_backups, wanted.stranded), moves)


def single_points(routing: Routing, chain: str, unavailable: frozenset[str]) -> frozenset[str] | None:
    """The elements whose failure alone would stop the chain. None if it has no intact route."""
    intact = [needs.all_of for _, needs in routing.options[chain] if needs.met(unavailable)]
    return frozenset.intersection(*intact) if intact else None


def taken_standbys(routing: Routing, selection: Selection) -> Mapping[str, frozenset[str]]:
    """For each chain, its shared standbys in which other chains have taken every slot."""
    if not any(instance.shared for instance in routing.plan.instances.values()):
        return {}
    slots = {
        name: set() if name in selection.stranded else routing.shared_standbys(name, selection.route(name))
        for name in routing.order
    }
    taken = Counter(instance for own in slots.values() for instance in own)
    full = {instance for instance, number in taken.items() if number >= routing.room(instance)}
    found: dict[str, frozenset[str]] = {}
    for name in routing.order if full else ():
        standbys = {instance for stage in routing.plan.chains[name].stages for instance in stage}
        if lost := (standbys & full) - slots[name]:
            found[name] = frozenset(map(Element.instance, lost))
    return found
