"""Regular and random networks, by name and size.

In a Waxman network each new node joins two earlier ones, chosen by Waxman's weights with α = 0.15.
"""

from __future__ import annotations

import math
import random
import re
from collections.abc import Callable, Iterable
from itertools import product

from topologies.draft import MAX_LINKS, MAX_NODES, Draft, DraftLink, Position

__all__ = ["GENERATORS", "generate"]


def _draft(positions: dict[str, Position], pairs: Iterable[tuple[str, str]]) -> Draft:
    return Draft({name: {"position": at} for name, at in positions.items()}, [DraftLink(*p) for p in pairs])


def _row(names: list[str], height: float) -> dict[str, Position]:
    return {name: (round((index + 0.5) / len(names), 6), height) for index, name in enumerate(names)}


def _require(condition: bool, rule: str) -> None:
    if not condition:
        raise ValueError(rule)


def _fat_tree(ports: int) -> Draft:
    _require(ports % 2 == 0 and 2 <= ports <= 64, "the number of ports must be even, from 2 to 64")
    half = ports // 2
    places = list(product(range(1, ports + 1), range(1, half + 1)))
    positions = _row([f"core{n}" for n in range(1, half * half + 1)], 0.6)
    positions |= _row([f"agg{pod}-{n}" for pod, n in places], 0.3)
    positions |= _row([f"edge{pod}-{n}" for pod, n in places], 0.0)
    pairs = []
    for (pod, n), other in product(places, range(1, half + 1)):
        switch = f"agg{pod}-{n}"
        pairs += [(f"core{(n - 1) * half + other}", switch), (switch, f"edge{pod}-{other}")]
    return _draft(positions, pairs)


def _leaf_spine(leaves: int, spines: int = 2) -> Draft:
    _require(min(leaves, spines) >= 1, "it needs at least one leaf and one spine")
    _require(leaves + spines <= MAX_NODES, f"the limit is {MAX_NODES} nodes")
    _require(leaves * spines <= MAX_LINKS, f"the limit is {MAX_LINKS} links")
    low = _row([f"leaf{n + 1}" for n in range(leaves)], 0.0)
    high = _row([f"spine{n + 1}" for n in range(spines)], 0.4)
    return _draft(low | high, product(low, high))


def _grid(rows: int, columns: int | None = None) -> Draft:
    columns = rows if columns is None else columns
    _require(1 <= rows * columns <= MAX_NODES, f"it must have from 1 to {MAX_NODES} nodes")
    names = {(r, c): f"r{r + 1}c{c + 1}" for r, c in product(range(rows), range(columns))}
    pairs = [(names[r, c], names[to]) for r, c in names for to in ((r, c + 1), (r + 1, c)) if to in names]
    return _draft({name: (float(c), float(-r)) for (r, c), name in names.items()}, pairs)


def _ring(size: int) -> Draft:
    _require(3 <= size <= MAX_NODES, f"it must have from 3 to {MAX_NODES} nodes")
    angles = {f"s{n + 1}": 2 * math.pi * n / size for n in range(size)}
    positions = {
        name: (round(math.sin(angle), 6), round(math.cos(angle), 6)) for name, angle in angles.items()
    }
    return _draft(positions, ((f"s{n + 1}", f"s{(n + 1) % size + 1}") for n in range(size)))


def _waxman(size: int, seed: int = 0) -> Draft:
    """Each new node joins two earlier ones, so no single failure splits the network."""
    _require(3 <= size <= 5000, "it must have from 3 to 5000 nodes")
    chance = random.Random(seed)
    points = [(round(chance.random(), 6), round(chance.random(), 6)) for _ in range(size)]
    reach = 0.15 * math.sqrt(2)  # Waxman's alpha, times the greatest distance
    pairs = [("s1", "s2")]
    for new in range(2, size):
        weights = [math.exp(-math.dist(points[new], point) / reach) for point in points[:new]]
        for _ in range(2):
            [old] = chance.choices(range(new), weights)
            weights[old] = 0
            pairs.append((f"s{old + 1}", f"s{new + 1}"))
    draft = _draft({f"s{n + 1}": point for n, point in enumerate(points)}, pairs)
    draft.notes.append(f"random, from seed {seed}")
    return draft


# Each generator has a function, a usage for messages, and the most numbers that it takes.
GENERATORS: dict[str, tuple[Callable[..., Draft], str, int]] = {
    "fat-tree": (_fat_tree, "fat-tree/PORTS, such as fat-tree/4", 1),
    "leaf-spine": (_leaf_spine, "leaf-spine/LEAVESxSPINES, such as leaf-spine/4x2", 2),
    "grid": (_grid, "grid/ROWSxCOLUMNS, such as grid/4x4", 2),
    "ring": (_ring, "ring/NODES, such as ring/6", 1),
    "waxman": (_waxman, "waxman/NODES or waxman/NODES/SEED, such as waxman/50", 2),
}


def generate(kind: str, size: str) -> Draft:
    """Raises ValueError if the size does not suit the kind."""
    make, usage, most = GENERATORS[kind]
    numbers = [part.strip() for part in re.split("[xX×/,]", size)]
    if len(numbers) > most or not all(re.fullmatch("[0-9]{1,18}", part) for part in numbers):
        raise ValueError(f"write {usage}")
    return make(*map(int, numbers))
