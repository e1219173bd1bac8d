"""What a simulated instance does with a packet."""

from itertools import count

from controller.rules.pipeline import IPV4
from placement.model.addressing import NEXT_HOP_MAC, ROUTER_MAC
from placement.model.hitless import path_label_in

_FIRST_OUTSIDE_PORT = 50000


def process(instance, forward, packet, translations):
    """The packet as it comes out of the other port, or None."""
    if instance.definition["attach"] == "routed":
        is_for_it = packet["eth_type"] == IPV4 and packet["eth_dst"] == ROUTER_MAC
        return packet | {"eth_src": ROUTER_MAC, "eth_dst": NEXT_HOP_MAC} if is_for_it else None
    if (label := path_label_in(packet)) not in instance.labels:
        return None
    if instance.definition["kind"] == "balancer" and "tcp_dst" in packet:
        return _balance(instance, forward, packet, translations)
    if instance.definition["kind"] != "nat" or "tcp_dst" not in packet:
        return packet
    outside = instance.nat_addresses[label]
    if forward:
        inside = packet["ipv4_src"], packet["tcp_src"]
        ports = count(instance.nat_ports.get(label, _FIRST_OUTSIDE_PORT))
        port = next(port for port in ports if translations.setdefault(port, inside) == inside)
        return packet | {"ipv4_src": outside, "tcp_src": port}
    if packet["ipv4_dst"] != outside:
        return None
    address, port = translations[packet["tcp_dst"]]
    return packet | {"ipv4_dst": address, "tcp_dst": port}


def _balance(instance, forward, packet, translations):
    offered = instance.definition["address"].partition("/")[0]
    if forward and packet["ipv4_dst"] == offered and instance.backends:
        backend = instance.backends[packet["tcp_src"] % len(instance.backends)]
        translations[backend, packet["ipv4_src"], packet["tcp_src"]] = offered
        return packet | {"ipv4_dst": backend}
    connection = packet["ipv4_src"], packet["ipv4_dst"], packet["tcp_dst"]
    return packet | {"ipv4_src": translations.get(connection, packet["ipv4_src"])}
