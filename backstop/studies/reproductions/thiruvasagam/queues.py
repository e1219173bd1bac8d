"""Figures 6 and 7: what splitting does to reliability, CPU and delay, with the delay also simulated."""

from __future__ import annotations

import heapq
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from backstop.studies.reproductions.results import Claim, Finding, Plot
from backstop.studies.reproductions.thiruvasagam.designs import ARRIVAL_RATE, QUEUES, SERVER, STAGES
from backstop.sweep import Sweep
from placement.strategies.subchain.design import Design, splits

Series = Mapping[str, Sequence[tuple[float, float]]]

_AGREEMENT = 0.05


def simulated_delay(case: tuple[Design, int]) -> float:
    """Mean milliseconds through the queues in tandem, for this many Poisson arrivals. Uses no formula."""
    design, packets = case
    random = np.random.default_rng(0)
    # Under M/M/1 the lanes are alike and apart, so one of them with its share of the load will do.
    servers, share = (1, 1 / design.split) if design.queue == "mm1" else (design.split, 1.0)
    times = arrivals = np.cumsum(random.exponential(1 / (share * (design.arrival_rate or 0)), packets))
    for function in design.stages:
        free, done = [0.0] * servers, []
        work = random.exponential(design.split / (function.service_rate or 0), packets)
        for arrived, seconds in zip(np.sort(times).tolist(), work.tolist(), strict=True):
            done.append(max(arrived, free[0]) + seconds)
            heapq.heapreplace(free, done[-1])
        times = np.array(done)
    return float(1000 * (times.mean() - arrivals.mean()))


def _spread(design: Design) -> float:
    """Reliability with a server for each sub-chain, summed over how many of those servers are up."""
    count = design.split
    return sum(
        math.comb(count, up)
        * SERVER**up
        * (1 - SERVER) ** (count - up)
        * replace(design, split=up).availability
        for up in range(1, count + 1)
    )


def results(sweep: Sweep, quick: bool) -> Iterator[Finding]:
    designs = {name: splits(STAGES, queue, ARRIVAL_RATE) for name, queue in QUEUES.items()}

    def series(value: Callable[[Design], float], suffix: str = "") -> Series:
        return {
            name + suffix: [(design.split, value(design)) for design in designs[name]] for name in designs
        }

    every = [design for group in designs.values() for design in group]
    cases = [(design, 50_000 if quick else 300_000) for design in every]
    simulated = dict(
        zip((id(design) for design in every), sweep.map(simulated_delay, cases, "queues"), strict=True)
    )
    unsplit = every[0]
    counts = [design.split for design in designs["M/M/1"]]
    plots = {
        "6a": ("reliability", "on one server", series(lambda design: design.availability * SERVER)),
        "6b": ("reliability", "on a server each", series(_spread)),
        "6c": (
            "vCPUs",
            "against whole backups (also Figure 7a)",
            {**series(lambda design: design.cpu), "whole backups": [(n, n * unsplit.cpu) for n in counts]},
        ),
        "6d": (
            "mean delay (ms)",
            "by formula and simulated (also Figure 7b)",
            {
                **series(lambda design: design.delay),
                **series(lambda design: simulated[id(design)], ", simulated"),
                "whole backups": [(n, unsplit.delay) for n in counts],
            },
        ),
    }
    for number, (what, how, lines) in plots.items():
        yield Plot(f"figure-{number}", f"Figure {number}: {what}, {how}", "sub-chains", what, lines)

    pairs = list(zip(designs["M/M/1"], designs["M/M/m"], strict=True))[1:]
    better = sum(many.availability > one.availability and many.delay < one.delay for one, many in pairs)
    yield Claim.judged(
        "M/M/m is both more reliable and quicker than M/M/1",
        "always",
        f"at {better} of {len(pairs)} numbers of sub-chains",
        better == len(pairs),
        "not at every number of sub-chains",
    )
    error = max(abs(simulated[id(design)] / design.delay - 1) for design in every)
    yield Claim.judged(
        "Simulated delay agrees with equations 12 and 14",
        "agrees",
        f"within {error:.1%}",
        error <= _AGREEMENT,
        f"a simulated mean is more than {_AGREEMENT:.0%} from its formula",
    )
    gain = max(abs(_spread(design) - design.availability * SERVER) for design in every)
    last = every[-1]
    yield Claim.judged(
        "A server for each sub-chain changes reliability little",
        "a very small difference",
        f"at most {gain:.4f}, though at {last.split} copies under M/M/m it is the difference between "
        f"{last.availability * SERVER:.8f} and {_spread(last):.8f}",
        gain < 0.01,
        "the difference is 0.01 or more",
    )
