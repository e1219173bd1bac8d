"""`backstop plan`, `backstop simulate`, the Python API and a user's own strategy."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import networkx as nx
import pytest

import backstop as api
from placement import registry
from placement.model.plan_file import load_plan
from tests.support import backstop

DOCS = Path(__file__).parents[3] / "docs"
OWN = f"{DOCS / 'examples' / 'two_servers.py'}:two_servers"
SCENARIO = """
topology:
  node_defaults: {availability: 0.99}
  nodes: {west: {}, north: {cpu: 16}, south: {cpu: 16}, east: {}}
  links:
    - {between: [west, north]}
    - {between: [north, east]}
    - {between: [west, south]}
    - {between: [south, east]}
functions:
  fw: {cpu: 2, availability: 0.999}
chains:
  web: {from: west, to: east, through: [fw], availability: 0.999}
"""


@pytest.fixture
def file(tmp_path):
    (tmp_path / "scenario.yaml").write_text(SCENARIO)
    return tmp_path / "scenario.yaml"


@pytest.fixture
def clean_registry(monkeypatch):
    monkeypatch.setenv("BACKSTOP_STRATEGIES", "")
    vars(registry.STRATEGIES).clear()
    yield
    vars(registry.STRATEGIES).clear()


def test_a_saved_plan_is_explained_and_then_borne_out_by_simulation(file, tmp_path):
    saved = tmp_path / "plan.json"
    done = backstop("plan", file, "--json", "--explain", "--output", saved)
    assert done.returncode == 0, done.stderr
    web = json.loads(done.stdout)["chains"]["web"]
    assert [cause["cause"] for cause in web["downtime_causes"][:2]] == ["server:north", "server:south"]
    assert load_plan(saved).chains["web"].availability == web["availability"]

    done = backstop("simulate", file, "--plan", saved, "--years", 300, "--jobs", 1, "--json")
    assert done.returncode == 0, done.stderr
    seen = json.loads(done.stdout)["chains"]["web"]
    assert seen["interval"][0] < seen["promised"] == web["availability"] < seen["interval"][1] < 1
    assert seen["downtime_minutes_a_year"] == pytest.approx(63.5, rel=0.3)


def test_a_refusal_is_status_1_and_says_why(file):
    file.write_text(SCENARIO + "  fast: {from: east, to: west, through: [], max_delay: 1ms, priority: 1}\n")
    done = backstop("plan", file, "--explain")
    assert done.returncode == 1
    assert re.search("fast: refused: .*fits with max_delay 2 ms", done.stdout)
    assert "web: availability 0.999879 (target 0.999; 63.5 minutes down a year)" in done.stdout
    assert "cause of downtime" in done.stdout


def test_it_warns_when_a_papers_strategy_falls_short_of_the_target(file):
    done = backstop("plan", file, "--strategy", "unprotected")
    assert done.returncode == 0
    assert "unprotected admits it, but as deployed it is below its target" in done.stdout


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["plan", "--time-limit", "nan"], "--time-limit"),
        (["plan", "--objective", "money"], "--objective"),
        (["plan", "--strategy", "atuo"], "did you mean 'auto'"),
        (["plan", "--output", "no/such/folder.json"], "--output"),
        (["simulate", "--years", "0"], "--years"),
    ],
)
def test_bad_arguments_get_one_line(file, arguments, words):
    done = backstop(*arguments, file)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert words in done.stderr


def test_the_python_examples_in_the_docs_print_what_they_say(capsys, monkeypatch, clean_registry):
    monkeypatch.chdir(DOCS.parent)
    monkeypatch.syspath_prepend(DOCS / "examples")
    code = "\n".join(re.findall(r"```python\n(.*?)```", (DOCS / "python.md").read_text(), re.S))
    exec(code, {})
    said = re.findall(r"^print\(.*\)  # (.*)$", code, re.M)
    assert said and capsys.readouterr().out.splitlines() == said


def test_every_exported_name_is_there_and_documented():
    for name in api.__all__:
        assert getattr(api, name) and f"`{name}" in (DOCS / "python.md").read_text()


def test_importing_the_package_loads_no_solver():
    code = "import backstop, sys; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_mistakes_in_python_are_named_as_in_a_file():
    with pytest.raises(api.InputError, match=r"chains\.web\.to"):
        api.plan(nx.cycle_graph(4), {"web": {"from": 0, "to": 9, "through": []}})
    with pytest.raises(api.InputError, match="NetworkX"):
        api.plan("nsfnet", {})


def test_a_users_strategy_is_compared_and_verified(file):
    done = backstop("compare", file, "--strategy", OWN, "--strategy", "auto", "--jobs", 2, "--json")
    assert done.returncode == 0, done.stderr
    own, auto = json.loads(done.stdout)
    assert (own["strategy"], own["availability"]) == ("two_servers", auto["availability"])
    done = backstop("verify", file, "--strategy", OWN, "--json")
    assert (done.returncode, json.loads(done.stdout)["violations"]) == (0, [])


@pytest.mark.lab
def test_a_users_strategy_fails_over_on_real_switches(file):
    # A dead server drops its carrier, and on a busy machine BFD would only add false alarms.
    done = backstop("run", file, "--strategy", OWN, "--bfd", 0, "--fail", "server:north", "--json")
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["trials"][0]["chains"]["web"]["recovered"]


def test_an_installed_package_can_supply_a_strategy(file, tmp_path):
    (about := tmp_path / "mine-1.dist-info").mkdir()
    (about / "METADATA").write_text("Metadata-Version: 2.1\nName: mine\nVersion: 1\n")
    (about / "entry_points.txt").write_text("[backstop.strategies]\nmine = two_servers:two_servers\n")
    file.write_text(SCENARIO + "placement: {strategy: mine}\n")
    path = os.pathsep.join([str(tmp_path), str(DOCS / "examples")])
    done = backstop("plan", file, "--json", env={**os.environ, "PYTHONPATH": path})
    assert json.loads(done.stdout)["strategy"] == "mine"


def test_a_scenario_cannot_name_code_to_run(file, tmp_path, clean_registry):
    (tmp_path / "mine.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w').close()\n")
    file.write_text(SCENARIO + f"placement: {{strategy: '{tmp_path}/mine.py:f'}}\n")
    with pytest.raises(api.InputError, match="strategy"):
        api.load_scenario(file)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("code", "name", "words"),
    [("def f(:", "f", "SyntaxError"), ("", "f", "no function 'f'"), ("auto = print", "auto", "built in")],
)
def test_a_strategy_that_cannot_be_loaded_is_bad_input(tmp_path, code, name, words, clean_registry):
    (tmp_path / "mine.py").write_text(code)
    with pytest.raises(api.InputError, match=words):
        registry.resolve(f"{tmp_path}/mine.py:{name}")


@pytest.mark.parametrize(
    ("result", "words"), [(None, "not a Plan"), (api.Plan("x", "feasible", {}, {}), "not valid")]
)
def test_a_users_plan_is_checked(result, words, clean_registry):
    api.register_strategy("wrong", lambda _: result)
    with pytest.raises(api.InputError, match=words):
        api.plan(nx.cycle_graph(4), {"web": {"from": 0, "to": 2, "through": []}}, strategy="wrong")
