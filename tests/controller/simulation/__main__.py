"""Run series of histories: `python -m tests.controller.simulation FIRST [COUNT] [-v]`."""

import argparse
import gc
import os
import sys
import time
import traceback
from multiprocessing import get_context

if os.environ.get("PYTHONHASHSEED") != "0":  # the order of sets must be the same in a replay
    os.execve(sys.executable, sys.orig_argv, {**os.environ, "PYTHONHASHSEED": "0"})
os.environ["OPENBLAS_NUM_THREADS"] = "1"

from controller.loop import deciding
from tests.controller.simulation.histories import IN_A_SERIES, Series

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("first", type=int, help="the first seed")
parser.add_argument(
    "count", type=int, nargs="?", default=1, help=f"of seeds, each with {IN_A_SERIES} histories"
)
parser.add_argument("-v", "--verbose", action="store_true", help="print the steps and the events")
options = parser.parse_args()


def passes(seed):
    series, problem = Series(seed), None
    try:
        series.run()
    except Exception as error:
        problem = str(error) if isinstance(error, AssertionError) else traceback.format_exc(-3)
        print(f"seed {seed}, at {series.world.clock.now - series.steps[0][0]:.3f} s: {problem}", flush=True)
    if options.verbose:
        print(series.story(), flush=True)
    return problem is None


started = time.monotonic()
deciding.warm_up(None)  # so that the processes share the planner's modules
gc.freeze()
gc.set_threshold(100_000)
with get_context("fork").Pool(min(options.count, len(os.sched_getaffinity(0)))) as pool:
    failures = pool.map(passes, range(options.first, options.first + options.count), 1).count(False)
histories = options.count * IN_A_SERIES
print(
    f"{failures} of {options.count} seeds failed; {histories} histories in {time.monotonic() - started:.1f} s"
)
sys.exit(bool(failures))
