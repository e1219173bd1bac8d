"""Who may ask what, and the life of the web process."""

import os
import socket
import subprocess
from urllib.parse import urlsplit

import httpx
import pytest

from controller.web.access import listen_address, page_url, url_file
from controller.web.guard import MAX_BODY
from tests.controller.web.support import client, web_command, web_process
from tests.support import wait_for
from topologies.errors import InputError

DRAIN = {"element": "server:north"}


@pytest.mark.parametrize("headers", [{}, {"Authorization": "Bearer"}, {"Authorization": "Bearer é".encode()}])
def test_every_change_needs_the_token(served, headers):
    paths = served.stranger.get("/openapi.json").json()["paths"]
    changes = [(method, path) for path, item in paths.items() for method in item if method != "get"]
    answers = [served.stranger.request(*change, json=DRAIN, headers=headers) for change in changes]
    assert {answer.status_code for answer in answers} == {401}
    assert served.controller.changes == []


@pytest.mark.parametrize(
    "headers",
    [
        {"Host": "rebound.example"},
        {"Host": "localhost.example:8080"},
        {"Host": "192.0.2.1"},
        {"Origin": "http://site.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "same-site"},
    ],
)
def test_other_hosts_and_origins_are_refused_even_with_the_token(served, headers):
    assert served.api.get("/api/status", headers=headers).status_code == 403
    assert served.api.post("/api/drain", json=DRAIN, headers=headers).status_code == 403
    assert served.controller.changes == []


@pytest.mark.parametrize("host", ["localhost:9000", "127.0.0.1", "[::1]:9000"])
def test_a_tunnel_may_use_any_local_name_and_port(served, host):
    assert served.stranger.get("/api/status", headers={"Host": host, "Origin": f"http://{host}"}).is_success


@pytest.mark.parametrize("body", [b" " * (MAX_BODY + 1), [b" " * 1000] * 70], ids=["declared", "chunked"])
def test_a_large_request_is_refused(served, body):
    assert served.api.post("/api/chains", content=body).status_code == 413


@pytest.mark.parametrize(
    "body", [b"[" * 50_000, b"{", b"\xff\xfe\xfd", b""], ids=["deep", "cut", "binary", "none"]
)
def test_what_is_not_json_is_bad_input(served, body):
    answer = served.api.post("/api/chains", content=body, headers={"Content-Type": "application/json"})
    assert (answer.status_code, list(answer.json())) == (400, ["error"])


def test_reading_shows_neither_the_token_nor_a_functions_command(served):
    for path in (
        "/",
        "/api/topology",
        "/api/plan",
        "/api/chains",
        "/api/status",
        "/metrics",
        "/openapi.json",
    ):
        answer = served.stranger.get(path).raise_for_status()
        assert "secret" not in answer.text
        assert served.url.partition("=")[2] not in answer.text
        assert "default-src 'none'" in answer.headers["Content-Security-Policy"]


def test_it_listens_on_loopback_and_keeps_its_token_private(served):
    assert urlsplit(served.url).hostname == "127.0.0.1"
    assert url_file(served.control).stat().st_mode & 0o777 == 0o600
    assert [listen_address(text) for text in ("80", ":80", "[::1]:80")] == [("127.0.0.1", 80)] * 2 + [
        ("::1", 80)
    ]
    for text in ("", "localhost", "70000", "-1"):
        with pytest.raises(InputError, match="BACKSTOP_HTTP"):
            listen_address(text)


def test_a_chosen_token_is_used_and_a_missing_controller_is_named(tmp_path):
    with web_process(tmp_path / "c.sock", BACKSTOP_TOKEN="chosen") as url, client(url) as api:
        assert url.endswith("#token=chosen")
        answer = api.post("/api/reload")
        assert (answer.status_code, answer.json()["error"]) == (503, "the controller is not running")
        assert "backstop_up 0" in api.get("/metrics").text
    assert list(tmp_path.iterdir()) == []


def test_a_taken_port_costs_one_line_and_is_served_once_it_is_free(tmp_path):
    control = tmp_path / "c.sock"
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with subprocess.Popen(web_command(control, port), stderr=subprocess.PIPE, text=True) as process:
            try:
                assert f"127.0.0.1:{port}: Address already in use" in process.stderr.readline()
                taken.close()
                assert f":{port}/" in wait_for(lambda: page_url(control))
            finally:
                process.terminate()
            assert process.stderr.read() == ""


def test_a_server_that_cannot_start_says_so_once_and_backs_off(tmp_path):
    control, starts = tmp_path / "c.sock", tmp_path / "starts"
    starts.touch()
    (tmp_path / "uvicorn.py").write_text(
        f"import time\nprint(time.time(), file=open({str(starts)!r}, 'a'), flush=True)\n"
        "raise ImportError('broken')"
    )
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    with subprocess.Popen(
        web_command(control), env=environment, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            with (
                client(wait_for(lambda: page_url(control))) as api,
                pytest.raises(httpx.TransportError) as end,
            ):
                api.get("/metrics")
            assert not isinstance(end.value, httpx.TimeoutException)
            wait_for(lambda: len(starts.read_text().split()) >= 4)
        finally:
            process.terminate()
        assert process.stderr.read() == "the web server stopped (ImportError: broken); starting it again\n"
    times = [float(text) for text in starts.read_text().split()]
    assert times[3] - times[2] >= 1


def test_it_ends_when_its_parent_is_killed(tmp_path):
    control = tmp_path / "c.sock"
    with subprocess.Popen(web_command(control), stdout=subprocess.PIPE, stderr=subprocess.PIPE) as parent:
        try:
            url = wait_for(lambda: page_url(control))
            assert url in parent.stdout.readline().decode()
            with client(url) as api:
                assert api.get("/metrics").is_success
        finally:
            parent.kill()
        assert parent.stderr.read() == b""  # the pipe closes only when the child has gone too
    assert not url_file(control).exists()


def test_a_dead_servers_address_is_not_believed(tmp_path):
    url_file(tmp_path / "c.sock").write_text("http://127.0.0.1:1/#token=old\n")
    assert page_url(tmp_path / "c.sock") is None
