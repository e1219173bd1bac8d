"""Copying of connection state, on crafted frames."""

import re

import pytest

from placement.model.scenario import FirewallRule, Function, Match
from tests.support import wait_for
from tests.vnf_agent.functions.rig import ACK, ADDRESSES, FIN, ONE, RST, SYN, TWO, Packet
from vnf_agent.functions import StateSync

pytestmark = pytest.mark.lab

OUTWARD = tuple(
    FirewallRule("accept", match) for match in (Match("udp", dst_port=80), Match("tcp"), Match("icmp"))
)
FIREWALL, NAT = Function("f", "firewall", rules=OUTWARD, policy="drop"), Function("f", "nat")


def entries(made):
    with made.inside.entered(), open("/proc/thread-self/net/nf_conntrack") as table:
        return table.read()


def timeouts(made):
    return [int(line.split()[4]) for line in entries(made).splitlines()]


@pytest.fixture
def make_sync(caplog):
    made = []
    yield lambda **options: made.append(StateSync(**options)) or made[-1]
    for copy in made:
        copy.close()
    assert not caplog.get_records("call")


@pytest.fixture
def sync(make_sync):
    return make_sync(period=3600)


@pytest.mark.parametrize("function", [FIREWALL, NAT], ids=["firewall", "nat"])
def test_old_and_new_standbys_treat_each_packet_as_the_primary_does(rig, sync, function):
    primary, standby = rig(function, [ONE], sync), rig(function, [TWO, ONE], sync)
    flows = []
    for source, target, neighbour in ADDRESSES.values():
        for sender in (source, neighbour):  # the same port twice, so a NAT must choose another
            flows.append(primary.connect(Packet(src=sender, dst=target)))
            for packet in (Packet("udp", sender, target), Packet("icmp", sender, target)):
                flows.append((packet, primary.send(packet)))
    wait_for(lambda: len(timeouts(standby)) == len(flows) and entries(standby).count("ESTABLISHED") == 4)
    newcomer, repaired, alone = rig(function, [TWO], sync), rig(function, [ONE], sync), rig(function)
    newcomer.running.set_path_labels([TWO.number, ONE.number])
    sync.copy_now()
    for sent, seen in reversed(flows):
        for other in (standby, newcomer, repaired):
            assert other.send(seen.reply()) == sent.reply()
            assert other.send(sent) == seen
        assert standby.send(seen.reply(path_label=TWO)) is None
        assert alone.send(seen.reply()) is None


def test_a_handshake_may_change_instance_at_every_step(rig, sync):
    one, other = rig(NAT, sync=sync), rig(NAT, sync=sync)
    syn = Packet("tcp", flags=SYN)
    seen = one.send(syn)
    sync.copy_now()
    assert other.send(seen.reply(flags=SYN | ACK))
    sync.copy_now()
    assert one.send(syn.but(flags=ACK, sequence=2))
    sync.copy_now()
    assert "ESTABLISHED" in entries(other)


def test_a_primary_takes_back_a_connection_that_has_moved_far_beyond_its_window(rig, sync):
    primary, standby = rig(FIREWALL, sync=sync), rig(FIREWALL, sync=sync)
    segment, _ = primary.connect(Packet())
    sync.copy_now()
    later = segment.but(sequence=10**9, payload=b"data")
    assert standby.send(later) == primary.send(later) == later


def test_endings_and_deletions_are_copied_and_stay_so(rig, sync):
    primary, standby = rig(FIREWALL, sync=sync), rig(FIREWALL, sync=sync)
    closed, _ = primary.connect(Packet(src_port=1))
    deleted, _ = primary.connect(Packet(src_port=2))
    refused = primary.send(Packet("tcp", src_port=3, flags=SYN))
    sync.copy_now()
    assert len(timeouts(standby)) == 3
    for packet in (closed.but(flags=FIN | ACK), closed.reply(flags=FIN | ACK), closed):
        assert standby.send(packet)
    assert primary.send(refused.reply(flags=RST | ACK))
    primary.inside.run("conntrack", "-D", "-p", "tcp", "--sport", 2)
    sync.copy_now()
    for copy in (primary, standby):
        assert re.findall(r"([A-Z_]+) src=\S+ dst=\S+ sport=(\d+)", entries(copy)) == [("TIME_WAIT", "1")]
        assert copy.send(deleted) is None
    assert primary.connect(Packet(src_port=1, sequence=0))[1]
    sync.copy_now()
    assert "ESTABLISHED" in entries(standby)


def test_a_copy_that_expires_does_not_take_the_original_with_it(rig, sync):
    primary, standby = rig(FIREWALL, sync=sync), rig(FIREWALL, sync=sync)
    sync.copy_now()
    primary.inside.sysctl({"net/netfilter/nf_conntrack_udp_timeout": 2})
    with sync._lock:  # so that the copy is of the short life, and no event follows
        primary.send(Packet())
        primary.inside.sysctl({"net/netfilter/nf_conntrack_udp_timeout": 600})
        primary.send(Packet())
    sync.copy_now()
    wait_for(lambda: not timeouts(standby))
    sync.copy_now()
    assert primary.send(Packet().reply())


def test_copies_of_a_connection_in_use_are_prolonged(rig, make_sync):
    sync = make_sync(period=0.1)
    primary, standby = rig(FIREWALL, sync=sync), rig(FIREWALL, sync=sync)
    primary.send(Packet())
    assert wait_for(lambda: timeouts(standby))[0] <= 30
    standby.inside.sysctl({"net/netfilter/nf_conntrack_udp_timeout": 600})
    standby.send(Packet())  # this changes only the timeout, which the kernel does not announce
    wait_for(lambda: timeouts(primary)[0] > 500)


def test_nothing_is_read_from_a_dead_instance_and_nothing_echoes(rig, sync):
    primary, standby = rig(FIREWALL, sync=sync), rig(FIREWALL, sync=sync)
    primary.send(Packet(src_port=1))
    sync.copy_now()
    with sync._lock:
        primary.send(Packet(src_port=2))
        assert standby.running._table.events(1) == ([], True)
        primary.running.close()
    late = rig(FIREWALL, sync=sync)
    sync.copy_now()
    for copy in (standby, late):
        assert [bool(copy.send(Packet(src_port=port).reply())) for port in (1, 2)] == [True, False]


def test_events_that_the_kernel_threw_away_are_made_good(rig, sync):
    primary, standby = rig(FIREWALL, sync=sync), rig(FIREWALL, sync=sync)
    primary.running._table._events.setsockopt(1, 8, 0)  # the least SO_RCVBUF
    with sync._lock:
        for port in range(1, 201):
            primary.connect(Packet(src_port=port))
    sync.copy_now()
    assert entries(standby).count("ESTABLISHED") == 200
