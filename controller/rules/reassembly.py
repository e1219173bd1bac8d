"""How a switch learns which ports a fragment's datagram has, with Open vSwitch's `ct` action.

Conntrack holds fragments until their datagram is whole. The kernel datapath then returns one packet, with its
ports. The userspace datapath returns the fragments, and only the first shows ports. But all of them get their
connection's mark, which is set by the rule that sent the *last* piece in. So there they pass three zones:

| zone   | gets                                            | returns                                         |
|--------|-------------------------------------------------|-------------------------------------------------|
| GATHER | the fragments, as they arrive                   | all of them, with their protocol                |
| WAIT   | all again, once the later ones are also in MARK | the first; the others are dropped               |
| MARK   | the first, last of all, with its ports as mark  | all of them, with that mark, for the classifier |

The userspace datapath returns at most 32 fragments at once. It keeps the rest until conntrack is next used,
in any zone. So each fragment also goes to FLUSH, after GATHER, and what returns from there is dropped. That
is enough for 48 fragments, which the largest datagram needs at an MTU of 1,500.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

from controller.model.flows import Action, Placed, Rule, fields
from controller.model.rule_set import Guards, RuleSet
from controller.rules.pipeline import CLASSIFY, NEIGHBOURS

PRIORITY = NEIGHBOURS - 1  # above every chain's
GATHER, WAIT, MARK, FLUSH = range(0xB5B1, 0xB5B5)  # far from the zones that the machine is likely to use
# Values and masks of `ct_state`, and of `ip_frag`.
UNTRACKED, TRACKED, VALID, INVALID, NOT_NEW = (0, 0x20), (0x20, 0x20), (0x20, 0x30), (0x10, 0x10), (0, 0x01)
ANY_FRAGMENT, FIRST, LATER = (1, 1), 1, 3
START: tuple[Action, ...] = (("ct", "gather"), ("ct", "flush"))
FLUSHED = Rule(CLASSIFY, PRIORITY, fields(ct_state=TRACKED, ct_zone=FLUSH))


def marking_rules(eth_type: int, protocol: str, number: int) -> Iterator[Rule]:
    """Chains share these. They see only the fragments that a chain's own rule has gathered."""
    steps: tuple[tuple[int, int, tuple[str, ...]], ...] = (
        (GATHER, FIRST, ("wait",)),
        (GATHER, LATER, ("copy", "wait")),
        (WAIT, FIRST, (f"mark-{protocol}",)),
        (WAIT, LATER, ()),
    )
    for zone, piece, names in steps:
        match = fields(
            eth_type=eth_type,
            ip_proto=number if piece == FIRST else None,  # without it, no action may read the ports
            ip_frag=piece,
            ct_state=VALID,
            ct_zone=zone,
            ct_nw_proto=number,
        )
        yield Rule(CLASSIFY, PRIORITY, match, tuple(("ct", name) for name in names))


def mark_of(*ports: int | tuple[int, int] | None) -> int | tuple[int, int]:
    """The `ct_mark` that matches a source port and a destination port, as `port_masks` gives them."""
    value = mask = 0
    for port in ports:
        part, bits = (0, 0) if port is None else port if isinstance(port, tuple) else (port, 0xFFFF)
        value, mask = value << 16 | part, mask << 16 | bits
    return value if mask == 0xFFFFFFFF else (value, mask)


# Other switches than Open vSwitch have no conntrack, so every packet there is untracked. They get only the
# rules that such a packet can match. The verifier proves those too.
_AS_UNTRACKED = {("ct_mark", 0), ("ct_state", UNTRACKED), ("ct_state", NOT_NEW)}


def _untracked(rule: Rule) -> Rule | None:
    match = tuple(field for field in rule.match if field not in _AS_UNTRACKED)
    needs_conntrack = rule.actions == START or any(name.startswith("ct_") for name, _ in match)
    return None if needs_conntrack else rule._replace(match=match)


def rules_without_conntrack(rule_set: RuleSet) -> RuleSet:
    def kept(entries: Iterable[Placed]) -> tuple[Placed, ...]:
        return tuple((node, plain) for node, rule in entries if (plain := _untracked(rule)))

    moves = {route: kept(entries) for route, entries in rule_set.moves.items()}
    return replace(rule_set, entries=kept(rule_set.entries), moves=moves)


def guards_without_conntrack(guards: Guards) -> Guards:
    return {plain.key: (plain, cookie) for rule, cookie in guards.values() if (plain := _untracked(rule))}
