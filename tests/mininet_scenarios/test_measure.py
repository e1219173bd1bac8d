"""`measure`, `fail` and `repair` as users type them, beside a running lab or a stock Mininet."""

import json
import shutil

import pytest

from tests.mininet_scenarios.bare import DIAMOND
from tests.stock import stock, wait_state

pytestmark = pytest.mark.lab


def result_of(done, status=0):
    assert done.returncode == status, done.stderr + done.stdout[:3000]
    return json.loads(done.stdout)


@pytest.fixture(scope="module")
def machine(tmp_path_factory):
    with stock(tmp_path_factory.mktemp("measure")) as made:
        shutil.copy(DIAMOND, made.folder)
        made.controller.start(env={"BACKSTOP_SCENARIO": "diamond.yaml", "BACKSTOP_HOLD_DOWN": "0.3"})
        made.program("lab", "lab", "diamond.yaml", "--bfd", 200).start()
        wait_state(made, "office")
        yield made


def test_trials_leave_the_network_as_it_was(machine):
    flags = ["--fail", "silent-link:branch,upper", "--traffic", "tcp", "--report", "r.html", "--csv", "r.csv"]
    result = result_of(machine.backstop("measure", *flags, "--json"))
    [trial] = result["trials"]
    office = trial["chains"]["office"]
    assert trial["happened"] and office["touched"] and office["outage_ms"] > 200
    assert (office["bypassed"], office["connections"], office["connections_broken"]) == (0, 20, 0)
    assert "silent-link:branch,upper" in (machine.folder / "r.html").read_text()
    assert result_of(machine.backstop("fail", "--json")) == {"failed": {}}


def test_it_gives_a_trial_for_each_outage_that_the_user_causes(machine):
    machine.wait_status(lambda status: status["settled"] and not status["down"], "the repair")
    watch = machine.program("watch", "measure", "--json", "--url", "127.0.0.1:8080")
    watch.start()
    machine.until(lambda: "watching office" in watch.log() or not watch.running, "the probes")
    failed = result_of(machine.backstop("fail", "hang:office,1", "--json"))["failed"]
    assert failed == {"hang:office,1": ["instance:firewall-1"]}
    machine.until(lambda: "outage of" in watch.log() or not watch.running, "the outage")
    assert watch.stop() == 0, watch.log()
    [trial] = json.loads(watch.log()[watch.log().index("{") :])["trials"]
    assert trial["failure"] == "hang:office,1" and trial["chains"]["office"]["outage_ms"] > 200

    again = result_of(machine.backstop("measure", "--fail", "instance:firewall-1", "--json"), status=1)
    assert not again["trials"][0]["happened"] and again["trials"][0]["chains"]["office"]["outage_ms"] is None
    assert machine.backstop("fail").stdout == "failed: hang:office,1\n"  # the user's own is left alone
    assert machine.backstop("repair").stdout == "failed: nothing\n"


def test_a_cut_link_and_a_frozen_switch_are_survived_on_stock_mininet(tmp_path):
    with stock(tmp_path) as machine:
        machine.agent.start("--bfd", 300)
        machine.controller.start(env={"BACKSTOP_HOLD_DOWN": "0.3"})
        machine.mn.start("--topo", "torus,3,3")
        machine.wait_status(lambda status: status["settled"] and status["links"] == 18, "the links")
        machine.until(lambda: machine.ask_agent("status")["liveness"], "the agent")
        ends = ["--from", "h1x1", "--to", "10.0.0.9"]
        added = machine.backstop("chain", "add", "web", *ends, "--through", "firewall,monitor")
        assert added.returncode == 0, added.stderr
        path = wait_state(machine, "web")["chains"]["web"]["path"]
        host = machine.mn("h1x1 tc qdisc; nft list ruleset; ip address")
        middle = next(node for node in path if node not in (path[0], path[-1]))
        specs = [f"link:{path[0]},{path[1]}", f"freeze:{middle}"]
        flags = [word for spec in specs for word in ("--fail", spec)]
        trials = result_of(machine.backstop("measure", *flags, "--json", timeout=240))["trials"]
        assert [(trial["failure"], trial["happened"]) for trial in trials] == [(spec, True) for spec in specs]
        assert all(trial["chains"]["web"]["touched"] for trial in trials)
        assert trials[1]["chains"]["web"]["outage_ms"] > 300
        assert machine.mn("h1x1 tc qdisc; nft list ruleset; ip address") == host
        assert "Traceback" not in machine.agent.log()
