"""The REST API's own part: what it passes to the controller, and what it makes of the answers."""

import json
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from urllib.parse import quote

import pytest
from prometheus_client.parser import text_string_to_metric_families

from controller.model.desired import CHANGED_MEANWHILE
from controller.web.metrics import Metrics
from controller.web.polling import INTERVAL
from controller.web.views import definition, function_view
from placement.model.scenario import Discovery
from placement.scenario_file import parse_chain, parse_function
from tests.controller.web.support import NASTY, TABLES, ScriptedController
from tests.support import diamond, wait_for

MAIL = {"name": "mail", "from": "west", "to": "east", "through": ["fw"], "bandwidth": "2Gbit/s"}


def test_a_chain_is_written_as_in_a_scenario(served):
    assert served.api.post("/api/chains", json=MAIL).status_code == 201
    [change] = served.controller.changes
    [chain] = change["put"]
    assert (chain["name"], chain["source"], chain["bandwidth"], change["dry_run"]) == (
        "mail",
        "west",
        2000,
        False,
    )


def test_a_definition_that_was_read_can_be_put_back(served):
    definition = served.stranger.get("/api/chains").json()["web"]["definition"]
    assert served.api.put("/api/chains/web", json=definition | {"bandwidth": 30}).status_code == 200
    [chain] = served.controller.changes[0]["put"]
    assert (chain["through"], chain["bandwidth"]) == (["fw", "tm"], 30)


def test_every_change_of_a_chain_has_a_dry_run(served):
    answers = [
        served.api.post("/api/chains?dry_run=true", json=MAIL),
        served.api.put("/api/chains/mail?dry_run=true", json=MAIL),
        served.api.patch("/api/chains/web?dry_run=true", json={"priority": 3}),
        served.api.delete("/api/chains/web?dry_run=true"),
    ]
    assert [(answer.status_code, answer.json()["dry_run"]) for answer in answers] == [(200, True)] * 4
    assert [change["dry_run"] for change in served.controller.changes] == [True] * 4


@pytest.mark.parametrize(
    ("method", "path", "body", "status", "words"),
    [
        ("POST", "/api/chains", MAIL | {"name": "web"}, 409, "already"),
        ("POST", "/api/chains", MAIL | {"name": 7}, 400, "name"),
        ("POST", "/api/chains", MAIL | {"name": ""}, 400, "name"),
        ("POST", "/api/chains", MAIL | {"name": "\ud800"}, 400, "name"),
        ("POST", "/api/chains", MAIL | {"to": "10.0.0.300"}, 400, "10.0.0.300"),
        ("POST", "/api/chains", MAIL | {"through": ["dpi"]}, 400, "dpi"),
        ("POST", "/api/chains", MAIL | {"bandwidth": float("nan")}, 400, "bandwidth"),
        ("POST", "/api/chains", MAIL | {"dry_run": True}, 400, "dry_run"),
        ("POST", "/api/chains", [MAIL], 400, "JSON object"),
        ("POST", "/api/chains?dryrun=true", MAIL, 400, "dryrun"),
        ("POST", "/api/chains?dry_run=perhaps", MAIL, 400, "dry_run"),
        ("POST", "/api/chains", MAIL | {"through": ["fw", "mine"]}, 403, "command"),
        ("PUT", "/api/chains/mail", MAIL | {"through": ["mine"]}, 403, "command"),
        ("PUT", "/api/chains/other", MAIL, 400, "differs"),
        ("PATCH", "/api/chains/mail", {"priority": 1}, 404, "no chain"),
        ("PATCH", "/api/chains/web", {"bandwith": None}, 400, "bandwith"),
        ("PATCH", "/api/chains/web", {"to": None}, 400, "to"),
        ("PATCH", "/api/chains/web", {"through": ["mine"]}, 403, "command"),
        ("POST", "/api/functions", {"name": "fw"}, 409, "already"),
        ("POST", "/api/functions", {"name": "x", "kind": "command", "command": ["true"]}, 403, "command"),
        ("POST", "/api/functions", {"name": "x", "kind": "container", "image": "a"}, 403, "command"),
        ("POST", "/api/functions", {"name": "x", "command": ["true"]}, 400, "command"),
        ("POST", "/api/functions", {"name": "x", "kind": "shaper"}, 400, "rate"),
        ("PUT", "/api/functions/mine", {"kind": "monitor"}, 403, "command"),
        ("PATCH", "/api/functions/fw", {"rules": [{"action": "drop", "dst_port": 1}]}, 400, "protocol"),
        ("PATCH", "/api/functions/tm", {"policy": "drop"}, 400, "has no policy"),
        ("DELETE", "/api/functions/none", {}, 404, "no function"),
        ("GET", "/api/switches/nowhere", {}, 404, "nowhere"),
        ("GET", "/api/trace?from=west", {}, 400, "to"),
        ("GET", "/api/trace?from=west&to=east&fial=x", {}, 400, "fial"),
        ("GET", "/api/trace?from=nowhere&to=east", {}, 400, "no host"),
        ("DELETE", f"/api/chains/{quote(NASTY, safe='')}", {}, 404, repr(NASTY)),
        ("DELETE", "/api/chains/web", {"dry_run": True}, 400, "body"),
        ("POST", "/api/reload?dry_run=true", {}, 400, "dry_run"),
        ("POST", "/api/drain", {"element": "server:nort"}, 400, "did you mean 'north'"),
        ("POST", "/api/drain", {"element": "controller"}, 400, "expected link"),
        ("POST", "/api/drain", {"element": "server:north+server:south"}, 400, "one element"),
        ("POST", "/api/lab/fail", {"spec": "server:north"}, 503, "lab is not running"),
    ],
)
def test_a_bad_request_never_reaches_the_controller(served, method, path, body, status, words):
    answer = served.api.request(
        method, path, content=json.dumps(body), headers={"Content-Type": "application/json"}
    )
    assert (answer.status_code, served.controller.changes) == (status, [])
    assert words in answer.json()["error"]


