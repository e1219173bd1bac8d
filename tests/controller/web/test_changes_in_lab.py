"""Changes through the API, on real switches with traffic flowing."""

import json
import time
from importlib.resources import files
from types import SimpleNamespace

import pytest
from pydantic import TypeAdapter

from controller.web import schemas
from controller.web.access import page_url
from mininet_scenarios.probes import measure
from tests.controller.web.support import client, deployed
from tests.support import backstop, wait_for

pytestmark = pytest.mark.lab

DIAMOND = (files("mininet_scenarios") / "scenarios" / "diamond.yaml").read_text()
# Between the same two hosts as `office`, so that their classifiers are on the same switches.
MAIL = {
    "name": "mail",
    "from": "branch",
    "to": "centre",
    "through": ["monitor"],
    "match": {"protocol": "tcp", "dst_port": 25},
}


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    file = tmp_path_factory.mktemp("api") / "diamond.yaml"
    file.write_text(DIAMOND)
    with deployed(file, bfd_ms=300) as (deployment, _):
        yield SimpleNamespace(deployment=deployment, file=file)


@pytest.fixture
def deployment(running):
    yield running.deployment
    running.file.write_text(DIAMOND)


@pytest.fixture
def api(deployment):
    with client(page_url(deployment.controller.socket)) as api:
        yield api


def office_during(deployment, changes):
    """What became of the probes of `office` while `changes` ran."""

    def act():
        started = time.time()
        changes()
        return started

    found = measure(deployment.lab, act, [], ["office"], after=0.2, patience=60)["chains"]["office"]
    assert found["sent"] > 0
    return {key: found[key] for key in ("recovered", "lost", "bypassed")}


def everything(deployment):
    deployment.settle()
    rules = {
        node: sorted(switch.ofctl("dump-flows", "--no-stats").splitlines())
        for node, switch in deployment.lab.switches.items()
    }
    stored = (deployment.folder / "state.json").read_text()
    return (
        rules,
        stored,
        deployment.call("plan"),
        deployment.call("scenario"),
        deployment.lab.status()["instances"],
    )


UNHARMED = {"recovered": True, "lost": 0, "bypassed": 0}


def test_adding_changing_and_removing_a_chain_loses_no_packet_of_another(deployment, api):
    def changes():
        assert api.post("/api/chains", json=MAIL).status_code == 201
        assert len(api.get("/api/chains/mail").json()["status"]["instances"]) == 1
        api.put("/api/chains/mail", json=MAIL | {"through": ["firewall", "monitor"]}).raise_for_status()
        assert len(api.get("/api/chains/mail").json()["status"]["instances"]) == 2
        api.delete("/api/chains/mail").raise_for_status()

    instances = deployment.lab.status()["instances"]
    assert office_during(deployment, changes) == UNHARMED
    assert list(api.get("/api/chains").json()) == ["office"]
    wait_for(lambda: deployment.lab.status()["instances"] == instances, "the chain's instances to stop")


def test_a_refusal_a_dry_run_and_a_bad_scenario_change_nothing(deployment, running, api):
    before = everything(deployment)
    assert api.post("/api/chains?dry_run=true", json=MAIL).json()["plan"]["chains"]["mail"]["admitted"]
    assert "office" not in api.delete("/api/chains/office?dry_run=true").json()["plan"]["chains"]
    office = api.get("/api/chains/office").json()["definition"]
    refused = [
        api.post("/api/chains", json=MAIL | {"bandwidth": "5Gbit/s"}),
        api.post("/api/chains", json=MAIL | {"match": {}}),  # claims the same traffic as `office`
        api.put("/api/chains/office", json=office | {"max_delay": "0.5ms"}),
        api.post("/api/drain", json={"element": "switch:branch"}),
    ]
    for text in (DIAMOND.replace("to: centre", "to: nowhere"), DIAMOND + "}{"):
        running.file.write_text(text)
        refused.append(api.post("/api/reload"))
    assert [answer.status_code for answer in refused] == [422] * 6
    assert "nowhere" in refused[4].json()["error"]
    assert everything(deployment) == before


def test_draining_moves_traffic_without_losing_any(deployment, api):
    def drain():
        now = api.post("/api/drain", json={"element": "switch:upper"}).json()
        assert now["chains"]["office"]["path"] == ["branch", "lower", "centre"]

    assert office_during(deployment, drain) == UNHARMED
    assert api.post("/api/undrain", json={"element": "switch:upper"}).json()["drained"] == []
    deployment.wait_until(lambda now: now["chains"]["office"]["on_primary"], "back on its primary")


def test_the_answers_are_as_described(api):
    shapes = {
        "status": schemas.Status,
        "topology": schemas.Topology,
        "chains": dict[str, schemas.ChainView],
        "events": list[schemas.Event],
        "lab": schemas.Lab,
    }
    for path, shape in shapes.items():
        assert TypeAdapter(shape).validate_json(api.get(f"/api/{path}").text, strict=True)


def test_a_change_survives_a_restart(deployment):
    add = (
        "chain",
        "add",
        "late",
        "--from",
        "upper",
        "--to",
        "lower",
        "--through",
        "firewall,monitor",
        "--json",
    )
    old = page_url(deployment.controller.socket)
    planned = json.loads(backstop(*add, "--url", old).stdout)["plan"]["chains"]["late"]
    deployment.controller.restart()
    url = wait_for(lambda: (new := page_url(deployment.controller.socket)) != old and new, "a new web server")
    deployment.settle()
    assert (
        json.loads(backstop("status", "--json", "--url", url).stdout)["chains"]["late"]["path"]
        == planned["path"]
    )
    late = measure(
        deployment.lab, None, [], ["late"], scenario=deployment.discovered(), after=0.1, patience=60
    )
    assert (late["chains"]["late"]["recovered"], late["chains"]["late"]["bypassed"]) == (True, 0)
    assert backstop("chain", "remove", "late", "--url", url).returncode == 0
