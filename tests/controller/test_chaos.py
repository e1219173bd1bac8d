import json

import pytest

from backstop.harness.chaos.storm import Storm
from tests.controller.live import THREE_WAYS, deploy
from tests.support import backstop

pytestmark = pytest.mark.lab


def test_a_short_storm_finds_nothing_wrong(tmp_path):
    (tmp_path / "scenario.yaml").write_text(THREE_WAYS)
    done = backstop(
        "chaos", tmp_path / "scenario.yaml", "--seed", 3, "--faults", 24, "--bfd", 100, "--no-gray", "--json"
    )
    result = json.loads(done.stdout)
    assert (result["violations"], result["faults"], done.returncode) == ([], 24, 0)
    assert {"controller", "flap", "repair", "change"} <= result["actions"].keys()
    assert result["probes_delivered"] > 1000
    assert [result["after"][size] for size in ("rules", "instances")] == [result["before"]["rules"], 4]


def test_a_storm_notices_a_false_report_a_chain_left_down_and_a_stray_rule(tmp_path, monkeypatch):
    monkeypatch.setattr("backstop.harness.chaos.storm._LOOKS", 1)
    monkeypatch.setattr("backstop.harness.chaos.storm._LOOK", 0)
    with deploy(tmp_path) as deployment:
        deployment.lab.switches["east"].ofctl("add-flow", "table=1,priority=65535,actions=drop")
        found = "\n".join(Storm(deployment, 0, print).run(0)["violations"])
    for text in ("reported protected but is not flowing", "has not recovered", "east should not have"):
        assert text in found
