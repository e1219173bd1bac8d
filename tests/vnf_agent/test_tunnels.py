"""Which tunnels get BFD. On one end alone it would take a working link down."""

import pytest

from vnf_agent.stock.database import InterfaceRow
from vnf_agent.stock.tunnels import virtual_links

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
