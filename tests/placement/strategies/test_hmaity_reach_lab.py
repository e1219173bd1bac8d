"""The plans of Hmaity's schemes and of REACH on real switches, with real packets."""

import pytest

from backstop.harness.deployment import Deployment
from backstop.harness.trials import passed, run_trial
from controller.verifier.proof import compile_plan, verify
from placement.scenario_file import load_scenario
from placement.solve import solve

pytestmark = pytest.mark.lab

# REACH fills all three servers, so only the replicas that it planned can save its chain.
SCENARIO = """
topology:
  node_defaults: {availability: 0.9}
  nodes: {west: {}, a: {cpu: 2}, b: {cpu: 2}, c: {cpu: 2}, east: {}}
  links:
    - {between: [west, a]}
    - {between: [a, east]}
    - {between: [west, b], delay: 2}
    - {between: [b, east], delay: 2}
    - {between: [west, c], delay: 3}
    - {between: [c, east], delay: 3}
functions:
  fw: {kind: firewall}
  tm: {kind: monitor}
chains:
  web: {from: west, to: east, through: [fw, tm], availability: 0.995}
placement: {strategy: STRATEGY}
"""


def deploy(folder, strategy):
    file = folder / "scenario.yaml"
    file.write_text(SCENARIO.replace("STRATEGY", strategy))
    scenario = load_scenario(file)
    assert verify(*compile_plan(scenario, solve(scenario))).violations == []
    # Each failure here drops a carrier, so BFD would only delay the start.
    return Deployment(file, "controller", bfd_ms=0)


@pytest.mark.parametrize(
    ("strategy", "failure"),
    [
        ("end-to-end", "server:a"),
        ("virtual-link", "link:west,a"),
        ("virtual-node", "server:a"),
    ],
)
def test_a_scheme_carries_traffic_through_its_kind_of_failure(tmp_path, strategy, failure):
    with deploy(tmp_path, strategy) as deployment:
        web = run_trial(deployment, failure, seconds=0.3)["chains"]["web"]
        assert passed(web) and web["sent"] > web["lost"]
        assert web["touched"]


def test_a_reach_chain_survives_two_replicas_deaths_in_turn(tmp_path):
    def firewall(status):
        return status["chains"]["web"]["instances"][0]

    with deploy(tmp_path, "reach-ilp") as deployment:
        replicas, used = deployment.plan().chains["web"].stages[0], [firewall(deployment.status())]
        for _ in range(2):
            web = run_trial(deployment, f"instance:{used[-1]}", seconds=0.3)["chains"]["web"]
            assert passed(web) and web["touched"]
            moved = deployment.wait_until(lambda now: now["settled"] and firewall(now) not in used, "moved")
            used.append(firewall(moved))
        assert sorted(used) == sorted(replicas)
