"""Reports hold what was measured, and all that they need."""

import base64
import json
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import pytest
import yaml

from backstop.reports import compare_report, plan_report, run_report
from placement.model.plan import ChainPlan, Plan
from placement.model.scenario import Placement
from placement.scenario_file import load_scenario
from placement.solve import solve
from tests.controller.web.support import NASTY, planned_diamond
from tests.support import backstop
from topologies.errors import InputError


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.addresses, self.plots, self.files = set(), [], [], {}, {}
        self.feed(path.read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        attributes = dict(attributes)
        if tag == "figure":
            self.figure = attributes["id"]
        if address := attributes.get("src") or attributes.get("href"):
            assert address.startswith("data:")
            data = base64.b64decode(address.partition(",")[2])
            if tag == "img":
                self.plots[self.figure] = " ".join(ElementTree.fromstring(data).itertext())
            else:
                self.files[attributes["download"]] = data

    def handle_data(self, text):
        if text.strip():
            self.texts.append(text.strip())

    def after(self, text, count=1):
        at = self.texts.index(text) + 1
        return self.texts[at : at + count]


def trial(failure, outage, recovered=True, lost=9):
    timeline = {"bin_ms": 2, "start_ms": -4, "received": [2, 2, 0, 0, 2]}
    measured = {"recovered": recovered, "outage_ms": outage, "sent": 100, "lost": lost, "bypassed": 0}
    return {"failure": failure, "chains": {"web": measured | {"timeline": timeline, "baseline_gap_ms": 2.0}}}


def test_a_plans_report_holds_its_inputs_and_keeps_names_as_text(tmp_path):
    scenario, plan = planned_diamond(NASTY)
    source = tmp_path / "s.yaml"
    source.write_text("topology: {from: net.gml}  # </pre><script>")
    (tmp_path / "net.gml").write_bytes(b"graph \xff")
    plan_report(tmp_path / "r.html", replace(scenario, placement=Placement(seed=41)), plan, source=source)
    page = Page(tmp_path / "r.html")
    assert set(page.plots) == {"map", "chains", "cost-availability"}
    assert page.after(NASTY, 2) == ["fw → tm", "west → north → east"]
    assert NASTY[:31] in page.plots["chains"]
    assert "script" not in page.tags
    assert page.after("seed") == ["41"]
    assert page.after("highspy")[0][0].isdigit()
    assert (page.files["s.yaml"], page.files["net.gml"]) == (source.read_bytes(), b"graph \xff")
    assert json.loads(page.files["plan-result.json"])["cost"]["cpu"] == 6


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_report_holds_no_command_rule_or_signature(tmp_path, encoding):
    source = tmp_path / "s.yaml"
    text = """
        x-base: &base {kind: command, Command: "proxy --password SECRET"}
        x-word: &word SECRET
        topology: ring/3
        functions:
          # old: {command: [proxy, SECRET]}
          merged: {<<: *base, cpu: 3}
          command: {command: [proxy, *word]}
          box: {kind: container, image: localhost/mine, command: [serve, SECRET]}
          x-ray: {kind: ids, signatures: [SECRET]}
          firewall: {rules: [{action: drop, src: 10.77.0.0/16}]}
        chains:
          web: {from: s1, to: s2, through: [merged]}
    """
    source.write_text(text, encoding=encoding)
    scenario = load_scenario(source)
    result = {"trials": [], "functions": {"merged-1": {"output": "started with SECRET"}}}
    run_report(tmp_path / "r.html", scenario, solve(scenario), result, source=source)
    page = Page(tmp_path / "r.html")
    for held in (" ".join(page.texts), *(data.decode() for data in page.files.values())):
        assert "SECRET" not in held
        assert "10.77" not in held
    functions = yaml.safe_load(page.files["s.yaml"])["functions"]
    assert (list(functions), functions["merged"]["cpu"]) == (list(scenario.functions), 3)
    source.write_bytes(page.files["s.yaml"])
    with pytest.raises(InputError, match=r"(?s)merged\.command.*x-ray\.signatures.*firewall\.rules"):
        load_scenario(source)


def test_a_report_holds_no_script(tmp_path):
    (tmp_path / "s.yaml").write_text("topology: {from: net.py}")
    (tmp_path / "net.py").write_text("host.cmd('login SECRET')")
    plan_report(tmp_path / "r.html", *planned_diamond(), source=tmp_path / "s.yaml")
    assert set(Page(tmp_path / "r.html").files) == {"s.yaml", "plan-result.json"}


def test_a_runs_report_counts_only_real_outages_and_shows_what_did_not_recover(tmp_path):
    trials = [
        *(trial("link:west,north", outage) for outage in (8.0, 30.0, 10.0)),
        trial(None, 0.0, lost=0),
        trial("switch:west", None, recovered=False, lost=80),
    ]
    run_report(tmp_path / "r.html", *planned_diamond(), {"trials": trials}, source="gone.yaml")
    page = Page(tmp_path / "r.html")
    assert [page.after(name)[0] for name in ("trials recovered", "median outage", "longest that ended")] == [
        "4 of 5",
        "20.0 ms",
        "30.0 ms",
    ]
    assert page.after("link:west,north", 6) == ["web", "✓ 3 of 3", "10", "30", "300", "27"]
    assert page.after("switch:west", 3) == ["web", "✗ 0 of 1", "no end"]
    assert "1 of 1 never recovered" in page.plots["outages"]
    assert "link (3)" in page.plots["outages"]
    assert "not recovered" in page.plots["timeline"]
    assert "30.0 ms" in page.plots["timeline"]


def test_a_comparison_plots_only_strategies_with_figures_and_also_as_files(tmp_path):
    rows = [
        {"strategy": "sure", "admitted": 1, "chains": 1, "cpu": 6, "bandwidth": 40, "availability": 1.0},
        {"strategy": "broken", "admitted": 0, "chains": 1, "availability": None, "reason": "it failed"},
    ]
    compare_report(tmp_path / "r.html", planned_diamond()[0], rows, source="s.yaml", plots=tmp_path / "plots")
    page = Page(tmp_path / "r.html")
    assert "sure" in page.plots["cost-availability"]
    assert "broken" not in page.plots["cost-availability"]
    assert "broken: it failed" in page.texts
    assert (tmp_path / "plots/cost-availability.png").read_bytes().startswith(b"\x89PNG")
    assert ElementTree.parse(tmp_path / "plots/map.svg").getroot().tag.endswith("svg")


def test_a_plan_that_placed_nothing_still_has_a_report(tmp_path):
    plan = Plan("auto", "infeasible", {}, {"web": ChainPlan(reason="no room")})
    run_report(tmp_path / "r.html", planned_diamond()[0], plan, {"trials": []}, source="s.yaml")
    page = Page(tmp_path / "r.html")
    assert list(page.plots) == ["map"]
    assert "refused: no room" in page.texts


@pytest.mark.parametrize("target", ["missing/r.html", "s.yaml"])
def test_a_bad_place_for_a_report_is_refused_before_any_work(tmp_path, target):
    (tmp_path / "s.yaml").write_text("precious")
    done = backstop("plan", "s.yaml", "--report", target, cwd=tmp_path)
    assert (done.returncode, done.stderr.partition(":")[0]) == (2, "--report")
    assert (tmp_path / "s.yaml").read_text() == "precious"
