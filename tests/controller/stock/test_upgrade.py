"""A running network is taken over from each released controller, which comes from git's history."""

import io
import re
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

from backstop.harness.sandbox import Program
from tests.machine import absent
from tests.stock import stock, wait_state

pytestmark = pytest.mark.lab

SCENARIOS = Path("mininet_scenarios/scenarios")
BFD = "bfd:enable=true bfd:min_tx=200 bfd:min_rx=200 bfd:bfd_remote_dst_mac=00:23:20:00:00:01"


@pytest.mark.parametrize("release", ["676a7ae", "ca1cf4b"])
def test_an_upgrade_replaces_the_rules_and_loses_no_packet(tmp_path, release):
    archive = subprocess.run(["git", "archive", release], capture_output=True, check=False)
    if archive.returncode:
        absent(f"this checkout lacks commit {release}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extraction_filter = getattr(tarfile, "data_filter", None)
        files.extractall(tmp_path / "released")
    for name in ("own_network.py", "own_network.yaml"):
        shutil.copy(tmp_path / "released" / SCENARIOS / name, tmp_path)
    settings = {"BACKSTOP_SCENARIO": "own_network.yaml", "BACKSTOP_HTTP": "off"}
    with stock(tmp_path) as machine:
        machine.mn.start("--custom", "own_network.py", "--topo", "own")
        for interface in set(re.findall(r"s\d-eth(?:[23]|1[01])\b", machine.mn("intfs"))):
            machine.run("ovs-vsctl", "set", "Interface", interface, *BFD.split())
        machine.until(lambda: "Forwarding: false" not in machine.run("ovs-appctl", "bfd/show").stdout, "BFD")
        released = Program(
            machine, "released", sys.executable, "-P", "-m", "controller.launcher", "controller.app"
        )
        released.start(env={**settings, "PYTHONPATH": str(tmp_path / "released")})
        old = wait_state(machine, "office")
        assert (old["recovery"], "cause" in old["chains"]["office"]) == ("in-switch", False)
        machine.mn("h1 ping -q -i0.01 -w100 10.0.0.3 > pings.txt &")
        released.kill()
        machine.controller.start(env=settings)
        new = wait_state(machine, "office")
        machine.mn("h1 kill -INT %1; wait")
        assert "resuming from the stored state" in machine.controller.log()
        assert (new["chains"]["office"]["path"], new["errors"]) == (old["chains"]["office"]["path"], 0)
        assert machine.ask_controller("audit")["differences"] == []
        sent, received = map(
            int,
            re.search(r"(\d+) packets transmitted, (\d+) rec", (tmp_path / "pings.txt").read_text()).groups(),
        )
        assert sent > 50 and sent - received <= 1  # the last may be on its way
