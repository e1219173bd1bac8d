"""What `tc -s qdisc show` prints, as readings of queues."""

from vnf_agent.queues import Queues, _qdiscs


def listed(kind, dropped, waiting):
    return (
        f"qdisc {kind}\n Sent 9 bytes 1 pkt (dropped {dropped}, overlimits 4 requeues 0) \n"
        f" backlog 12Kb {waiting}p requeues 0\n"
    )


SHAPER = listed("htb 5: root refcnt 3 r2q 10 default 0x1 direct_packets_stat 0 direct_qlen 1000", 70, 8)


def test_a_filters_drops_are_no_sign_of_congestion():
    assert _qdiscs(SHAPER + listed("clsact ffff: parent ffff:fff1", 500, 0)) == [Queues(70, 8)]


def test_netems_drops_count_unless_it_emulates_loss():
    netem = "netem 10: parent 5:1 limit 1000 delay 5ms"
    assert _qdiscs(listed(netem, 70, 8)) == [Queues(70, 8)]
    assert _qdiscs(SHAPER + listed(netem + " loss 5%", 70, 8)) == [Queues(0, 8, False)]
    assert _qdiscs(SHAPER + listed(netem + " loss 5%", 70, 900)) == [Queues(0, 900, True)]
