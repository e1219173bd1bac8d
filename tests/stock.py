"""Debian's unmodified `mn`, the controller and the agent, in one sandbox. See backstop/harness/stock.py."""

import math
import re
import time
from contextlib import contextmanager

from backstop.harness.stock import Stock


@contextmanager
def stock(folder):
    """A `Stock` that prints the ends of its programs' logs if the test fails."""
    with Stock(folder) as machine:
        try:
            yield machine
        except BaseException:
            for log in sorted(folder.glob("*.log")):
                print(f"---- {log.stem}\n{log.read_text(errors='replace')[-4000:]}")
            raise


def pings(machine, host, target, seconds=20):
    """Whether one of `host`'s pings is answered in time. `target` is a host's name or an address."""
    deadline = time.monotonic() + seconds
    while (left := deadline - time.monotonic()) > 0:  # ping gives up when ARP does, after 3 s
        if re.search(
            r" [1-9]\d* received", machine.mn(f"{host} ping -c1 -i0.2 -w{math.ceil(left)} {target}")
        ):
            return True
    return False


def wait_state(machine, chain, state="protected", seconds=60):
    """The controller's status, once it has settled with the chain in this state."""
    return machine.wait_status(
        lambda status: status["settled"] and status["chains"].get(chain, {}).get("state") == state,
        f"{chain} to be {state}",
        seconds,
    )
