"""The worked examples of a tap, a routed function and a container, with real packets."""

import os
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
import yaml

from backstop.harness.deployment import Deployment
from tests.controller.live import pings, traffic
from tests.machine import need
from tests.stock import pings as mn_pings
from tests.stock import stock, wait_state
from tests.support import wait_for
from vnf_agent.processes import scratch_folder

pytestmark = pytest.mark.lab

SCENARIOS = Path("mininet_scenarios/scenarios").absolute()


def example(name):
    return Deployment(SCENARIOS / name, bfd_ms=200, allow_commands=True)


def active(deployment, stage):
    return deployment.lab.instances.running[deployment.call("status")["chains"]["office"]["instances"][stage]]


def process_of(instance, name):
    """The id of the program with this name in the instance's own network."""
    for folder in Path("/proc").glob("[0-9]*"):
        try:
            inside = (folder / "ns/net").stat().st_ino == instance.namespace.inode
            if inside and (folder / "comm").read_text().strip() == name:
                return int(folder.name)
        except OSError:
            continue
    return None


def await_move_from(deployment, instance):
    def moved(status):
        chain = status["chains"]["office"]
        return chain["instances"] and instance.name not in chain["instances"]

    deployment.wait_until(moved, f"moved off {instance.name}")


@contextmanager
def website(deployment, folder):
    """Yields a function that fetches a path from the chain's source. The server's log is in `folder`."""
    source, target = deployment.lab.ends(deployment.scenario.chains["office"])
    serving = (sys.executable, "-m", "http.server", "80", "-b", target.ipv4, "-d", folder)
    with (
        (folder / "log").open("w") as log,
        target.namespace.spawn(*serving, stdout=log, stderr=log) as server,
    ):
        try:
            yield lambda path: source.namespace.run(
                "curl", "-si", "-m2", "--noproxy", "*", f"http://{target.ipv4}{path}", check=False
            ).lower()
        finally:
            server.kill()


@pytest.mark.needs("tcpdump")
def test_tcpdump_sees_both_directions_and_its_death_costs_no_packet():
    with example("tap.yaml") as deployment:
        source, target = deployment.lab.ends(deployment.scenario.chains["office"])

        def recorded(instance):
            assert pings(source, target.ipv4)
            output = deployment.lab.instances.stats()[instance.name]["output"]
            return "echo request" in output and "echo reply" in output

        first = active(deployment, 1)
        wait_for(lambda: recorded(first), "both directions in tcpdump")
        with traffic(deployment) as seen:
            os.kill(process_of(first, "tcpdump"), signal.SIGKILL)
            await_move_from(deployment, first)
            standby = active(deployment, 1)
            wait_for(lambda: recorded(standby), "both directions in the standby")
            deployment.lab.instances.set_passing(standby.name, False)
            await_move_from(deployment, standby)
        assert (seen.lost, seen.bypassed) == (0, 0)


@pytest.mark.needs("haproxy", "curl")
def test_haproxy_on_a_router_survives_a_hang_that_bfd_cannot_see(tmp_path):
    with example("routed.yaml") as deployment, website(deployment, tmp_path) as fetch:
        source, target = deployment.lab.ends(deployment.scenario.chains["office"])
        wait_for(lambda: "via: haproxy" in fetch("/"), "a page through the proxy")
        assert "403" in fetch("/admin")
        assert {line.split()[0] for line in (tmp_path / "log").read_text().splitlines() if "GET" in line} == {
            source.ipv4
        }
        assert pings(source, target.ipv6)
        first = active(deployment, 0)
        with traffic(deployment) as seen:
            first.namespace.sysctl({"net/ipv4/ip_forward": 0})
            await_move_from(deployment, first)
        assert seen.lost and not seen.bypassed
        assert "via: haproxy" in fetch("/")
        first.namespace.sysctl({"net/ipv4/ip_forward": 1})
        deployment.wait_until(lambda status: status["chains"]["office"]["on_primary"], "back on the primary")


@pytest.fixture
def short():
    with scratch_folder() as folder:  # the engines take no long path for their sockets
        yield folder


@pytest.fixture
def podman(tmp_path, short, monkeypatch):
    need("podman")
    storage = tmp_path / "storage.conf"
    storage.write_text(f'[storage]\ndriver = "vfs"\ngraphroot = "{tmp_path}/root"\nrunroot = "{short}"\n')
    monkeypatch.setenv("CONTAINERS_STORAGE_CONF", str(storage))
    monkeypatch.setenv("DOCKER_HOST", f"unix://{short}/none")


