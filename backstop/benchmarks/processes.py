"""The CPU that processes use."""

from __future__ import annotations

import os
import time
from collections.abc import Sequence
from pathlib import Path


def command_of(pid: int) -> str:
    return Path(f"/proc/{pid}/cmdline").read_text()


def core_shares(seconds: float, *groups: Sequence[int]) -> list[float]:
    """What each group of processes uses of one core from now on, in per cent."""

    def used(pids: Sequence[int]) -> float:
        fields = (Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split() for pid in pids)
        return sum(int(field[11]) + int(field[12]) for field in fields) / os.sysconf("SC_CLK_TCK")

    before = list(map(used, groups))
    time.sleep(seconds)
    return [
        round(100 * (used(pids) - start) / seconds, 1) for pids, start in zip(groups, before, strict=True)
    ]