def test_a_key_that_is_given_twice_is_refused(served):
    body = '{"match": {"protocol": "tcp", "dst_port": 80, "dst_port": 443}}'
    answer = served.api.patch("/api/chains/web", content=body, headers={"Content-Type": "application/json"})
    assert (answer.status_code, served.controller.changes) == (400, [])


def test_a_definition_keeps_its_ends_and_ranges_as_written():
    scenario = replace(diamond(), discovery=Discovery())
    match = {"protocol": "tcp", "dst_port": "80-1024", "vlan": 7}
    written = {"from": "h1x1", "to": "10.0.0.0/29", "through": ["fw"], "match": match}
    chain = parse_chain("web", written, scenario)
    found = replace(chain, source="west", target="east", source_prefixes=("10.0.0.1/32",))
    shown = json.loads(json.dumps(definition(found)))
    assert shown.items() >= written.items()
    assert parse_chain("web", shown, scenario) == chain


def test_a_firewalls_rules_need_the_token(served):
    def rules(client):
        return client.get("/api/chains/web").json()["instances"]["fw-1"]["settings"]["rules"]

    assert rules(served.api) == [{"action": "drop", "protocol": "tcp", "dst_port": "23-25"}]
    assert rules(served.stranger) == "1, shown only with the token"
    assert "secret" not in served.api.get("/api/chains/web").text + served.api.get("/api/functions").text


def test_a_trace_and_a_switch_are_read_without_the_token(served):
    answer = served.stranger.get("/api/trace?from=west&to=east&port=80&fail=switch:north").json()
    asked = {"source": "west", "target": "east", "protocol": None, "port": 80, "fail": "switch:north"}
    asked["vlan"] = None
    assert (served.controller.traced, answer["path"]) == (asked, ["west", "south", "east"])
    assert served.stranger.get("/api/switches/north").json() == TABLES
    assert served.stranger.get("/api/labels/06:00:00:00:00:01").json()["label"] == "06:00:00:00:00:01"


@pytest.mark.parametrize("path", ["/api/chains/web", "/api/functions/fw"])
def test_a_change_is_made_only_while_its_etag_holds(served, path):
    read = served.api.get(path)
    tag, body = read.headers["ETag"], read.json()["definition"]
    for method in ("PUT", "PATCH", "DELETE"):
        for where, stale in ((path, '"old"'), (path, f"W/{tag}"), (f"{path}-removed", tag)):
            sent = None if method == "DELETE" else body
            assert (
                served.api.request(method, where, json=sent, headers={"If-Match": stale}).status_code == 412
            )
    assert served.controller.changes == []
    answer = served.api.put(path, json=body, headers={"If-Match": f'"old", {tag}'})
    assert (answer.status_code, answer.headers["ETag"]) == (200, tag)
    assert served.controller.changes[0]["expected"]
    served.controller.refusal = f"it {CHANGED_MEANWHILE}"
    assert served.api.put(path, json=body, headers={"If-Match": tag}).status_code == 412


