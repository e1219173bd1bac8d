"""`ryu-manager` as users start it, with no switches."""

import os
import re
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from importlib.metadata import distribution
from importlib.util import find_spec
from pathlib import Path

import pytest

from controller.web.access import page_url
from tests.controller.web.support import client
from tests.support import wait_for
from topologies.errors import InputError
from vnf_agent.sockets import call

MANAGER = Path(sys.executable).with_name("ryu-manager")
FRAMEWORKS = pytest.mark.parametrize("framework", ["", "os-ken"])
FURTHER_APP = """
from controller.support.framework import app_base

class Further(app_base()):
    pass
"""


def environment(folder, **settings):
    files = {
        "STATE": folder / "state.json",
        "CONTROL_SOCKET": folder / "c.sock",
        "LAB_SOCKET": folder / "l.sock",
    }
    named = {
        f"BACKSTOP_{name.upper()}": str(value) for name, value in {"HTTP": "off", **files, **settings}.items()
    }
    # eventlet keeps its complaints to itself under pytest.
    return {name: value for name, value in os.environ.items() if name != "PYTEST_CURRENT_TEST"} | named


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def listeners(port):
    lines = subprocess.run(
        ["ss", "-Hltn", f"sport = :{port}"], capture_output=True, text=True, check=True
    ).stdout
    return [line.split()[3] for line in lines.splitlines()]


@contextmanager
def running(folder, *arguments, manager=MANAGER, cwd=None, **settings):
    port = free_port()
    command = [manager, "controller/app.py", *arguments, "--ofp-tcp-listen-port", str(port)]
    with (
        (folder / "log").open("w") as log,
        subprocess.Popen(command, env=environment(folder, **settings), stderr=log, cwd=cwd) as process,
    ):
        try:
            wait_for(lambda: process.poll() is not None or listeners(port), "the controller to listen")
            yield port
        finally:
            process.kill()


@FRAMEWORKS
def test_its_first_message_is_text_that_mininet_can_read(tmp_path, framework):
    with running(tmp_path, framework=framework) as port:
        for _ in range(5):
            with socket.create_connection(("127.0.0.1", port), timeout=60) as connection:
                hello = connection.recv(100)
            # Mininet takes the bytes 1 and 127 for marks of its own.
            assert hello[:2] == b"\4\0" and all(byte != 1 and byte < 127 for byte in hello)


@FRAMEWORKS
def test_it_listens_on_loopback_and_takes_a_config_file_and_further_apps(tmp_path, framework):
    (tmp_path / "further.py").write_text(FURTHER_APP)
    (tmp_path / "ryu.conf").write_text("[backstop]\nscenario = mininet_scenarios/scenarios/diamond.yaml\n")
    arguments = (
        tmp_path / "further.py",
        "--config-file",
        tmp_path / "ryu.conf",
        "--pid-file",
        tmp_path / "pid",
    )
    with running(tmp_path, *arguments, framework=framework) as port:
        assert listeners(port) == [f"127.0.0.1:{port}"]
        assert list(call(tmp_path / "c.sock", "status")["switches"]) == ["branch", "upper", "lower", "centre"]
        assert "RLock" not in (tmp_path / "log").read_text()
        assert (tmp_path / "c.sock").stat().st_mode & 0o777 == 0o600
        for op, arguments, cause in (
            ("_apply", {}, "no operation"),
            ("drain", {}, "element"),
            ("audit", {}, "waiting"),
        ):
            with pytest.raises(InputError, match=cause):
                call(tmp_path / "c.sock", op, **arguments)
    assert "further.py of Further" in (tmp_path / "log").read_text()
    assert (tmp_path / "pid").read_text().isdigit()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"scenario": "missing.yaml"}, "missing.yaml"),
        ({"scenario": "missing.yaml", "framework": "os-ken"}, "missing.yaml"),
        ({"recovery": "fast"}, "BACKSTOP_RECOVERY: expected one of"),
        ({"etcd": "nowhere"}, "BACKSTOP_ETCD: expected"),
        ({}, "Address already in use"),
    ],
)
def test_a_bad_start_gets_one_message_and_status_2(tmp_path, settings, cause):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        command = [MANAGER, "controller/app.py", "--ofp-tcp-listen-port", str(taken.getsockname()[1])]
        done = subprocess.run(
            command, env=environment(tmp_path, **settings), capture_output=True, text=True, check=False
        )
    assert done.returncode == 2
    assert cause in done.stderr.splitlines()[-1]
    assert "Traceback" not in done.stderr


