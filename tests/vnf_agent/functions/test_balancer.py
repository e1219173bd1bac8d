"""The balancer's choice of back ends, frame by frame."""

from itertools import count

import pytest

from placement.model.scenario import Function
from tests.support import wait_for
from tests.vnf_agent.functions.rig import ACK, ONE, RST, SYN, Packet
from vnf_agent.functions import Origin, StateSync

pytestmark = pytest.mark.lab

_PORTS = count(20000)


class Pool:
    """A client, the offered address and two back ends."""

    def __init__(self, rig, prefix):
        self._rig = rig
        self.client, self.offered, *self.backends = (f"{prefix}{number}" for number in (1, 100, 3, 4))

    def start(self, sync=None):
        balancer = self._rig(Function("lb", "balancer", address=self.offered), [ONE], sync)
        self.give(balancer, self.backends)
        return balancer

    def give(self, balancer, backends):
        balancer.running.set_path_labels({ONE.number: Origin(ONE.number, 0, addresses=tuple(backends))})

    def request(self, protocol="tcp"):
        return Packet(protocol, self.client, self.offered, next(_PORTS), flags=SYN)

    def served(self, balancer, protocol="tcp", silent=None):
        """The back ends that 30 new connections reach. Each answers, unless it is `silent`."""
        found = set()
        for sent in (self.request(protocol) for _ in range(30)):
            arrived = balancer.send(sent)
            assert arrived == sent.but(dst=arrived.dst)
            found.add(arrived.dst)
            if arrived.dst != silent:
                assert balancer.send(arrived.reply(flags=SYN | ACK)) == sent.reply(flags=SYN | ACK)
        return found


@pytest.fixture(params=["10.0.0.", "fd00::"])
def pool(request, rig):
    return Pool(rig, request.param)


def test_connections_are_shared_and_a_standby_carries_them_on(pool):
    sync = StateSync()
    try:
        primary, standby = pool.start(sync), pool.start(sync)
        for protocol in ("tcp", "udp", "icmp"):
            assert pool.served(primary, protocol) == set(pool.backends)
        direct = pool.request().but(dst=pool.backends[0])
        assert primary.connect(direct)[1].dst == pool.backends[0]
        connections = [primary.connect(pool.request()) for _ in range(10)]
        sync.copy_now()
        pool.give(standby, [*pool.backends, pool.client + "9"])
        for sent, arrived in connections:
            assert standby.send(arrived.reply()) == sent.reply()
            assert standby.send(sent) == arrived
        assert sum(row["connections"] for row in standby.stats()["backends"]) == 100
    finally:
        sync.close()


def test_a_refused_client_tries_another_and_a_copy_of_a_syn_finds_the_return(pool):
    balancer, (stopped, other) = pool.start(), pool.backends
    pool.served(balancer)
    sent = next(sent for sent in iter(pool.request, None) if _refused_by(stopped, balancer, sent))
    assert balancer.send(sent).dst == other
    assert balancer.send(sent.but(dst=other).reply(flags=SYN | ACK))
    assert pool.served(balancer) == {other}
    balancer.running.tend()
    assert (
        balancer.running.trouble
        == f"back end {stopped} is left out, as it refuses connections on tcp port 80"
    )
    assert pool.served(balancer, "udp") == {stopped, other}
    sent = pool.request()
    copy, real = (sent.as_seen_in([frame]) for frame in balancer.exchange(sent.frames()))
    assert (copy.dst, real.dst) == (stopped, other)
    assert balancer.send(copy.reply(flags=SYN | ACK)) is None
    balancer.send(real.reply(flags=SYN | ACK))
    wait_for(lambda: balancer.running.tend() or not balancer.running.trouble)
    assert pool.served(balancer) == {stopped, other}


def _refused_by(stopped, balancer, sent):
    arrived = balancer.send(sent)
    answer = balancer.send(arrived.reply(flags=(RST if arrived.dst == stopped else SYN) | ACK))
    return answer is None


def test_a_port_that_nobody_serves_is_refused_at_the_second_try(pool):
    balancer, sent = pool.start(), pool.request()
    answers = [balancer.send(balancer.send(sent).reply(flags=RST | ACK)) for _ in range(2)]
    assert answers == [None, sent.reply(flags=RST | ACK)]
    balancer.running.tend()
    assert balancer.running.trouble is None


def test_a_silent_back_end_is_left_out_but_a_service_that_never_answers_is_shared(rig):
    pool = Pool(rig, "10.0.0.")
    balancer, (silent, other) = pool.start(), pool.backends
    one_way = [pool.request("udp").but(dst_port=514) for _ in range(60)]
    before = [balancer.send(sent) for sent in one_way[:30]]
    wait_for(lambda: pool.served(balancer, "udp", silent) == {other})
    balancer.running.tend()
    assert [balancer.send(sent) for sent in one_way[:30]] == before
    assert {balancer.send(sent).dst for sent in one_way[30:]} == {silent, other}
    pool.give(balancer, [other])
    assert {balancer.send(sent).dst for sent in one_way} == {other}