@pytest.fixture
def docker(podman, tmp_path, short, monkeypatch):
    """A daemon of our own, in a network namespace of its own. Podman is there too, and lacks the image."""
    unpacked = Path(sys.prefix, "docker/usr")
    monkeypatch.setenv("PATH", f"{unpacked}/bin:{unpacked}/sbin:{os.environ['PATH']}")
    monkeypatch.setenv("DOCKER_HOST", f"unix://{short}/docker.sock")
    need("dockerd", "containerd", "runc")
    (short / "daemon.json").write_text("{}")
    options = [f"--data-root={tmp_path}/docker", f"--exec-root={short}/run", f"--pidfile={short}/pid"]
    options += [f"--config-file={short}/daemon.json", f"--host={os.environ['DOCKER_HOST']}"]
    options += ["--storage-driver=vfs", "--bridge=none", "--iptables=false"]
    # These mounts hide any containerd and any settings of the machine's own Docker.
    private = 'for d in /etc/docker /run/containerd; do mount -m -t tmpfs none $d; done; exec "$@"'
    with subprocess.Popen(
        ["unshare", "--net", "--mount", "sh", "-ec", private, "sh", "dockerd", *options]
    ) as daemon:
        try:
            wait_for(lambda: not subprocess.run(["docker", "info"], capture_output=True).returncode, "Docker")
            yield
        finally:
            daemon.terminate()


@pytest.mark.needs("haproxy", "curl")
@pytest.mark.parametrize("engine", ["podman", "docker"])
def test_a_container_is_limited_fails_over_and_ends_with_the_lab(tmp_path, request, engine):
    request.getfixturevalue(engine)

    def ask(*words):
        return subprocess.run([engine, *words], capture_output=True, text=True, check=True).stdout.split()

    subprocess.run(["sh", SCENARIOS / "proxy_image.sh", engine], check=True)
    with example("container.yaml") as deployment, website(deployment, tmp_path) as fetch:
        wait_for(lambda: "via: haproxy" in fetch("/"), "a page through the proxy")
        proxies = ask("ps", "-q", "--filter=ancestor=localhost/backstop-proxy")
        assert ask("inspect", "--format={{.HostConfig.NanoCpus}}", *proxies) == ["500000000"] * 2
        first = active(deployment, 0)
        os.kill(process_of(first, "haproxy"), signal.SIGKILL)
        await_move_from(deployment, first)
        wait_for(lambda: "403" in fetch("/admin"), "the standby to filter")
    wait_for(lambda: not ask("ps", "-aq"), "the containers to be removed")


@pytest.mark.needs("haproxy", "podman")
def test_the_agent_runs_a_container_beside_stock_mininet(tmp_path):
    (tmp_path / "storage.conf").write_text(
        '[storage]\ndriver = "vfs"\ngraphroot = "/tmp/root"\nrunroot = "/run/root"\n'
    )
    storage = {"CONTAINERS_STORAGE_CONF": str(tmp_path / "storage.conf")}
    scenario = yaml.safe_load((SCENARIOS / "container.yaml").read_text())
    scenario["chains"] = {"web": {"from": "h1", "to": "h2", "through": ["proxy"]}}
    del scenario["topology"]
    (tmp_path / "scenario.yaml").write_text(yaml.safe_dump(scenario))
    with stock(tmp_path) as machine:
        built = machine.run(
            "env", *map("=".join, storage.items()), "sh", SCENARIOS / "proxy_image.sh", "podman"
        )
        assert built.returncode == 0, built.stderr
        machine.controller.start(env={"BACKSTOP_SCENARIO": "scenario.yaml"})
        machine.mn.start("--topo", "linear,2")
        machine.agent.start("--allow-commands", "--bfd", 200, env=storage)
        wait_state(machine, "web")
        assert mn_pings(machine, "h1", "10.0.0.2")
        assert "ttl=63" in machine.mn("h1 ping -c1 10.0.0.2")


def test_hosts_with_ip_forward_are_appliances_as_they_are(tmp_path):
    with stock(tmp_path) as machine:
        machine.controller.start(env={"BACKSTOP_SCENARIO": str(SCENARIOS / "own_routers.yaml")})
        machine.mn.start("--custom", SCENARIOS / "own_routers.py", "--topo", "routers")
        wait_state(machine, "office")
        for router, failure in (("fw1", "fw1 sysctl -w net.ipv4.ip_forward=0"), ("fw2", "")):
            machine.wait_status(
                lambda now, router=router: (
                    now["chains"]["office"]["route"] is not None
                    and ("s2" in now["chains"]["office"]["path"]) == (router == "fw2")
                ),
                router,
            )
            assert mn_pings(machine, "h1", "10.0.0.3")
            assert "ttl=63" in machine.mn("h3 ping -c1 -w10 -M do -s 1472 10.0.0.1")
            machine.mn("h1 timeout 0.3 bash -c 'echo > /dev/tcp/10.0.0.3/23'")
            assert "packets 0 " not in machine.mn(f"{router} nft list ruleset")
            machine.mn(failure)
        assert machine.mn("h1 nstat -az IcmpInRedirects").split()[-2] == "0"
