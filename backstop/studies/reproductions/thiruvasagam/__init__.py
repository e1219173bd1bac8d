"""Thiruvasagam, Kotagi and Murthy: sub-chaining, incremental backups and packing.

`designs` checks the paper's tables cell by cell, `queues` its delays, and `packings` its use of servers.
"""

from __future__ import annotations

from collections.abc import Iterator

from backstop.studies.reproductions.results import Finding
from backstop.studies.reproductions.thiruvasagam import designs, packings, queues
from backstop.sweep import Sweep

CITATION = (
    "Thiruvasagam, Kotagi and Murthy: A Reliability-Aware, Delay Guaranteed, and Resource Efficient "
    "Placement of Service Function Chains in Softwarized 5G Networks"
)
ASSUMPTIONS = (
    "The figures' data points were not available, so plots hold our values and claims come from the text.",
    "VoIP's 0.999 is out of reach on one 0.999 server. Its rows aim at 0.9985, the least that rounds to "
    "0.999, which gives the paper's numbers of backups.",
    "Table VIII's REACH is the paper's model of it: whole backups, weakest function first, on one server.",
    "Figure 6(b) has no formula in the paper. Here sub-chain n, or copy n of each function, is on server n.",
    "Packing: sizes are whole numbers drawn evenly from 20 to 40, all chains rank the 400 servers alike, and "
    "servers prefer larger chains. Figure 9(b) takes its numbers of chains from Table VII.",
    "MDM follows this paper's account of it (Figure 4a), not the original by Pham and others.",
    "The paper's times are from another machine and another solver (Gurobi).",
)


def findings(sweep: Sweep, quick: bool) -> Iterator[Finding]:
    yield from designs.results()
    yield from queues.results(sweep, quick)
    yield from packings.results(sweep, quick)
