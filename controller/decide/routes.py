"""Which route each chain should take, given what is down and what is only lossy."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping

from placement.model.elements import Element
from placement.model.routing import Routing

Routes = Mapping[str, int | None]  # for each chain that is not on its primary; None if it has no intact route


def choose_routes(routing: Routing, down: frozenset[str], lossy: frozenset[str], holding: Routes) -> Routes:
    """A chain leaves a lossy element if it has a clean route. Otherwise it stays, and loses some packets."""
    routes = routing.moves(down | lossy, holding)
    if lossy and (stuck := [name for name, route in routes.items() if route is None]):
        fallback = routing.moves(down, {**routes, **{name: holding.get(name, 0) for name in stuck}})
        routes |= {name: fallback.get(name, 0) for name in stuck}
    return routes


def taken_standbys(routing: Routing, routes: Routes) -> dict[str, frozenset[str]]:
    """For chains on these routes, each one's shared standbys in which other chains have taken every slot."""
    if not any(instance.shared for instance in routing.plan.instances.values()):
        return {}
    slots = {
        name: set() if (route := routes.get(name, 0)) is None else routing.shared_standbys(name, route)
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
