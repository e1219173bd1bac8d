"""The rules by which the controller makes ICMP errors, and steers those that a switch cannot."""

from __future__ import annotations

from controller.model.flows import CONTROLLER, Action, Rule, fields
from controller.rules.pipeline import ICMPV6, IPV4, IPV6, NORMAL, PLAIN, PORTS, TO_CONTROLLER

ERRORS = {4: (3, 11, 12), 6: (1, 2, 3, 4)}  # ICMP's types, by IP version
TOO_BIG = bytes.fromhex("02425355")  # a copy of a packet that is too big goes to this, followed by the MTU
_ICMP = {4: {"eth_type": IPV4, "ip_proto": 1}, 6: {"eth_type": IPV6, "ip_proto": ICMPV6}}


def size_check(mtu: int) -> tuple[Action, ...]:
    """The controller gets a copy of a packet that is over this size. The actions after it must set `eth_dst`.

    The packet itself goes on, so a check that is out of date loses nothing.
    """
    return ("eth_dst", (TOO_BIG + mtu.to_bytes(2)).hex(":")), ("report_above", mtu)


def error_rules(receiver: str, label: str, actions: tuple[Action, ...]) -> list[Rule]:
    """A NAT must translate the packet that an error quotes, and a switch cannot read that packet.

    So unclaimed errors for the `receiver` go to the controller. It hands back, from the MAC address `label`,
    those that are about the chain's replies.
    """
    punts = [
        Rule(
            PLAIN,
            NORMAL + 3,
            fields(eth_dst=receiver, **icmp, **{f"icmpv{version}_type": kind}),
            TO_CONTROLLER,
        )
        for version, icmp in _ICMP.items()
        for kind in ERRORS[version]
    ]
    handed_back = (
        fields(in_port=CONTROLLER, eth_src=label, eth_dst=receiver, **icmp) for icmp in _ICMP.values()
    )
    return punts + [Rule(PORTS, NORMAL, match, actions) for match in handed_back]
