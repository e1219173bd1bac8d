import json

import pytest

from backstop.harness.chaos.storm import Storm
from tests.controller.live import THREE_WAYS, deploy
from tests.support import backstop
from vnf_agent.drops import EVERYTHING

pytestmark = pytest.mark.lab


def test_a_short_storm_finds_nothing_wrong(tmp_path):
    (tmp_path / "scenario.yaml").write_text(THREE_WAYS)
    done = backstop("chaos", tmp_path / "scenario.yaml", "--seed", 35, "--faults", 24, "--bfd", 100, "--json")
    result = json.loads(done.stdout)
    assert (result["violations"], result["faults"], done.returncode) == ([], 24, 0)
    assert {"controller", "flap", "repair", "change", "loss", "blackhole", "freeze", "rules"} <= result[
        "actions"
    ].keys()
    assert result["probes_delivered"] > 1000
    assert [result["after"][size] for size in ("rules", "instances")] == [result["before"]["rules"], 4]


def test_a_storm_notices_a_false_report_and_a_chain_left_down(tmp_path, monkeypatch):
    monkeypatch.setattr("backstop.harness.chaos.storm._ATTEMPTS", 1)
    monkeypatch.setattr("backstop.harness.chaos.storm._SECONDS_EACH", 1)  # these reports never come true
    with deploy(tmp_path) as deployment:
        status, east = deployment.settle(), deployment.lab.host("east")

        def violations(state):
            report = {**status, "chains": {"web": {**status["chains"]["web"], "state": state}}}
            monkeypatch.setattr(deployment, "status", lambda: report)
            return "\n".join(Storm(deployment, 0, print).run(0)["violations"])

        assert "reported unknown but is" in violations("unknown")
        deployment.lab.fabric.drops.set(east.namespace, east.interface, "test", EVERYTHING)
        found = violations("protected")
    assert "reported protected but is not flowing" in found and "has not recovered" in found
