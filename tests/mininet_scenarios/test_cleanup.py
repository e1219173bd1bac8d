"""However the lab ends, nothing of its own is left and nothing of anyone else's is touched."""

import os
import signal
import subprocess
import sys
import uuid
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import mininet.net
import pytest

from mininet_scenarios.lab import Lab, network
from tests.mininet_scenarios.bare import DIAMOND, SLOW_BFD, pair, pings, steer
from tests.support import wait_for
from vnf_agent.netns import Namespace

pytestmark = pytest.mark.lab


def marked(mark):
    """The processes that inherited a mark in their environment, by id, with their command lines."""
    found = {}
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if mark.encode() in (process / "environ").read_bytes():
                found[int(process.name)] = (process / "cmdline").read_text().replace("\0", " ")
    return found


@pytest.fixture(scope="module")
def neighbour():
    """Somebody else's bridges and Open vSwitch processes, with the same names as ours."""
    with Lab(pair(), (), bfd_ms=0) as lab:
        steer(lab)
        yield lab


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.parametrize(
    ("arguments", "awaited"),
    [
        (["lab", DIAMOND, "--port", "1", "--bfd", "0"], "sleep 1002"),
        (["run", DIAMOND, "--bfd", str(SLOW_BFD), "--repeat", "50", "--stop-controller"], "sender.py"),
    ],
)
def test_nothing_is_left(neighbour, number, arguments, awaited, tmp_path):
    mark, interfaces = uuid.uuid4().hex, sorted(os.listdir("/sys/class/net"))
    with TemporaryDirectory(dir="/tmp") as folder:
        environment = {"MARK": mark, "TMPDIR": folder, "BACKSTOP_LAB_SOCKET": str(tmp_path / "lab")}
        with subprocess.Popen(
            [sys.executable, "-m", "backstop", *arguments],
            env=os.environ | environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        ) as process:
            try:
                print(
                    "h1 setsid nohup sleep 1001 >/dev/null &\nh1 sleep 1002", file=process.stdin, flush=True
                )
                wait_for(lambda: any(awaited in line for line in marked(mark).values()), awaited)
                assert sum("ovs-vswitchd" in line for line in marked(mark).values()) >= 4
                process.send_signal(number)
                assert "Traceback" not in process.stderr.read()
                assert process.wait() in (130, -signal.SIGKILL)
            finally:
                process.kill()
        wait_for(lambda: not marked(mark), "its processes to go")
        assert list(Path(folder).glob("backstop-run-*")) == []
    assert sorted(os.listdir("/sys/class/net")) == interfaces
    assert pings(neighbour, seconds=10)
    if (tmp_path / "lab").exists():
        assert number == signal.SIGKILL
        with Lab(pair(), (), socket=tmp_path / "lab", bfd_ms=0):
            pass  # the stale socket is no obstacle


def test_the_machines_limits_are_left_alone_and_pingall_does_not_need_them(monkeypatch):
    monkeypatch.setattr(mininet.net.Mininet, "inited", False)
    monkeypatch.setattr(mininet.net, "fixLimits", lambda: pytest.fail("the machine's limits were raised"))
    monkeypatch.setattr(network, "_MOST_HOSTS_FOR_ARP", 1)
    with Lab(pair(), (), bfd_ms=0) as lab:
        steer(lab)
        lab.run("a", "ip", "neighbour", "add", "10.0.0.99", "lladdr", "02:00:00:00:00:99", "dev", "h1-eth0")
        assert lab.net.pingAll(timeout="10") == 0
        assert lab.run("a", "ip", "-4", "neighbour").split()[::6] == ["10.0.0.99"]
        assert lab.run("b", "ip", "-4", "neighbour") == ""


def test_ctrl_c_ends_the_lab_whichever_thread_the_kernel_gives_it_to(tmp_path, monkeypatch):
    monkeypatch.delenv("OPENBLAS_NUM_THREADS")  # A user's lab also has threads that are not Python's.
    mark = uuid.uuid4().hex
    with subprocess.Popen(
        [sys.executable, "-m", "backstop", "lab", DIAMOND, "--port", "1", "--bfd", "0"],
        env=os.environ | {"MARK": mark, "BACKSTOP_LAB_SOCKET": str(tmp_path / "lab")},
        stdin=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            process.stdin.write(b"h1 sleep 1002\n")
            process.stdin.flush()
            wait_for(lambda: "sleep 1002 " in marked(mark).values(), "the command")
            others = {int(thread) for thread in os.listdir(f"/proc/{process.pid}/task")} - {process.pid}
            os.kill(min(others), signal.SIGINT)  # Linux prefers the thread whose id is given
            assert process.wait(60) == 130
        finally:
            process.kill()
    wait_for(lambda: not marked(mark), "its processes to go")


def test_ctrl_c_while_a_process_starts_does_not_keep_its_namespace_from_closing(monkeypatch):
    def start_and_interrupt(*arguments, start=subprocess.Popen, **options):
        child = start(*arguments, **options)
        signal.raise_signal(signal.SIGINT)
        return child

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), Namespace() as namespace:
            monkeypatch.setattr(subprocess, "Popen", start_and_interrupt)
            namespace.spawn("sleep", "1003")
    finally:
        signal.signal(signal.SIGINT, handler)
    assert not Path(f"/proc/{namespace.pid}").exists()
