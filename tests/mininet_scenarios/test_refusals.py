"""What is wrong is said in one line, before anything starts."""

import os

import pytest

from tests.mininet_scenarios.bare import DIAMOND
from tests.support import backstop
from topologies.errors import InputError
from vnf_agent.prerequisites import check_machine


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--fail", "link:branch,centre"], "there is no link 'branch,centre'"),
        (["--fail", "switch:upper+vnf:office,3"], "numbered 1 to 2"),
        (["--fail", "loss:branch,upper"], "expected loss:A,B,SHARE"),
        (["--fail", "loss:branch,upper,101%"], "to 100%"),
        (["--fail", "meteor"], "expected link:A,B"),
        (["--csv", "no/such/folder.csv"], "--csv"),
        (["--csv", DIAMOND], "is the scenario itself"),
        (["--plan", "plan.json", "--seed", "1"], "--plan"),
    ],
)
def test_bad_flags(arguments, message):
    result = backstop("run", DIAMOND, *arguments, "--json")
    assert (result.returncode, result.stdout, len(result.stderr.splitlines())) == (2, "", 1)
    assert message in result.stderr


@pytest.mark.parametrize("command", ["run", "lab"])
def test_a_scenario_runs_no_program_unasked(command):
    result = backstop(command, "mininet_scenarios/scenarios/command.yaml")
    assert result.returncode == 2 and "--allow-commands" in result.stderr


def test_not_root(monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    with pytest.raises(InputError, match=r"needs root: run the command with sudo$"):
        check_machine()


@pytest.mark.parametrize("arguments", [["demo"], ["lab"], ["run", DIAMOND]])
def test_missing_programs(arguments, tmp_path):
    result = backstop(*arguments, env=os.environ | {"PATH": str(tmp_path)})
    assert (result.returncode, len(result.stderr.splitlines())) == (2, 1)
    assert ("apt-get install openvswitch-switch mininet" if os.geteuid() == 0 else "sudo") in result.stderr


@pytest.mark.parametrize("arguments", [["measure"], ["fail", "switch:s1"], ["repair"]])
def test_no_agent(arguments, tmp_path):
    result = backstop(*arguments, env=os.environ | {"BACKSTOP_LAB_SOCKET": str(tmp_path / "none")})
    assert (result.returncode, len(result.stderr.splitlines())) == (2, 1)
    assert "start `sudo backstop agent`" in result.stderr
