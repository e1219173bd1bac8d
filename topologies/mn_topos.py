"""The topologies of `mn --topo`, with Mininet's names, addresses and datapath ids, built without Mininet."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from contextlib import suppress
from itertools import count, product
from typing import Any

from topologies.draft import MAX_LINKS, MAX_NODES, Draft
from topologies.errors import InputError
from topologies.readers.miniedit import read_miniedit

__all__ = ["MN_TOPOS", "mn_topo", "split_arguments"]


def split_arguments(text: str) -> tuple[str, list[Any], dict[str, Any]]:
    """`tree,2,fanout=3` as `mn` reads it: a name, arguments and keyword arguments."""
    name, *words = (word.strip() for word in text.split(","))
    pairs = [word.split("=", 1) for word in words]
    keywords = {pair[0].strip(): _numeric(pair[1]) for pair in pairs if len(pair) == 2}
    return name, [_numeric(pair[0]) for pair in pairs if len(pair) == 1], keywords


def _numeric(text: str) -> float | str:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text


class _Topo:
    """Switches, hosts and links, added in the order in which Mininet adds them, which decides the ports."""

    def __init__(self) -> None:
        self._switches: dict[str, str] = {}
        self._hosts: dict[str, tuple[int, ...]] = {}
        self._links: list[dict[str, Any]] = []
        self._last_port: dict[str, int] = {}

    def switch(self, name: str, dpid: str = "") -> str:
        if len(self._switches) >= MAX_NODES:
            raise ValueError(f"the limit is {MAX_NODES} switches")
        self._switches[name] = dpid
        return name

    def host(self, name: str, *rank: int) -> str:
        """`rank` is the numbers in its name. Mininet hands out addresses in that order."""
        if len(self._hosts) >= MAX_LINKS:
            raise ValueError(f"the limit is {MAX_LINKS} hosts")
        self._hosts[name] = rank
        return name

    def link(self, a: str, b: str, b_port: int | None = None) -> None:
        for end in (a, b):
            self._last_port[end] = self._last_port.get(end, 0) + 1
        self._links.append({"src": a, "dest": b, "ports": [self._last_port[a], b_port or self._last_port[b]]})

    def as_miniedit(self) -> dict[str, Any]:
        return {
            "switches": [{"opts": {"hostname": name, "dpid": dpid}} for name, dpid in self._switches.items()],
            "hosts": [
                {"opts": {"hostname": name}} for name in sorted(self._hosts, key=self._hosts.__getitem__)
            ],
            "links": self._links,
        }


def _minimal(topo: _Topo) -> None:
    _single(topo, 2)


def _single(topo: _Topo, k: int = 2) -> None:
    topo.switch("s1")
    for number in range(1, k + 1):
        topo.link(topo.host(f"h{number}", number), "s1")


def _reversed(topo: _Topo, k: int = 2) -> None:
    topo.switch("s1")
    for number in range(1, k + 1):
        topo.link(topo.host(f"h{number}", number), "s1", k + 1 - number)


def _linear(topo: _Topo, k: int = 2, n: int = 1) -> None:
    for place in range(1, k + 1):
        switch = topo.switch(f"s{place}")
        for number in range(1, n + 1):
            topo.link(topo.host(f"h{place}" if n == 1 else f"h{number}{switch}", number, place), switch)
        if place > 1:
            topo.link(switch, f"s{place - 1}")


def _tree(topo: _Topo, depth: int = 1, fanout: int = 2) -> None:
    if depth > 100:
        raise ValueError("the limit is a depth of 100")
    switches, hosts = count(1), count(1)

    def subtree(levels: int) -> str:
        if not levels:
            number = next(hosts)
            return topo.host(f"h{number}", number)
        root = topo.switch(f"s{next(switches)}")
        for _ in range(fanout):
            topo.link(root, subtree(levels - 1))
        return root

    subtree(depth)


def _torus(topo: _Topo, x: int, y: int, n: int = 1) -> None:
    if min(x, y) < 3 or x * y > MAX_NODES:
        raise ValueError(f"a torus needs at least 3 by 3 switches, and at most {MAX_NODES}")
    places = list(product(range(1, x + 1), range(1, y + 1)))
    for row, column in places:
        switch = topo.switch(f"s{row}x{column}", f"{256 * row + column:x}")
        for number in range(1, n + 1):
            name = f"h{row}x{column}" + (f"x{number}" if n > 1 else "")
            topo.link(topo.host(name, row, column, number), switch)
    for row, column in places:
        topo.link(f"s{row}x{column}", f"s{row}x{column % y + 1}")
        topo.link(f"s{row}x{column}", f"s{row % x + 1}x{column}")


# Each topology has a function, and an example that shows all its parameters.
MN_TOPOS: dict[str, tuple[Callable[..., None], str]] = {
    "minimal": (_minimal, "minimal"),
    "single": (_single, "single,3 or single,k=3"),
    "reversed": (_reversed, "reversed,3 or reversed,k=3"),
    "linear": (_linear, "linear,4 or linear,k=4,n=2"),
    "tree": (_tree, "tree,2,2 or tree,depth=2,fanout=2"),
    "torus": (_torus, "torus,3,3 or torus,x=3,y=3,n=2"),
}


def mn_topo(text: str) -> Draft | None:
    """The network that `mn --topo` builds from this text; None if it names none of Mininet's."""
    name, arguments, keywords = split_arguments(text.lower())
    if name not in MN_TOPOS:
        return None
    build, example = MN_TOPOS[name]
    topo = _Topo()
    try:
        inspect.signature(build).bind(topo, *arguments, **keywords)
        usable = all(isinstance(size, int) and size > 0 for size in (*arguments, *keywords.values()))
    except TypeError:
        usable = False
    if not usable:
        raise InputError(f"{text}: write it as {example}, with whole numbers above 0")
    try:
        build(topo, *arguments, **keywords)
    except ValueError as error:
        raise InputError(f"{text}: {error}") from None
    return read_miniedit(topo.as_miniedit(), text)
