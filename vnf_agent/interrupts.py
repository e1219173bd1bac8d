"""Making Ctrl-C arrive, and keeping it away from the moments at which it would do harm."""

from __future__ import annotations

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

__all__ = ["uninterrupted", "wake_on_signals"]

_NUDGE = signal.SIGURG  # it means nothing else to us, and is ignored by default


def wake_on_signals() -> None:
    """From now on, let a signal end the main thread's wait even if another thread has received it.

    Python runs handlers only in the main thread, and does not wake it for them. A thread that has just
    started a process unblocks its signals, and so takes any that the main thread has not yet woken for.
    """
    received, wakeup = os.pipe()
    os.set_blocking(wakeup, False)
    signal.signal(_NUDGE, lambda *_: None)
    signal.set_wakeup_fd(wakeup)

    def nudge(main: int) -> None:
        while True:
            if os.read(received, 1)[0] != _NUDGE:
                signal.pthread_kill(main, _NUDGE)

    threading.Thread(target=nudge, args=(threading.get_ident(),), name="signals", daemon=True).start()


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C until the block has ended."""
    if threading.current_thread() is not threading.main_thread():  # no other thread is ever interrupted
        yield
        return
    pressed: list[int] = []
    handler = signal.signal(signal.SIGINT, lambda number, _: pressed.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)
        if pressed:
            signal.raise_signal(signal.SIGINT)
