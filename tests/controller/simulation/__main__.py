"""Run histories: `python -m tests.controller.simulation FIRST [COUNT] [-v]`."""

import argparse
import os
import sys
import time
import traceback

if os.environ.get("PYTHONHASHSEED") != "0":  # the order of sets must be the same in a replay
    os.execve(sys.executable, sys.orig_argv, {**os.environ, "PYTHONHASHSEED": "0"})

from tests.controller.simulation.histories import History

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("first", type=int, help="the first seed")
parser.add_argument("count", type=int, nargs="?", default=1)
parser.add_argument("-v", "--verbose", action="store_true", help="print each history's steps and events")
options = parser.parse_args()

failures, started = 0, time.process_time()
for seed in range(options.first, options.first + options.count):
    history = History(seed)
    try:
        history.run()
    except Exception as error:
        failures += 1
        problem = str(error) if isinstance(error, AssertionError) else traceback.format_exc(-3)
        elapsed = history.world.clock.now - history.steps[0][0]
        print(f"seed {seed}, at {elapsed:.3f} s: {problem}", flush=True)
    if options.verbose:
        print(history.story())
print(f"{failures} of {options.count} histories failed, in {time.process_time() - started:.1f} s of CPU")
sys.exit(bool(failures))
