"""`backstop check`, `topology` and `init`."""

import json
import os
import re
from pathlib import Path
from urllib.parse import unquote

import jsonschema
import pytest
import yaml

from backstop.commands.init import init
from placement.model.plan_file import plan_to_json
from placement.scenario_file import load_scenario
from placement.solve import solve
from tests.support import backstop
from topologies import load_topology

SAMPLES = Path(__file__).parents[2] / "topologies" / "samples"
FOLDER = os.environ.get("BACKSTOP_TOPOLOGIES")
PUBLISHED = sorted(Path(FOLDER).iterdir()) if FOLDER else []


def test_check_warns_of_what_cannot_be_placed(tmp_path):
    (tmp_path / "s.yaml").write_text("topology: {nodes: [a, b]}\nchains: {c: {from: a, to: b, through: [f]}}")
    ran = backstop("check", "s.yaml", "--json", cwd=tmp_path)
    assert ran.returncode == 0
    assert [warning.split(":")[0] for warning in json.loads(ran.stdout)["warnings"]] == [
        "chain c",
        "function f",
    ]


def test_check_refuses_with_the_place(tmp_path):
    (tmp_path / "s.yaml").write_text("topology: {from: nsfnet}\nchain: {}")
    ran = backstop("check", "s.yaml", cwd=tmp_path)
    assert (ran.returncode, ran.stdout) == (2, "")
    assert ran.stderr == "s.yaml:2: unknown key 'chain'; did you mean 'chains'?\n"


def test_topology_reports_every_source(tmp_path):
    ran = backstop("topology", "gone.gml", "nsfnet", "ring/2", "--json", cwd=tmp_path)
    [found] = json.loads(ran.stdout)
    assert (found["source"], found["nodes"], found["links"]) == ("nsfnet", 14, 22)
    assert "no link speeds: 1 Gbit/s" in found["assumptions"]
    assert (ran.returncode, [line.split(":")[0] for line in ran.stderr.splitlines()]) == (
        2,
        ["gone.gml", "ring/2"],
    )


def test_init_points_editors_at_the_schema_and_overwrites_nothing(tmp_path):
    text = backstop("init", "nsfnet").stdout
    schema = Path(unquote(re.match(r"# yaml-language-server: \$schema=file://(.*)", text)[1]))
    jsonschema.validate(yaml.safe_load(text), json.loads(schema.read_text()))
    (tmp_path / "s.yaml").write_text("mine")
    assert backstop("init", "nsfnet", "-o", tmp_path / "s.yaml").returncode == 2
    assert (tmp_path / "s.yaml").read_text() == "mine"


@pytest.mark.parametrize(
    "source",
    [
        *("nsfnet", "fat-tree/4", "grid/1x1", "grid/1x2", "grid/1x9", "ring/3", "ring/200", "waxman/300"),
        *(path for path in sorted(SAMPLES.iterdir()) if path.suffix != ".yaml"),
        *PUBLISHED,
    ],
    ids=lambda source: getattr(source, "name", source),
)
def test_what_init_writes_plans_and_fits_the_lab(source, tmp_path):
    init(str(source), tmp_path / "s.yaml")
    scenario = load_scenario(tmp_path / "s.yaml")
    assert len(scenario.network.nodes) <= 60
    web = plan_to_json(solve(scenario))["chains"]["web"]
    assert web["admitted"]
    if len(scenario.network.nodes) > 1:
        assert all(len(instances) > 1 for instances in web["stages"])
    if "Two paths" in (tmp_path / "s.yaml").read_text():
        chain = scenario.chains["web"]
        assert set(web["unprotected"]) == {f"switch:{chain.source}", f"switch:{chain.target}"}


def test_init_writes_a_script_out_so_that_it_need_not_run_again(tmp_path):
    script = tmp_path / "t.py"
    script.write_text(
        "from mininet.topo import LinearTopo\ntopos = {'t': lambda: LinearTopo(4, lopts={'bw': 5})}"
    )
    init(str(script), tmp_path / "s.yaml", run_scripts=True, no_host_links=True)
    network = load_topology(script, run_scripts=True)
    script.unlink()
    written = load_scenario(tmp_path / "s.yaml").network
    assert written.links == network.links
    assert [node.hosts for node in written.nodes.values()] == [(f"10.0.0.{n}",) for n in (1, 2, 3, 4)]
