"""Redundant controllers, as real processes, with a real etcd."""

import signal
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace

import pytest

from backstop.harness.controller_process import ControllerProcess
from backstop.harness.local_etcd import LocalEtcd
from controller.runtime.cluster.etcd import Etcd, EtcdStore
from tests.controller.live import deploy, traffic
from tests.support import wait_for
from topologies.errors import InputError

pytestmark = [pytest.mark.lab, pytest.mark.needs("etcd")]


def chain(name, port):
    return {
        "name": name,
        "source": "west",
        "target": "east",
        "through": ["tm"],
        "match": {"protocol": "udp", "dst_port": port},
    }


def status_of(controller):
    with suppress(OSError):
        return controller.call("status") if controller.running and not controller.frozen else None
    return None


@dataclass
class Cluster:
    deployment: object
    controllers: list
    etcd: LocalEtcd

    def roles(self):
        return sorted((status_of(controller) or {}).get("role", "gone") for controller in self.controllers)

    def leader(self):
        def settled():
            return next(filter(lambda one: (status_of(one) or {}).get("settled"), self.controllers), None)

        self.deployment.controller = wait_for(settled, "a leader")
        return self.deployment.controller


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    with ExitStack() as stack:
        etcd = stack.enter_context(LocalEtcd(folder))
        others = [stack.enter_context(ControllerProcess(folder, {})) for _ in range(2)]
        options = {"environment": {"BACKSTOP_ETCD": etcd.url}, "more_ports": [other.port for other in others]}
        deployment = stack.enter_context(deploy(folder, **options))
        for other in others:
            other.environment = deployment.controller.environment
        yield Cluster(deployment, [deployment.controller, *others], etcd)


@pytest.fixture
def cluster(shared):
    for controller in shared.controllers:
        controller.start()
    wait_for(lambda: shared.roles() == ["leader", "standby", "standby"], "one leader")
    shared.leader()
    yield shared
    assert shared.leader().call("audit")["differences"] == []


def test_killing_the_leader_loses_no_packet_and_no_acknowledged_chain(cluster):
    old = cluster.leader()
    standby = next(other for other in cluster.controllers if other is not old)
    with pytest.raises(InputError, match="standing by"):
        standby.call("change", put=[chain("stray", 7)])
    with traffic(cluster.deployment) as seen:
        old.call("change", put=[chain("dns", 53)])
        old.kill()
        status = cluster.leader().call("status")
    assert (seen.lost, seen.bypassed, status["errors"]) == (0, 0, 0)
    assert {name: found["state"] for name, found in status["chains"].items()} == {
        "web": "protected",
        "dns": "protected",
    }


def test_a_frozen_leader_that_returns_is_fenced_by_the_switches_and_by_etcd(cluster):
    etcd, old = Etcd.parse(cluster.etcd.url), cluster.leader()
    store = EtcdStore(etcd, int(etcd.get("leader", 10)["create_revision"]))
    with traffic(cluster.deployment) as seen:
        old.freeze()
        new = cluster.leader()
        new.call("change", put=[chain("time", 123)])
        cluster.etcd.process.send_signal(signal.SIGSTOP)  # so that only the switches can tell it
    assert seen.lost == 0
    try:
        cluster.deployment.lab.fail("link:west,a")  # the old leader wakes to this, and tries to act
        wait_for(lambda: new.call("status")["chains"]["web"]["path"] == ["west", "b", "east"], "the failover")
        old.thaw()
        wait_for(lambda: old.call("status")["role"] == "standby", "the old leader to stand by")
    finally:
        cluster.etcd.process.send_signal(signal.SIGCONT)
    said = [event["text"] for event in old.call("events")]
    assert "has a newer leader" in " ".join(said), "\n".join(said)
    with pytest.raises(InputError, match="another controller leads"):
        wait_for(lambda: store.save(replace(store.load(), edits={})))
    cluster.leader()
    assert "time" in cluster.deployment.repair()["chains"]


def test_without_etcd_the_leader_still_recovers_chains_but_refuses_changes(cluster):
    leader, deployment = cluster.leader(), cluster.deployment
    with traffic(deployment) as seen:
        cluster.etcd.stop()
        with pytest.raises(InputError, match="does not answer"):
            leader.call("change", put=[chain("lost", 9)])
    assert seen.lost == 0
    deployment.lab.fail("server:a")
    deployment.wait_until(
        lambda now: now["down"] and now["chains"]["web"]["state"] == "protected", "protected anew"
    )
    assert cluster.roles() == ["leader", "standby", "standby"]
    cluster.etcd.start()
    cluster.leader().call("change", put=[chain("kept", 9)])
    assert {"lost", "kept"} & deployment.repair()["chains"].keys() == {"kept"}
