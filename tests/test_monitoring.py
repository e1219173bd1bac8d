"""The alert rules and the dashboard, checked by Prometheus's own tool against our real metrics."""

import json
import re
import subprocess
from pathlib import Path

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from controller.web.metrics import Metrics
from tests.controller.web.support import ScriptedController

pytestmark = pytest.mark.needs("promtool")
ALERTS = Path("monitoring/alerts.yml").absolute()
RULES = yaml.safe_load(ALERTS.read_text())["groups"][0]["rules"]
MINUTES = 10


def promtool(*arguments, text=None):
    done = subprocess.run(["promtool", *arguments], input=text, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr


def scraped(trouble):
    """What Prometheus would store from a controller to which `trouble` happens each minute."""
    controller, metrics, series = ScriptedController(), Metrics(), {}
    controller.chain["loss"] = 0
    for _ in range(MINUTES + 1):
        trouble(controller, metrics)
        for family in text_string_to_metric_families(metrics.render(controller.status).decode()):
            for sample in family.samples:
                labels = ",".join(f'{key}="{value}"' for key, value in sample.labels.items())
                series.setdefault(f"{sample.name}{{{labels}}}", []).append(f"{sample.value:f}")
    return [{"series": name, "values": " ".join(values)} for name, values in series.items()]


def evaluate(tmp_path, cases):
    """Each case is some trouble, and pairs of a query and the samples that it must give at the end."""
    tests = [
        {
            "interval": "1m",
            "input_series": scraped(trouble),
            "promql_expr_test": [
                {"expr": query, "eval_time": f"{MINUTES}m", "exp_samples": samples}
                for query, samples in queries
            ],
        }
        for trouble, queries in cases
    ]
    (tmp_path / "test.yml").write_text(json.dumps({"rule_files": [str(ALERTS)], "tests": tests}))
    promtool("test", "rules", tmp_path / "test.yml")


def test_the_metrics_and_rules_are_well_formed():
    promtool("check", "metrics", text=Metrics().render(ScriptedController().status).decode())
    promtool("check", "rules", ALERTS)


def test_each_alert_fires_for_its_trouble_and_no_other(tmp_path):
    troubles = {
        None: lambda *_: None,
        "ControllerDown": lambda it, _: setattr(it, "status", None),
        "ChainDown": lambda it, _: it.chain.update(state="down"),
        "ChainUnknown": lambda it, _: it.chain.update(state="unknown"),
        "ChainDegraded": lambda it, _: it.chain.update(state="degraded"),
        "ChainLosingPackets": lambda it, _: it.chain.update(loss=0.02),
        "ChainFlapping": lambda it, _: it.chain.update(failovers=it.chain["failovers"] + 1),
        "SwitchDisconnected": lambda it, _: it.status["switches"]["west"].update(connected=False),
        "RulesDrifted": lambda _, metrics: metrics.observe({"kind": "drift"}),
        "ControllerErrors": lambda it, _: it.status.update(errors=it.status["errors"] + 1),
    }
    assert {f"Backstop{name}" for name in troubles if name} == {rule["alert"] for rule in RULES}
    firing = 'count by (alertname) (ALERTS{alertstate="firing"})'
    cases = [
        (trouble, [(firing, [{"labels": f'{{alertname="Backstop{name}"}}', "value": 1}] if name else [])])
        for name, trouble in troubles.items()
    ]
    evaluate(tmp_path, cases)


def test_every_panel_of_the_dashboard_has_data(tmp_path):
    panels = json.loads(Path("monitoring/dashboard.json").read_text())["panels"]
    queries = [
        target["expr"].replace("$__rate_interval", "5m") for panel in panels for target in panel["targets"]
    ]
    absent = [(f"absent({re.sub(r'[$](instance|chain)', '.*', query)})", []) for query in queries]
    assert absent
    evaluate(tmp_path, [(lambda *_: None, absent)])
