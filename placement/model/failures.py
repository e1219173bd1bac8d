"""Failures as users write them: `link:A,B`, `vnf:CHAIN,N` and the rest, joined by `+`."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches

from placement.model.scenario import Scenario
from topologies.errors import InputError

__all__ = ["Failure", "parse_failures", "spec_of"]

_FORMS = "link:A,B, silent-link:A,B, switch:A, server:A, vnf:CHAIN,N, hang:CHAIN,N, region:NAME or controller"
_KINDS = ("link", "silent-link", "switch", "server", "vnf", "hang", "region", "instance", "controller")


@dataclass(frozen=True)
class Failure:
    kind: str
    name: str = ""  # of the link, node, chain, region or instance
    stage: int = 0  # from 1, for vnf and hang

    def __str__(self) -> str:
        if self.kind == "controller":
            return self.kind
        return f"{self.kind}:{self.name}" + (f",{self.stage}" if self.stage else "")


def spec_of(element: str, chain: str, instances: Sequence[str]) -> str:
    """An element as a failure to give to `--fail`, for a chain that is using `instances`."""
    kind, _, name = element.partition(":")
    if kind == "instance" and name in instances:
        return f"vnf:{chain},{instances.index(name) + 1}"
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
    if kind in ("link", "silent-link"):
        spellings = {
            f"{a},{space}{b}" + (f"#{link.number}" if link.number > 1 else ""): link.name
            for link in network.links.values()
            for a, b in ((link.a, link.b), (link.b, link.a))
            for space in ("", " ")
        }
        return Failure(kind, spellings.get(name) or _known(text, "link", name, network.links))
    if kind in ("vnf", "hang"):
        chain, comma, stage = (part.strip() for part in name.rpartition(","))
        if comma:
            length = len(scenario.chains[_known(text, "chain", chain, scenario.chains)].through)
            if stage not in map(str, range(1, length + 1)):
                raise InputError(f"failure {text!r}: the functions of {chain} are numbered 1 to {length}")
            return Failure(kind, chain, int(stage))
    names = {"switch": network.nodes, "server": network.servers, "region": network.regions}.get(kind)
    if names is None:
        raise InputError(f"failure {text!r}: expected {_FORMS}")
    return Failure(kind, _known(text, kind, name, names))


def _known(text: str, what: str, name: str, names: Iterable[str]) -> str:
    if name in names:
        return name
    close = get_close_matches(name, list(names), n=1)
    hint = f"; did you mean {close[0]!r}?" if close else ""
    raise InputError(f"failure {text!r}: there is no {what} {name!r}{hint}")
