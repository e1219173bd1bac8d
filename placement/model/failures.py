"""Failures as users write them: `link:A,B`, `vnf:CHAIN,N` and the rest, joined by `+`."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches

from placement.model.elements import Element
from placement.model.scenario import Scenario
from topologies.errors import InputError
from topologies.network import Network

__all__ = ["FORMS", "Failure", "parse_failures", "spec_of"]

FORMS = (
    "link:A,B, silent-link:A,B, loss:A,B,5%, blackhole:A,B, switch:A, freeze:A, rules:A, server:A, "
    "vnf:CHAIN,N, hang:CHAIN,N, machine:NAME, region:NAME or controller"
)
_OF_LINKS = ("link", "silent-link", "loss", "blackhole")
_OF_SWITCHES = ("switch", "freeze", "rules")
_KINDS = (*_OF_LINKS, *_OF_SWITCHES, "server", "vnf", "hang", "machine", "region", "instance", "controller")


@dataclass(frozen=True)
class Failure:
    """One failure, with its names checked and spelt as the network spells them."""

    kind: str
    name: str = ""  # of the link, node, chain, machine, region or instance
    stage: int = 0  # from 1, for vnf and hang
    percent: float = 0  # of frames dropped, for loss

    def __str__(self) -> str:
        if self.kind == "controller":
            return self.kind
        detail = f",{self.stage}" if self.stage else f",{self.percent:g}%" if self.percent else ""
        return f"{self.kind}:{self.name}{detail}"

    @property
    def element(self) -> Element | None:
        """The element that fails; None if it does not name exactly one."""
        if self.kind in _OF_LINKS:
            return Element.link(self.name)
        if self.kind in _OF_SWITCHES:
            return Element.switch(self.name)
        return Element.of(self.kind, self.name) if self.kind in ("server", "instance", "machine") else None


def spec_of(element: str, chain: str, instances: Sequence[str]) -> str:
    """An element as a failure to give to `--fail`, for a chain that is using `instances`."""
    part = Element(element)
    if part.kind == "instance" and part.name in instances:
        return str(Failure("vnf", chain, instances.index(part.name) + 1))
    return element


def parse_failures(text: str, scenario: Scenario) -> tuple[Failure, ...]:
    """Read simultaneous failures. Names may themselves hold commas and plus signs."""
    parts: list[str] = []
    for piece in text.split("+"):
        if parts and piece.partition(":")[0].strip().lower() not in _KINDS:
            parts[-1] += "+" + piece
        else:
            parts.append(piece)
    return tuple(_parse(part.strip(), scenario) for part in parts)


def _parse(text: str, scenario: Scenario) -> Failure:
    kind, _, name = (part.strip() for part in text.partition(":"))
    kind = kind.lower()
    network = scenario.network
    if kind == "controller" and not name:
        return Failure(kind)
    if kind == "instance" and name:
        return Failure(kind, name)
    if kind == "loss":
        link, _, share = (part.strip() for part in name.rpartition(","))
        if not re.fullmatch(r"[0-9]*\.?[0-9]+ ?%", share) or not 0.001 <= float(share[:-1]) <= 100:
            raise InputError(f"failure {text!r}: expected loss:A,B,SHARE, with a share from 0.001% to 100%")
        return Failure(kind, _link(text, link, network), percent=float(share[:-1]))
    if kind in _OF_LINKS:
        return Failure(kind, _link(text, name, network))
    if kind in _OF_SWITCHES:
        return Failure(kind, _known(text, "switch", name, network.nodes))
    if kind in ("vnf", "hang"):
        chain, comma, stage = (part.strip() for part in name.rpartition(","))
        if comma:
            length = len(scenario.chains[_known(text, "chain", chain, scenario.chains)].through)
            if stage not in map(str, range(1, length + 1)):
                raise InputError(f"failure {text!r}: the functions of {chain} are numbered 1 to {length}")
            return Failure(kind, chain, int(stage))
    names = {"server": network.servers, "machine": network.machines, "region": network.regions}.get(kind)
    if names is None:
        raise InputError(f"failure {text!r}: expected {FORMS}")
    return Failure(kind, _known(text, kind, name, names))


def _link(text: str, written: str, network: Network) -> str:
    spellings = {
        f"{a},{space}{b}" + (f"#{link.number}" if link.number > 1 else ""): name
        for name, link in network.links.items()
        for a, b in ((link.a, link.b), (link.b, link.a))
        for space in ("", " ")
    }
    return spellings.get(written) or _known(text, "link", written, network.links)


def _known(text: str, what: str, name: str, names: Iterable[str]) -> str:
    if name in names:
        return name
    close = get_close_matches(name, list(names), n=1)
    hint = f"; did you mean {close[0]!r}?" if close else ""
    raise InputError(f"failure {text!r}: there is no {what} {name!r}{hint}")
