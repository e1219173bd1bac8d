"""The program that sends every probe. It imports nothing of ours, so it starts at once and stays small.

It reads its order as a line of JSON, notes the time of each tick in a file, and ends with its input. Any
further input asks it to slow down for a while.
"""

from __future__ import annotations

import gc
import json
import os
import select
import struct
import sys
import time
from contextlib import suppress

_SLOWER, SLOW_FOR = 10, 5.0  # times the interval; seconds


def main() -> None:
    order = json.loads(sys.stdin.readline())
    streams = [(port, bytes.fromhex(head), every, phase) for port, head, every, phase in order["streams"]]
    gc.disable()
    with suppress(PermissionError):
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
    due = slow_until = time.monotonic()
    for tick in range(round(order["seconds"] / order["interval"])):
        os.write(order["log"], struct.pack("d", time.time()))
        for port, head, every, phase in streams:
            number, turn = divmod(tick, every)
            if turn == phase:
                with suppress(OSError):  # a probe that cannot be sent counts as lost
                    os.write(port, head + struct.pack("!II", number, number ^ 0xFFFFFFFF))
        now = time.monotonic()
        interval = order["interval"] * (_SLOWER if now < slow_until else 1)
        due = max(due + interval, now + interval / 4)  # a stall is not followed by a burst
        while select.select([sys.stdin], [], [], max(0, due - time.monotonic()))[0]:
            if not os.read(sys.stdin.fileno(), 4096):
                return
            slow_until = now + SLOW_FOR


if __name__ == "__main__":
    main()
