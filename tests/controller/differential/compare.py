"""One seed, run in namespaces of its own so that nothing outlives it."""

import asyncio
import json
import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

from tests.controller.differential import claims
from tests.controller.differential.generate import DEFAULT, Case
from tests.controller.differential.machines import Machines, inside, ip, run
from tests.controller.differential.switches import Backstop, LearningSwitches, Refused
from tests.controller.differential.traffic import Traffic

_ALONE = ("unshare", "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc")


def compare(seed, folder, features=DEFAULT):
    """The `differences`, as lines, and the `counts` of what was compared. The logs are left in `folder`."""
    environment = {"HOME": folder, "TMPDIR": "/run", "PATH": os.environ["PATH"], "PYTHONUNBUFFERED": "1"}
    done = subprocess.run(
        [*_ALONE, sys.executable, "-m", __spec__.name, str(seed), *features],
        env=environment | {"PYTHONPATH": Path(__file__).parents[3]},
        capture_output=True,
        text=True,
        timeout=600,
    )
    if done.returncode:
        return {"differences": [f"the test itself failed: {done.stderr}"], "counts": {}}
    return json.loads(done.stdout)


async def _with_learning_switches(case):
    """What is seen of each flow, before the failure and after it."""
    machines = Machines(case, "plain-")
    switches, traffic = LearningSwitches(machines), Traffic(machines)
    before = await traffic.explore()
    machines.cut()
    switches.span(without=case.cut)
    return before, await traffic.explore()


async def _under_backstop(case, before, after, differences, counts):
    machines = Machines(case)
    traffic, phases = Traffic(machines), []

    async def check(phase, expected):
        wanted = [flow for flow, seen in expected.items() if "reply" in seen]
        phases.append((phase, expected, await traffic.exchange(wanted)))
        counts.update({"flows delivered": len(wanted), "flows stopped": len(expected) - len(wanted)})

    def with_chains(plain):
        return {flow: claims.expected(case, flow, seen) for flow, seen in plain.items()}

    backstop = Backstop(machines, Path.home(), case.chains if case.starts_with_chains else {})
    try:
        if not case.starts_with_chains:
            await check("with no chain", before)
            backstop.add(case.chains)
        await check("with the chains", with_chains(before))
        if any("given up" in seen for seen in phases[-1][2].values()):
            return  # the failure would only repeat this difference
        machines.cut()
        await check(f"with {'-'.join(case.cut)} cut", with_chains(after))
    finally:
        differences += [
            f"{phase}: {flow}: expected {expected[flow] or 'nothing'}, saw {seen[flow] or 'nothing'}"
            for phase, expected, seen in phases
            for flow in case.flows
            if seen[flow] != expected[flow]
        ]
        if differences or sys.exc_info()[0]:
            backstop.describe()


async def _run(case):
    run("mount", "-t", "tmpfs", "none", "/run")
    ip("netns add switches", "link set lo up")
    with inside("switches"):
        before, after = await _with_learning_switches(case)
    differences, counts = [], Counter(case.features)
    counts.update(chains=len(case.chains), flows=len(case.flows))
    counts["flows claimed"] = sum(claims.owner(case, flow) is not None for flow in case.flows)
    if not any(before.values()):
        differences.append("the learning switches delivered nothing, so there is nothing to compare")
    try:
        await _under_backstop(case, before, after, differences, counts)
    except Refused as error:
        differences.append(str(error))
    return {"differences": differences, "counts": counts}


if __name__ == "__main__":
    assert os.getpid() == 1, "this changes mounts and priorities, so start it only through `compare`"
    print(json.dumps(asyncio.run(_run(Case(int(sys.argv[1]), sys.argv[2:])))))
