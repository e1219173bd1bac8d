"""Shared standbys and disasters on real switches, with real packets."""

import json
from importlib.resources import files

import pytest
import yaml

from backstop.harness.deployment import Deployment
from backstop.harness.trials import passed, run_trial
from tests.support import backstop

SCENARIOS = files("mininet_scenarios") / "scenarios"
SLOW_BFD = 500  # ms, for no false alarms on a busy machine


def scenario_file(folder, name, nodes=(), **placement):
    scenario = yaml.safe_load((SCENARIOS / f"{name}.yaml").read_text())
    scenario["topology"]["nodes"].update(nodes)
    scenario["placement"] = placement
    (folder / "scenario.yaml").write_text(yaml.safe_dump(scenario))
    return folder / "scenario.yaml"


def delivered(trial):
    return {name for name, chain in trial["chains"].items() if passed(chain)}


@pytest.mark.parametrize("name", ["shared", "disaster"])
def test_the_examples_verify(name):
    done = backstop("verify", SCENARIOS / f"{name}.yaml", "--json")
    assert (done.returncode, json.loads(done.stdout)["violations"]) == (0, [])


@pytest.mark.lab
def test_two_chains_share_a_standby_and_the_loser_is_protected_again(tmp_path):
    roomy = {name: {"cpu": 3} for name in "abcd"}  # a dead instance keeps its CPU until it is repaired
    with Deployment(
        scenario_file(tmp_path, "shared", roomy, strategy="shared-milp"), bfd_ms=SLOW_BFD
    ) as deployment:
        plan = deployment.plan()
        ((gold, standby),), ((bronze, same),) = (plan.chains[name].stages for name in ("gold", "bronze"))
        assert standby == same and len(plan.instances) == 3

        # With the controller frozen nothing new can start, so it is the one standby that carries the chain.
        assert delivered(deployment.trial("vnf:bronze,1", stop_controller=True)) == {"gold", "bronze"}
        deployment.settle()
        assert deployment.plan().instances == plan.instances

        last = deployment.events()[-1]["id"]
        trial = run_trial(deployment, f"instance:{gold}+instance:{bronze}")
        assert delivered(trial) == {"gold", "bronze"}
        status = deployment.wait_until(lambda now: len(now["down"]) == 2 and now["settled"], "settled")
        serving = {name: chain["instances"] for name, chain in status["chains"].items()}
        (loser,) = [name for name in serving if serving[name] != [standby]]
        assert serving[loser][0] not in plan.instances
        told = [
            event for event in deployment.events(last) if event["kind"] == "state" and event["chain"] == loser
        ]
        assert any(event["state"] in ("degraded", "down") for event in told)
        assert [chain["state"] for chain in status["chains"].values()] == ["protected"] * 2
        # Protected again in fact: it outlives its new instance too, with no help from the controller.
        assert loser in delivered(run_trial(deployment, f"vnf:{loser},1", stop_controller=True))


@pytest.mark.lab
@pytest.mark.parametrize(("strategy", "risk"), [("risk-ilp", True), ("risk-greedy", False)])
def test_a_region_goes_down_and_only_the_risk_aware_plan_survives(tmp_path, strategy, risk):
    path = scenario_file(tmp_path, "disaster", strategy=strategy, risk=risk)
    with Deployment(path, bfd_ms=SLOW_BFD) as deployment:
        trial = run_trial(deployment, "region:coast", stop_controller=True)
        assert delivered(trial) == ({"web"} if risk else set())
        deployment.controller.thaw()
        deployment.wait_until(lambda now: "switch:port" in now["down"], "told of the region's switch")
