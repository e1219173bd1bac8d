"""Which tunnels get BFD, and how much they add to a packet."""

import pytest

from vnf_agent.stock.database import InterfaceRow
from vnf_agent.stock.tunnels import overhead, virtual_links

HERE = {"172.16.0.1", "172.16.0.2"}


def tunnel(name, kind="vxlan", **options):
    return InterfaceRow(name, name, 1, {}, kind, options)


@pytest.mark.parametrize(
    ("others", "is_paired"),
    [
        ([tunnel("b", remote_ip="172.16.0.1", key="7")], True),
        ([tunnel("b", remote_ip="172.16.0.1", key="8")], False),
        ([tunnel("b", "gre", remote_ip="172.16.0.1", key="7")], False),
        ([tunnel("b", remote_ip="192.0.2.1", key="7")], False),
        ([tunnel("b", remote_ip="172.16.0.1", key="7"), tunnel("c", remote_ip="172.16.0.1", key="7")], False),
    ],
)
def test_a_tunnel_is_a_link_only_with_one_certain_peer_on_this_machine(others, is_paired):
    rows = [tunnel("a", remote_ip="172.16.0.2", key="7"), *others]
    assert virtual_links(rows, HERE) == [("a", "b")] * is_paired


@pytest.mark.parametrize(
    ("row", "datapath", "added"),
    [
        (tunnel("a", remote_ip="192.0.2.1", key="7"), "kernel", 50),
        (tunnel("a", remote_ip="2001:db8::1"), "kernel", 70),
        (tunnel("a", "gre", remote_ip="192.0.2.1"), "kernel", 38),
        (tunnel("a", "gre", remote_ip="192.0.2.1", key="7", csum="true"), "kernel", 46),
        (tunnel("a", remote_ip="192.0.2.1", df_default="false"), "kernel", None),
        (tunnel("a", remote_ip="192.0.2.1", df_default="false"), "userspace", 50),
        (tunnel("a", "patch", peer="b"), "kernel", None),
    ],
)
def test_a_tunnel_adds_its_headers_unless_the_kernel_fragments_it(row, datapath, added):
    assert overhead(row, datapath) == added