def test_a_function_is_shown_without_its_secrets_and_can_be_put_back():
    written = {
        "kind": "ids",
        "signatures": ["evil, text"],
        "mttr": "2h",
        "availability": 0.99,
        "delay": "2ms",
    }
    function = parse_function(
        "guard", written | {"service_rate": 500, "resources": {"memory": 2}, "tap": True}
    )
    scenario = replace(diamond(), functions={"guard": function})
    shown = json.loads(json.dumps(function_view("guard", scenario, has_token=True)["definition"]))
    assert parse_function("guard", shown) == function
    assert "evil" not in json.dumps(function_view("guard", scenario, has_token=False))


def test_a_refusal_comes_with_its_reason(served):
    served.controller.refusal = "no route has 2000 Mbit/s"
    answer = served.api.post("/api/chains", json=MAIL)
    assert (answer.status_code, answer.json()) == (422, {"error": "no route has 2000 Mbit/s"})


def test_a_link_is_drained_by_either_of_its_names(served):
    served.api.post("/api/drain", json={"element": "link:north,west"}).raise_for_status()
    assert served.controller.changes == [{"op": "drain", "element": "link:west,north"}]


def test_a_stream_resumes_and_then_follows(served):
    for kind in ("old", "missed"):
        served.controller.happen(kind)
    seen = {"Last-Event-ID": str(len(served.controller.events) - 1)}
    wait_for(lambda: len(served.stranger.get("/api/events").json()) == len(served.controller.events))
    with served.stranger.stream("GET", "/api/events/stream", headers=seen) as stream:
        events = (json.loads(line[5:]) for line in stream.iter_lines() if line.startswith("data:"))
        assert next(events)["kind"] == "missed"
        served.controller.happen("new")
        assert next(events)["kind"] == "new"


def test_any_number_of_clients_cost_the_controller_the_same(served):
    before, started = served.controller.reads.copy(), time.monotonic()
    paths = ["/api/status", "/metrics", "/api/plan", "/api/chains", "/api/events"] * 30
    with ThreadPoolExecutor(10) as pool:
        assert {answer.status_code for answer in pool.map(served.stranger.get, paths)} == {200}
    asked = served.controller.reads - before
    assert asked["status"] <= 2 + (time.monotonic() - started) / INTERVAL
    assert asked["plan"] <= 1


def test_openapi_describes_each_route_and_which_need_the_token(served):
    description = served.stranger.get("/openapi.json").json()
    routes = {
        (method, path): route for path, item in description["paths"].items() for method, route in item.items()
    }
    assert {("get", "/api/events/stream"), ("delete", "/api/chains/{name}"), ("post", "/api/drain")} <= set(
        routes
    )
    assert all(("security" in route) == (method != "get") for (method, _), route in routes.items())
    body = routes["post", "/api/chains"]["requestBody"]["content"]["application/json"]["schema"]
    assert {"name", "from", "to", "through"} == set(body["required"])
    for reference in json.dumps(description).split('"$ref": "')[1:]:
        assert (
            reference.partition('"')[0].removeprefix("#/components/schemas/")
            in description["components"]["schemas"]
        )


def samples(text):
    families = text_string_to_metric_families(text)
    return {
        (sample.name, *sample.labels.values()): sample.value
        for family in families
        for sample in family.samples
    }


def test_metrics_say_what_the_controller_does():
    name, metrics = NASTY + '\n"} 1', Metrics()
    metrics.observe({"kind": "failover", "by": "controller", "notified": 10.0, "confirmed": 10.004})
    metrics.observe({"kind": "plan", "seconds": 0.5})
    found = samples(metrics.render(ScriptedController(name).status).decode())
    assert [found["backstop_chain_state", name, state] for state in ("protected", "down")] == [1, 0]
    assert found["backstop_chain_failovers_total", name] == 2
    assert found["backstop_chain_packets_total", name] == 70
    assert found["backstop_chain_state", name, "unknown"] == 0
    assert found["backstop_chain_evidence_age_seconds", name] == 0.4
    assert found["backstop_chain_loss_ratio", name] == 0.025
    assert [found["backstop_events_total", kind] for kind in ("plan", "drift")] == [1, 0]
    assert found["backstop_switch_rules", "west"] == 9
    assert found["backstop_recovery_seconds_sum", "controller"] == pytest.approx(0.004)
    assert found["backstop_solver_seconds_sum",] == 0.5
    silent = samples(metrics.render(None).decode())
    assert (found["backstop_up",], silent["backstop_up",]) == (1, 0)
    assert ("backstop_switch_rules", "west") not in silent
