"""Runs a range of seeds, as root. The logs of a seed that differs are kept."""

import argparse
import shutil
import sys
import tempfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

from tests.controller.differential.compare import compare
from tests.controller.differential.generate import DEFAULT, FEATURES, Case

parser = argparse.ArgumentParser("python -m tests.controller.differential", description=__doc__)
parser.add_argument("first", type=int)
parser.add_argument("end", type=int, help="the seed after the last")
parser.add_argument("--jobs", type=int, default=1, help="how many seeds run at once")
parser.add_argument("--without", nargs="+", default=[], choices=FEATURES, metavar="FEATURE")
options = parser.parse_args()
features = DEFAULT.difference(options.without)


def run(seed):
    folder = tempfile.mkdtemp(prefix=f"differential-{seed}-")
    result, case = compare(seed, folder, features), Case(seed, features)
    lines = [f"seed {seed}: {len(result['differences'])} differences ({', '.join(sorted(case.features))})"]
    if result["differences"]:
        lines += [f"logs in {folder}", *(f"{name}: {chain}" for name, chain in case.chains.items())]
    else:
        shutil.rmtree(folder)
    print("\n  ".join(lines + result["differences"]), flush=True)
    return Counter(result["counts"]) + Counter(seeds=1, differing=bool(result["differences"]))


with ThreadPoolExecutor(options.jobs) as pool:
    totals = sum(pool.map(run, range(options.first, options.end)), Counter())
print(", ".join(f"{name}: {count}" for name, count in sorted(totals.items())))
sys.exit(bool(totals["differing"]))
