"""`run`, `lab` and `demo` as users type them."""

import csv
import json
import os
import signal
import subprocess
import sys
import urllib.request
from pathlib import Path

import pytest

from backstop.harness.controller_process import ControllerProcess
from backstop.harness.trials import single_failures
from placement.scenario_file import load_scenario
from placement.solve import solve
from tests.mininet_scenarios.bare import DIAMOND, SLOW_BFD
from tests.support import backstop, wait_for


def run(*specs, file=DIAMOND, flags=(), status=0):
    failures = [word for spec in specs for word in ("--fail", spec)]
    result = backstop("run", file, "--bfd", SLOW_BFD, *failures, *flags, "--json")
    assert result.returncode == status, result.stderr + result.stdout[:5000]
    return json.loads(result.stdout)


@pytest.mark.lab
def test_every_kind_of_failure_is_survived(tmp_path):
    specs = [
        "link:upper,centre",
        "silent-link:branch,upper",
        "switch:upper",
        "server:upper",
        "vnf:office,1",
        "hang:office,2",
        "controller+region:flood",
    ]
    result = run(*specs, flags=["--csv", tmp_path / "rows.csv", "--report", tmp_path / "run.html"])
    assert (result["version"], [trial["failure"] for trial in result["trials"]]) == (1, specs)
    for trial in result["trials"]:
        office = trial["chains"]["office"]
        assert office["recovered"] and office["touched"] and office["bypassed"] == 0
        assert office["rate_hz"] == 1000 and office["baseline_gap_ms"] > 0
        if trial["failure"].startswith(("silent", "switch", "hang", "controller")):
            assert office["lost"] > 0 and office["outage_ms"] > SLOW_BFD
    assert result["trials"][-1]["controller"]["events"] == []
    assert result["functions"]["monitor-1"]["flows"]
    with (tmp_path / "rows.csv").open() as file:
        rows = [(row["failure"], int(row["lost"])) for row in csv.DictReader(file)]
    assert rows == [(trial["failure"], trial["chains"]["office"]["lost"]) for trial in result["trials"]]
    assert "silent-link:branch,upper" in (tmp_path / "run.html").read_text()


@pytest.mark.lab
def test_failures_that_no_switch_reports_are_healed():
    specs = ["rules:upper", "blackhole:branch,upper", "loss:upper,centre,10%"]
    for trial in run(*specs)["trials"]:
        office = trial["chains"]["office"]
        assert trial["happened"] and office["touched"] and office["lost"] and office["recovered"], trial[
            "failure"
        ]


@pytest.mark.lab
def test_the_controller_recovers_and_gives_its_timeline():
    result = run("link:branch,upper", flags=["--recovery", "controller", "--recovery", "reactive"])
    assert [row["recovery"] for row in result["summary"]] == ["controller", "reactive"]
    for trial, row in zip(result["trials"], result["summary"], strict=True):
        steps, office = trial["controller"], trial["chains"]["office"]
        assert steps["by"] == "controller"
        assert 0 < steps["notified_ms"] <= steps["sent_ms"] <= steps["confirmed_ms"]
        assert office["recovered"] and row["outage_ms"] == pytest.approx(office["outage_ms"], abs=0.01)


@pytest.mark.lab
def test_connections_survive_with_the_controller_frozen():
    (trial,) = run("server:upper", flags=["--stop-controller", "--traffic", "tcp"])["trials"]
    office = trial["chains"]["office"]
    assert (office["recovered"], office["connections"], office["connections_broken"]) == (True, 20, 0)
    assert trial["controller"]["by"] is None


@pytest.mark.lab
def test_what_is_not_recovered_is_said_so():
    flags = ["--bfd", SLOW_BFD, "--strategy", "unprotected", "--stop-controller", "--fail", "vnf:office,2"]
    result = backstop("run", DIAMOND, *flags)
    assert result.returncode == 1
    assert "vnf:office,2 office NO no end" in " ".join(result.stdout.split())
    assert "the plan has no backup" in result.stdout and "RFC 8456" in result.stdout


