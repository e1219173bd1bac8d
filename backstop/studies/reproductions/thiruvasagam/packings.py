"""Figures 4 and 9 and Table IX: servers used, and time taken, by the ILP, MMA and MDM."""

from __future__ import annotations

import random
import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from backstop.studies.reproductions.results import Cell, Claim, Finding, Plot, Table
from backstop.studies.reproductions.runner import Runs
from backstop.sweep import Sweep
from placement.solvers.budget import Budget
from placement.strategies.subchain.ilp import pack
from placement.strategies.subchain.matching import match
from placement.strategies.subchain.packing import Packing

SERVERS, SERVER_CPU = 400, 56
_TABLE_9 = {
    "ILP": (0.739, 19.799, 75.498, 189.762, 735.321, 2143.962),
    "MMA": (0.024, 0.049, 0.109, 0.17, 0.28, 0.394),
    "MDM": (0.03, 0.046, 0.091, 0.151, 0.242, 0.334),
}
_FEW, _MANY = (10, 20, 30, 40, 50, 60), (100, 200, 300, 400, 500)
_DRAWS = 20
_NEAR = 0.05  # what we take "near-optimal" to mean


class _Case(NamedTuple):
    method: str
    chains: int
    seed: int


class _Outcome(NamedTuple):
    """The figures of one packing."""

    servers: int
    seconds: float
    refused: int
    proved: bool


def random_sizes(count: int, seed: int) -> list[int]:
    draw = random.Random(seed)
    return [draw.randint(20, 40) for _ in range(count)]


def identical_servers(sizes: Sequence[float], servers: int, cpu: float) -> Packing:
    capacity = {f"n{number + 1}": {"cpu": cpu} for number in range(servers)}
    demand = {f"s{n + 1}": {server: {"cpu": size} for server in capacity} for n, size in enumerate(sizes)}
    return Packing(capacity, demand)


def _run(case: _Case) -> _Outcome:
    method, count, seed = case
    packing = identical_servers(random_sizes(count, seed), SERVERS, SERVER_CPU)
    started = time.perf_counter()
    found, bound = (
        pack(packing, Budget.of(60)) if method == "ILP" else (match(packing, modified=method == "MMA"), 0)
    )
    seconds = time.perf_counter() - started
    return _Outcome(len(set(found.values())), seconds, count - len(found), packing.cost(found) == bound)


def results(sweep: Sweep, quick: bool) -> Iterator[Finding]:
    example = identical_servers((15, 10, 5, 20, 30), 3, 48)
    used = [len(set(match(example, modified=modified).values())) for modified in (False, True)]
    yield Claim.judged(
        "Figure 4: five chains on servers of 48 vCPUs",
        "3 servers by MDM, 2 by MMA",
        "{} by MDM, {} by MMA".format(*used),
        used == [3, 2],
        "the matching ends otherwise",
    )
    cases = [
        _Case(method, count, seed)
        for count in _FEW + _MANY
        for seed in range(_DRAWS if count in _FEW else 1 if quick else _DRAWS // 4)
        for method in _TABLE_9
    ]
    every = Runs.of(sweep, _run, cases, "packings")
    runs = every.by("method", "chains")
    servers, seconds, refused = (
        {key: some.mean(figure) for key, some in runs.items()} for figure in ("servers", "seconds", "refused")
    )
    # A method that ran out of servers has not placed the same chains, so its count does not compare.
    comparable = [count for count in _FEW + _MANY if not any(refused[method, count] for method in _TABLE_9)]
    saving = {count: 100 * (1 - servers["MMA", count] / servers["MDM", count]) for count in comparable}

    rows: list[dict[str, Cell]] = [
        {
            "chains": count,
            **{method: round(servers[method, count], 2) for method in _TABLE_9},
            "MMA below MDM (%)": round(saving[count], 1) if count in saving else None,
            "refused by MDM": round(refused["MDM", count], 2),
        }
        for count in _FEW + _MANY
    ]
    yield Table("figure-9", f"Figure 9: mean servers in use, of {SERVERS}", rows)
    for name, counts in ("figure-9a", _FEW), ("figure-9b", _MANY):
        series = {method: [(count, servers[method, count]) for count in counts] for method in _TABLE_9}
        yield Plot(name, f"Figure {name[-2:]}: servers in use", "chains", "servers", series)
    rows = [{"chains": count} for count in _FEW]
    for method, published in _TABLE_9.items():
        for row, count, printed in zip(rows, _FEW, published, strict=True):
            row |= {f"{method}, published": printed, f"{method}, ours": round(seconds[method, count], 4)}
    yield Table("table-9", "Table IX: mean seconds to pack", rows)

    proved = all(every.where(method="ILP").values("proved"))
    excess = max(servers["MMA", count] / servers["ILP", count] - 1 for count in _FEW)
    yield Claim.judged(
        "MMA is near the optimum",
        "near-optimal",
        f"at most {excess:.1%} more servers than the ILP, for 10 to 60 chains",
        excess <= _NEAR if proved else None,
        f"it is more than {_NEAR:.0%} above" if proved else "not every ILP was proved optimal",
    )
    low, high = min(saving.values()), max(saving.values())
    draws = [
        [
            100 * (1 - mma.servers / mdm.servers)
            for mma, mdm in zip(runs["MMA", count], runs["MDM", count], strict=True)
        ]
        for count in comparable
    ]
    yield Claim.over_range(
        "How many fewer servers MMA uses than MDM",
        "8 % to 24 % fewer",
        f"{low:.1f} % to {high:.1f} % fewer"
        f" ({min(map(min, draws)):.1f} % to {max(map(max, draws)):.1f} % in single draws)",
        round(low) >= 8 and round(high) <= 24,
        possible=all(max(savings) >= 8 and min(savings) <= 24 for savings in draws),
        left_open="the draw of the chains' sizes",
        why="at some number of chains the saving is outside that range",
    )
    gaps = [servers["MDM", count] - servers["MMA", count] for count in comparable if count in _MANY]
    yield Claim.judged(
        "MMA's lead over MDM grows with the number of chains",
        "grows",
        ", ".join(f"{gap:.1f}" for gap in gaps) + " servers, from 100 chains up",
        gaps == sorted(gaps),
        "it does not grow at every step",
    )
    yield Claim(
        "MMA takes longer than MDM",
        "1.18 times as long for 60 chains",
        f"{seconds['MMA', 60] / seconds['MDM', 60]:.2f} times as long",
        "cannot be determined",
        "a difference this small says more about the program and the machine than about the methods",
    )
    yield Claim.judged(
        "The ILP is too slow to use at 60 chains",
        "2,144 s",
        f"{seconds['ILP', 60]:.2f} s, and {seconds['ILP', _MANY[-1]]:.2f} s for {_MANY[-1]} chains",
        seconds["ILP", 60] > 30 or None,
        "run times belong to a formulation, and ours reaches the same optimum by another",
    )
