"""Where the page draws each switch."""

from __future__ import annotations

import asyncio

from topologies.layout import layout
from topologies.network import Network

__all__ = ["Drawing"]

_WIDTH, _HEIGHT = 1600, 750  # the usual shape of the page's map

Positions = dict[str, tuple[float, float]]


class Drawing:
    """The layout of the map. It is slow to work out, so it is kept until the network changes."""

    def __init__(self) -> None:
        self._latest: tuple[Network, asyncio.Task[Positions]] | None = None

    async def positions(self, network: Network) -> Positions:
        """Each switch's x and y, from 0 to 1, counted from the lower left."""
        if not self._latest or self._latest[0] != network:
            self._latest = (network, asyncio.create_task(asyncio.to_thread(_positions, network)))
        return await asyncio.shield(self._latest[1])


def _positions(network: Network) -> Positions:
    found = layout(network, _WIDTH, _HEIGHT)
    return {name: (round(x / _WIDTH, 4), round(y / _HEIGHT, 4)) for name, (x, y) in found.items()}
