"""Which of several faults is to blame. The status, the events and the record of failures all ask here."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Set

from controller.model.installed import Installed
from placement.model.elements import Element

_BLAME = ("switch", "server", "link", "instance")  # the order among faults that were seen at one moment


def root_of(element: str, faulty: Set[str], installed: Installed) -> str:
    """The faulty switch or server that took this element with it, or else the element itself."""
    kind, name, allocation = Element(element).kind, Element(element).name, installed.allocation
    carriers = [Element.switch(name)] if kind == "server" else []
    if kind == "link" and (link := allocation.scenario.network.links.get(name)):
        carriers = [Element.switch(link.a), Element.switch(link.b)]
    elif kind == "instance" and (instance := allocation.instances.get(name)):
        carriers = [Element.switch(instance.node), Element.server(instance.node)]
    return next((carrier for carrier in carriers if carrier in faulty), element)


def culprit(
    routes: Iterable[Set[str]], faulty: Set[str], since: Mapping[str, float], installed: Installed
) -> str | None:
    """What took the last of these routes, each given as its elements. A route is lost to its first fault."""

    def order(element: str) -> tuple[float, int, str]:
        return since.get(element, 0.0), _BLAME.index(Element(element).kind), element

    firsts = [min(lost, key=order) for route in routes if (lost := route & faulty)]
    if not firsts:
        return None
    return root_of(max(firsts, key=lambda element: since.get(element, 0.0)), faulty, installed)
