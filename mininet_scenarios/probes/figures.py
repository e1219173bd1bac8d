"""From one chain's probes to its figures. docs/measurement.md defines each."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from mininet_scenarios.probes.trace import Trace
from placement.model.scenario import Chain, Function

__all__ = ["bypasses", "figures"]

_BINS = 300
_MARGIN = 0.1  # seconds of timeline on each side of the outage
_LOSSY = 3  # separate losses in one direction before the failure, from which a chain counts as lossy anyway


def _ms(seconds: float | None) -> float | None:
    return None if seconds is None else round(1000 * seconds, 2)


def _longest(traces: Sequence[Trace]) -> float | None:
    return _ms(
        max((silence for trace in traces if (silence := trace.longest_silence) is not None), default=None)
    )


def figures(
    traces: Sequence[Trace], failed: float, quiet_until: float, steady: bool = False
) -> dict[str, Any]:
    """`failed` is the moment of the failure. Probes sent before `quiet_until` had arrived by then.

    The outage and the loss are sums over the same gaps: those since the failure, or all in a `steady` trial,
    which breaks nothing.
    """
    every = [trace.gaps() for trace in traces]
    gaps = [[gap for gap in one_way if steady or gap.end > failed] for one_way in every]
    lost = [sum(gap.lost for gap in one_way) for one_way in gaps]
    lossy = any(sum(gap.end <= failed for gap in one_way) >= _LOSSY for one_way in every)
    quiet = [trace.between(0, quiet_until) for trace in traces]
    outages = [
        sum(gap.end - gap.start for gap in one_way)
        if trace.flowing and before.delivered.any() and not lossy
        else None
        for trace, before, one_way in zip(traces, quiet, gaps, strict=True)
    ]
    delays = np.concatenate([trace.delays for trace in quiet])
    recovered = all(trace.flowing for trace in traces)
    last = (
        max([failed, *(gap.end for one_way in gaps for gap in one_way)]) if recovered else traces[0].sent[-1]
    )
    return {
        "recovered": recovered,
        "outage_ms": None if None in outages else _ms(sum(filter(None, outages)) / 2),
        "forward_outage_ms": _ms(outages[0]),
        "reverse_outage_ms": _ms(outages[1]),
        "interruptions": max(map(len, gaps)),
        "sent": sum(len(trace.sent) for trace in traces),
        "lost": sum(lost),
        "forward_lost": lost[0],
        "reverse_lost": lost[1],
        "lost_before": sum(trace.lost for trace in traces) - sum(lost),
        "duplicates": sum(trace.duplicates for trace in traces),
        "reordered": sum(trace.reordered for trace in traces),
        "longest_gap_ms": _longest(traces),
        "baseline_gap_ms": _longest(quiet),
        "sender_stall_ms": _ms(max(sum(gap.stall for gap in one_way) for one_way in gaps)),
        "delay_ms": _ms(float(np.median(delays))) if len(delays) else None,
        "rate_hz": round(1 / traces[0].interval, 1),
        "timeline": _timeline(traces, failed, float(last)),
    } | ({"reason": "it loses probes with nothing failed, so no outage can be told apart"} if lossy else {})


def _timeline(traces: Sequence[Trace], failed: float, last: float) -> dict[str, Any]:
    span = min(last + _MARGIN, traces[0].sent[-1]) - failed + _MARGIN
    width = math.ceil(1000 * max(2 * traces[0].interval, span / _BINS))
    edges = failed - _MARGIN + np.arange(int(1000 * span / width) + 1) * width / 1000
    received = np.diff(np.searchsorted(np.sort(np.concatenate([trace.times for trace in traces])), edges))
    return {"bin_ms": width, "start_ms": -round(1000 * _MARGIN), "received": received.tolist()}


def bypasses(
    chain: Chain,
    functions: Mapping[str, Function],
    traces: Sequence[Trace],
    visits: Mapping[tuple[str, int, int], Collection[tuple[float, str]]],
    uncertainty: float = 0.0,
) -> dict[str, int]:
    """Delivered probes that were not seen to leave each function in turn, and those of them allowed to.

    A tap is not in their way. If the chain has any, `untapped` counts the probes of which one got no copy.
    Times that differ by less than `uncertainty` may be in either order, since they are from several clocks.
    """
    taps = [name for name in chain.through if functions[name].tap]

    def crossed(wanted: Sequence[str], seen: Sequence[tuple[float, str]]) -> bool:
        rest, last = list(seen), -math.inf
        for name in wanted:
            visit = next((one for one in rest if one[1] == name and one[0] >= last - uncertainty), None)
            if not visit:
                return False
            rest.remove(visit)
            last = visit[0] if chain.ordered else last
        return True

    missed = allowed = untapped = 0
    for back, trace in enumerate(traces):
        wanted = [name for name in (chain.through[::-1] if back else chain.through) if name not in taps]
        needed = [name for name in wanted if not functions[name].fail_open]
        for number, arrived in zip(trace.numbers.tolist(), trace.times.tolist(), strict=True):
            stops = sorted(visits.get((chain.name, back, trace.first + number), ()))
            seen = [stop for stop in stops if stop[0] <= arrived + uncertainty]
            untapped += bool(taps) and not {function for _, function in stops}.issuperset(taps)
            if not crossed(wanted, seen):
                missed += 1
                allowed += crossed(needed, seen)
    return {"bypassed": missed, "bypassed_fail_open": allowed} | ({"untapped": untapped} if taps else {})