@pytest.mark.lab
def test_steady_traffic_of_many_chains_and_a_refused_one(tmp_path):
    chain = "  c{0}: {{from: branch, to: centre, through: [], match: {{protocol: udp, dst_port: {0}}}}}\n"
    refused = "  huge: {from: upper, to: lower, through: [monitor], bandwidth: 5Gbit/s}\n"
    file = tmp_path / "many.yaml"
    file.write_text(Path(DIAMOND).read_text() + "".join(map(chain.format, range(1, 7))) + refused)
    result = run(file=file, status=1)
    (trial,) = result["trials"]
    assert (list(result["refused"]), trial["failure"]) == (["huge"], None)
    assert sorted(chain["rate_hz"] for chain in trial["chains"].values()) == [50] * 2 + [1000] * 5
    assert all(chain["recovered"] and not chain["bypassed"] for chain in trial["chains"].values())


def test_all_is_each_element_of_a_primary():
    scenario = load_scenario(Path(DIAMOND))
    plan = solve(scenario)
    survivable = [
        "link:branch,upper",
        "link:upper,centre",
        "switch:upper",
        "server:upper",
        "vnf:office,1",
        "vnf:office,2",
    ]
    assert list(single_failures(scenario, plan, survivable=True)) == survivable
    assert set(single_failures(scenario, plan)) == {*survivable, "switch:branch", "switch:centre"}


@pytest.mark.lab
@pytest.mark.needs("iperf")
def test_two_terminals(tmp_path):
    shared = {
        "BACKSTOP_SCENARIO": DIAMOND,
        "BACKSTOP_LAB_SOCKET": str(tmp_path / "lab"),
        "BACKSTOP_HTTP": "off",
    }
    commands = """hosts
        branch ping -c1 -w20 centre
        fail switch:nowhere
        fail vnf:office,1  # the firewall
        h1 ping -c1 -w20 h4
        stats monitor-2
        monitor-2 nft list tables
        s1 ovs-appctl bfd/show
        repair
        dpctl dump-groups
        iperf h1 h4
        """
    with ControllerProcess(tmp_path, shared | {"BACKSTOP_STATE": str(tmp_path / "state")}) as controller:
        controller.start()
        wait_for(controller.socket.exists, "the controller")
        environment = os.environ | shared | {"BACKSTOP_CONTROL_SOCKET": str(controller.socket)}
        flags = ["--port", controller.port, "--bfd", SLOW_BFD]
        result = backstop("lab", DIAMOND, *flags, input=commands, env=environment)
    assert result.returncode == 0, result.stderr
    assert result.stdout.count(" 1 received") == 2
    for expected in (
        "centre: s4, h4 10.0.0.4",
        "failed: vnf:office,1\n",
        '"flows"',
        "monitor-2 on ports ",
        "table netdev function",
        "Local Session State: up",
        "failed: nothing",
        "type=ff",
        "bits/sec', '",
    ):
        assert expected in result.stdout
    assert "there is no switch 'nowhere'" in result.stderr and "Traceback" not in result.stderr


@pytest.mark.lab
def test_demo():
    result = backstop("demo", "--bfd", 200, "--json")
    assert result.returncode == 0, result.stderr
    trials = json.loads(result.stdout)["trials"]
    assert [trial["failure"].partition(":")[0] for trial in trials] == ["link", "switch", "server"]
    for trial in trials:
        assert len(trial["chains"]) == 5 and any(chain["touched"] for chain in trial["chains"].values())
        assert all(chain["recovered"] and not chain["bypassed"] for chain in trial["chains"].values())
    assert "out for" in result.stderr
    standby, hitless = json.loads(result.stdout)["side_by_side"]["chains"].values()
    assert standby["touched"] and hitless["touched"]
    assert standby["lost"] > 0 == hitless["lost"] == hitless["duplicates"]


@pytest.mark.lab
def test_demo_serves_its_page_until_interrupted():
    with subprocess.Popen(
        [sys.executable, "-u", "-m", "backstop", "demo", "--ui"],
        stdout=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            url = next(line.split()[-1] for line in process.stdout if "live page is at" in line)
            assert url.startswith("http://127.0.0.1:") and "#token=" in url
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as page:
                assert b"Backstop" in page.read()
            process.send_signal(signal.SIGINT)
            assert process.wait() == 0
        finally:
            process.kill()
