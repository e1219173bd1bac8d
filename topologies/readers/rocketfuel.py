"""Rocketfuel's maps: routers in `.cch` files, and links in `latencies.intra` and `weights.intra`."""

from __future__ import annotations

import re
from pathlib import Path

from topologies.draft import Draft, some
from topologies.readers.builder import Builder
from topologies.text import numbered_lines

__all__ = ["read_cch", "read_intra"]

# uid @place [+] [bb] (neighbours) [&external] -> <uid> ... {-external uid} ... =name rN
_ROUTER = re.compile(r"(\d+)\s+@[^>]*->([^=]*)(?:=.*)?")
_EXTERNAL = re.compile(r"-\d+\s.*")


def read_cch(text: str, source: str) -> Draft:
    builder = Builder(source)
    routers, external = [], 0
    for line, entry in numbered_lines(text):
        if router := _ROUTER.fullmatch(entry):
            builder.node(router[1], {}, line)
            routers.append((line, router[1], re.findall(r"<(\d+)>", router[2])))
        elif _EXTERNAL.fullmatch(entry):
            external += 1
        else:
            raise builder.error(
                line, "expected a Rocketfuel router: UID @PLACE (COUNT) -> <UID> ... =NAME rN"
            )
    for line, key, neighbours in routers:
        for neighbour in neighbours:
            builder.link_with_ends(key, neighbour, {}, line)
    if unlisted := len(builder.nodes) - len(routers):
        builder.notes.append(f"{some(unlisted, 'neighbour')} without a line of their own: kept")
    builder.unused.append("not used: the routers' places, DNS names and backbone marks")
    if external or "{-" in text:
        builder.unused.append("not used: routers of other providers, and the links to them")
    return builder.finish(directed=True)


def read_intra(text: str, source: str) -> Draft:
    """The two kinds of file look alike, so only the name tells a latency from a routing weight."""
    builder = Builder(source)
    latencies = "latenc" in Path(source).name.lower()
    for line, entry in numbered_lines(text):
        if len(cells := entry.split()) != 3:
            raise builder.error(line, "expected a Rocketfuel link: ROUTER ROUTER NUMBER")
        builder.link_with_ends(cells[0], cells[1], {"delay_ms": cells[2]} if latencies else {}, line)
    builder.notes.append(
        "Rocketfuel's latencies: the third column is the delay in ms"
        if latencies
        else "Rocketfuel's third column is taken as a routing weight, and not used; "
        "if it is the delay, put `latencies` in the file's name"
    )
    return builder.finish(directed=True)
