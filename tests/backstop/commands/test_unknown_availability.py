"""Without failure rates, nothing claims an availability of 1."""

import json

import networkx as nx
import pytest

from backstop import plan
from tests.support import backstop

SCENARIO = "topology: ring/4\nchains: {web: {from: s1, to: s3, through: [fw], availability: 0.999}}"
EXPERIMENT = """
topology: ring/4
functions: {fw: }
services: {web: {through: [fw], availability: 0.999}}
workload: {load: 2, arrivals: 5}
sweep: {seed: 1}
"""
WEB = {"web": {"from": 0, "to": 2, "through": ["fw"]}}


@pytest.fixture
def run(tmp_path):
    def output(command, *options):
        (tmp_path / "s.yaml").write_text(EXPERIMENT if command == "experiment" else SCENARIO)
        done = backstop(command, "s.yaml", *options, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout) if "--json" in options else done.stdout

    return output


def test_plan(run, tmp_path):
    text = run("plan", "--strategy", "dedicated", "--explain", "--output", "p.json", "--report", "r.html")
    assert "web: availability not known (target 0.999;" in text
    web = json.loads((tmp_path / "p.json").read_text())["chains"]["web"]
    assert (web["availability"], web["model_availability"], web["below_target"]) == (None, None, False)
    assert ">not known<" in (tmp_path / "r.html").read_text()


def test_compare(run, tmp_path):
    text = run("compare", "--strategy", "auto", "--jobs", 1, "--report", "r.html")
    assert "not known" in text
    assert "not known*" not in text
    assert ">not known<" in (tmp_path / "r.html").read_text()


def test_simulate(run):
    assert run("simulate", "--jobs", 1).count("not known") == 2
    web = run("simulate", "--jobs", 1, "--json")["chains"]["web"]
    assert (web["admitted"], web["promised"], web["availability"]) == (True, None, None)


def test_experiment(run):
    [row] = run("experiment", "--jobs", 1, "--json")["summary"]
    assert row["acceptance"] == 1
    assert (row["target_met"], row["availability"], row["computed_availability"]) == (None, None, None)


def test_a_backup_without_a_failure_rate_makes_the_figure_unknown():
    graph = nx.cycle_graph(4)
    graph.add_nodes_from([1, 3], cpu=1)
    graph.nodes[1]["availability"] = 0.9
    assert plan(graph, WEB).chains["web"].availability is None
    graph.nodes[3]["availability"] = 0.9
    assert plan(graph, WEB).chains["web"].availability == 0.99


def test_a_figure_that_is_almost_1_is_known():
    web = plan(nx.cycle_graph(4), WEB, {"fw": {"availability": 0.999999999}}).chains["web"]
    assert web.availability == 0.99999999999999
