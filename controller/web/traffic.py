"""The last minute of the lab's probe traffic. The lab sends probes only while somebody is asking."""

from __future__ import annotations

import time
from typing import Any

from controller.web.cache import CHAIN
from controller.web.polling import Peer, Polled
from placement.model.scenario import Chain

__all__ = ["Traffic"]

_MAX_CHAINS = 8
_KEPT_SECONDS = 60.0
_PATIENCE = 20.0  # seconds; a busy lab is slow over every answer, and giving up would leave us with none
_FINAL_SECONDS = 0.5  # a younger gap may still grow, when the other direction reports
_OVERLAP_SECONDS = 3.0  # the lab reports a bin only once its packets have had time to arrive


class Traffic:
    """Chooses the chains to probe, and keeps what the lab reports of them for all clients."""

    def __init__(self, lab: Peer) -> None:
        self._lab = lab
        self._poll = Polled(self._fetch)
        self._asked = time.time()
        self._favourites: list[str] = []
        self._chains: list[Chain] = []
        self._bins: dict[str, dict[float, list[float]]] = {}
        self._gaps: dict[str, list[dict[str, float]]] = {}

    async def since(self, after: float, chains: dict[str, Chain], favourite: str | None) -> dict[str, Any]:
        """Probe the chains most lately asked for by name, and then the first of the others."""
        recent = dict.fromkeys([favourite, *self._favourites])
        self._favourites = [name for name in recent if name in chains][:_MAX_CHAINS]
        chosen = list(dict.fromkeys([*self._favourites, *chains]))[:_MAX_CHAINS]
        self._chains = [chain for name, chain in chains.items() if name in chosen]
        interval = await self._poll.get()
        traces = {
            name: {
                "bins": [counts for start, counts in bins.items() if start > after],
                "gaps": [gap for gap in self._gaps[name] if _end(gap) > after],
            }
            for name, bins in self._bins.items()
        }
        # The time of the lab's report, not of this answer: a client asks next for what came after it.
        return {"now": self._asked, "interval_ms": interval, "chains": traces}

    async def _fetch(self) -> float:
        now = time.time()
        chains = [CHAIN.dump_python(chain, mode="json") for chain in self._chains]
        answer = await self._lab.read(
            "traffic", _PATIENCE, after=self._asked - _OVERLAP_SECONDS, chains=chains
        )
        self._asked, oldest = now, now - _KEPT_SECONDS
        bins, gaps = {}, {}
        for name, trace in answer["chains"].items():
            every_bin = [*self._bins.get(name, {}).values(), *trace["bins"]]
            bins[name] = {counts[0]: counts for counts in every_bin if counts[0] > oldest}
            kept = gaps[name] = [gap for gap in self._gaps.get(name, ()) if _end(gap) > oldest]
            for gap in trace["gaps"]:
                if _end(gap) < now - _FINAL_SECONDS and (not kept or gap["start"] >= _end(kept[-1]) - 1e-4):
                    kept.append(gap)
        self._bins, self._gaps = bins, gaps
        return answer["interval_ms"]


def _end(gap: dict[str, float]) -> float:
    return gap["start"] + gap["ms"] / 1000