def ryus_own_manager(folder):
    """The script that pip writes for Ryu. scripts/check-install has pip really write it."""
    if not find_spec("ryu"):
        pytest.skip("Ryu does not build on this Python")
    [entry] = distribution("ryu").entry_points.select(name="ryu-manager")
    script = folder / "ryu-manager"
    script.write_text(f"#!{sys.executable}\nfrom {entry.module} import {entry.attr}\n{entry.attr}()\n")
    script.chmod(0o755)
    return script


@pytest.mark.parametrize("in_checkout", [True, False])
def test_ryus_own_manager_runs_the_app(tmp_path, in_checkout):
    with running(tmp_path, manager=ryus_own_manager(tmp_path), cwd=None if in_checkout else tmp_path) as port:
        assert listeners(port) == [f"127.0.0.1:{port}"]
        assert call(tmp_path / "c.sock", "status")["errors"] == 0
    assert not re.search("RLock|Warning|Traceback", (tmp_path / "log").read_text())


def test_ryus_own_manager_gives_one_message_for_a_bad_start(tmp_path):
    command, settings = [ryus_own_manager(tmp_path), "controller/app.py"], environment(tmp_path, recovery="x")
    done = subprocess.run(command, env=settings, capture_output=True, text=True, check=False)
    assert done.returncode == 2 and done.stderr.splitlines()[-1].startswith("BACKSTOP_RECOVERY")


def test_the_manager_of_a_python_without_backstop_hands_over_to_the_checkouts(tmp_path):
    manager = tmp_path / "ryu-manager"
    manager.write_text(f"#!{sys.executable} -IS\nimport runpy, sys\nrunpy.run_path(sys.argv[1])\n")
    manager.chmod(0o755)
    with running(tmp_path, manager=manager) as port:
        assert listeners(port)
    assert ".venv/bin/ryu-manager takes over" in (tmp_path / "log").read_text()


def test_no_other_program_is_changed():
    check = "import sys; sys.exit('eventlet' in sys.modules or 'controller' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check], check=False).returncode == 0


def test_two_controllers_started_together_both_serve_a_page(tmp_path):
    folders = [tmp_path / "a", tmp_path / "b"]
    for folder in folders:
        folder.mkdir()
    with ThreadPoolExecutor() as pool, ExitStack() as stack:
        list(pool.map(lambda folder: stack.enter_context(running(folder, http="")), folders))
        pages = {wait_for(lambda folder=folder: page_url(folder / "c.sock"), "a page") for folder in folders}
    assert len({page.partition("#")[0] for page in pages}) == 2


@FRAMEWORKS
def test_killed_helpers_come_back_with_the_same_address_and_token(tmp_path, framework):
    scenario = "mininet_scenarios/scenarios/diamond.yaml"
    with running(tmp_path, "--pid-file", tmp_path / "pid", framework=framework, http="0", scenario=scenario):
        url = wait_for(lambda: page_url(tmp_path / "c.sock"), "a page")
        pid = (tmp_path / "pid").read_text()
        with client(url) as api:
            assert api.get("/api/status").is_success
        helpers = subprocess.check_output(["ps", "-o", "pid=", "--ppid", pid]).split()
        assert len(helpers) == 2
        for helper in helpers:
            os.kill(int(helper), signal.SIGKILL)
        wait_for(lambda: "web server stopped (signal 9" in (tmp_path / "log").read_text(), "the notice")
        with client(url) as api:
            assert api.get("/api/status").json()["errors"] == 0
            assert "waiting for its network" in api.post("/api/reload").json()["error"]  # not 401
        assert page_url(tmp_path / "c.sock") == url
    assert "Traceback" not in (tmp_path / "log").read_text()
