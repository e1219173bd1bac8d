"""Networks that have a name: NSFNET, the generators', Mininet's and topohub's."""

from __future__ import annotations

import json
from importlib.resources import files

from topologies import nsfnet
from topologies.draft import Draft, DraftLink
from topologies.errors import InputError
from topologies.generators import GENERATORS, generate
from topologies.hints import hint
from topologies.mn_topos import MN_TOPOS, mn_topo
from topologies.readers.node_link import read_node_link

__all__ = ["FAMILIES", "named"]

_TOPOHUB = ("sndlib", "topozoo", "backbone", "caida", "gabriel")
FAMILIES = ("nsfnet", *GENERATORS, *MN_TOPOS, *_TOPOHUB)


def named(name: str) -> Draft | None:
    """The network of that name, in any letter case; None if the name is of no known family."""
    first, _, rest = name.strip().partition("/")
    family = {known.replace("-", ""): known for known in FAMILIES}.get(
        first.lower().replace("-", "").replace("_", "")
    )
    if family == "nsfnet" and not rest:
        nodes = {city: {"position": position} for city, position in nsfnet.SITES.items()}
        return Draft(nodes, [DraftLink(a, b) for a, b in nsfnet.LINKS], dict(nsfnet.SITES))
    if family in GENERATORS:
        try:
            return generate(family, rest)
        except ValueError as error:
            raise InputError(f"{name}: {error}") from None
    return _from_topohub(name, family, rest) if family in _TOPOHUB else mn_topo(name)


def _from_topohub(name: str, family: str, rest: str) -> Draft:
    place = files("topohub") / "data" / family
    parts = rest.split("/")
    while place.is_dir():
        entries = {entry.name.removesuffix(".json"): entry for entry in place.iterdir()}
        part = parts.pop(0) if parts else ""
        found = [key for key in entries if key.lower() == part.lower()]
        if not found or (parts and entries[found[0]].is_file()):
            raise InputError(f"{name}: no such network in topohub{hint(part, sorted(entries))}")
        place = entries[found[0]]
    draft = read_node_link(json.loads(place.read_bytes()), name)
    if family == "topozoo":
        draft.notes.append(
            "topohub omits Topology Zoo nodes that lack coordinates, and has no parallel links or link "
            "speeds: read the Zoo's own file for the whole network"
        )
    return draft
