"""graph6 and sparse6, which NetworkX decodes. They hold only the links: the nodes are 0, 1, 2 and so on."""

from __future__ import annotations

import re
from functools import reduce

from topologies.draft import MAX_NODES, Draft
from topologies.readers.builder import Builder

__all__ = ["read_graph6"]


def read_graph6(text: str, source: str) -> Draft:
    import networkx as nx  # slow to import, and no other reader needs it

    builder = Builder(source)
    first, *others = text.split()
    code = re.sub("^>>(graph|sparse)6<<", "", first)
    if not re.fullmatch(":?[?-~]+", code):
        raise builder.error(1, "not valid graph6 or sparse6")
    # A few bytes can announce billions of nodes. After a ~ the count has three digits in base 64.
    size = code.removeprefix(":")
    if size[0] == "~" and reduce(lambda count, digit: 64 * count + ord(digit) - 63, size[1:4], 0) > MAX_NODES:
        raise builder.error(1, f"more than the limit of {MAX_NODES} nodes")
    try:
        graph = (nx.from_sparse6_bytes if code[0] == ":" else nx.from_graph6_bytes)(code.encode())
    except (nx.NetworkXError, ValueError, IndexError) as error:
        raise builder.error(1, f"not valid graph6 or sparse6: {error}") from None
    if others:
        builder.notes.append(f"{len(others) + 1} graphs in the file: the first")
    for node in graph:
        builder.node(node, {}, 1)
    for a, b in graph.edges():
        builder.link(a, b, {}, 1)
    return builder.finish()
