"""Sub-chains on real switches, with real TCP connections."""

from importlib.resources import files

import pytest
import yaml

from backstop.harness.deployment import Deployment
from mininet_scenarios.connections import Connections
from tests.controller.live import copies_by_flow

pytestmark = pytest.mark.lab

COUNT = 80  # the chance that one of three copies gets none of these is below 1e-13


def connections(lab):
    ends = tuple(host.namespace for host in lab.ends(lab.scenario.chains["video"]))
    return Connections(lab.scenario, {"video": ends}, COUNT, wait=30)


def assert_load_is_shared(lab, monitors):
    """New connections spread over all these copies, and each stays on one of them in both directions."""
    before = copies_by_flow(lab, monitors, "tcp")
    with connections(lab) as tcp:
        result = tcp.finish(30)["video"]
    assert (result["connections"], result["connections_broken"]) == (COUNT, 0)
    seen = [names for ports, names in copies_by_flow(lab, monitors, "tcp").items() if ports not in before]
    assert len(seen) == COUNT
    assert set(map(tuple, seen)) == {(name, name) for name in monitors}


def test_copies_share_the_load_and_go_on_when_one_dies(tmp_path):
    scenario = yaml.safe_load((files("mininet_scenarios") / "scenarios" / "subchain.yaml").read_text())
    scenario["functions"]["nat"] = {**scenario["functions"]["firewall"], "kind": "nat"}
    scenario["chains"]["video"] |= {"through": ["firewall", "nat", "monitor"], "max_delay": 80}
    scenario["topology"]["nodes"]["edge"]["cpu"] = 18
    (tmp_path / "s.yaml").write_text(yaml.safe_dump(scenario))
    with Deployment(tmp_path / "s.yaml", bfd_ms=500) as deployment:  # slow, for no false alarms
        lab = deployment.lab
        *_, monitors = stages = deployment.plan().chains["video"].stages
        assert [len(copies) for copies in stages] == [3, 3, 3]
        assert_load_is_shared(lab, monitors)

        deployment.controller.freeze()  # the switch must do it alone
        with connections(lab) as tcp:
            lab.instances.sync.copy_now()  # the last connection may be only a moment old
            lab.fail("+".join(f"instance:{copies[0]}" for copies in stages))
            assert tcp.finish(30)["video"]["connections_broken"] == 0
        assert_load_is_shared(lab, monitors[1:])

        deployment.controller.thaw()
        status = deployment.wait_until(lambda now: len(now["down"]) == 3 and now["settled"], "told")
        assert status["chains"]["video"]["state"] != "down"
        deployment.repair()
        assert_load_is_shared(lab, deployment.plan().chains["video"].stages[-1])
