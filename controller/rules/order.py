"""The order in which one switch's rules may come and go, so that no packet gets round a chain meanwhile."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Set

from controller.model.flows import Key, Rule
from controller.model.wiring import Port
from controller.rules.pipeline import CLASSIFY, GUARD, HASH, HOPS, NORMAL, PLAIN, PORTS, SOURCE_GUARD
from placement.model.classifiers import precedence
from placement.model.scenario import Chain

TO_PLAIN: Key = (CLASSIFY, 0, ())  # no packet reaches plain forwarding without this table-miss rule


def admits_hosts(rule: Rule) -> bool:
    return rule.table == PORTS and rule.goto not in (None, HOPS, HASH)


def restoring_rank(rule: Rule) -> tuple[bool, int]:
    """The first table lets traffic in, so it comes last. A guard comes before the rules that it outranks."""
    return rule.table == PORTS, -rule.priority


def entering_order(chains: Iterable[Chain]) -> list[str]:
    """A chain gets its entries before those that it outranks, which would take its traffic meanwhile."""
    return [chain.name for chain in sorted(chains, key=precedence, reverse=True)]


def removal_rank(key: Key) -> tuple[int, int]:
    """Ports close first, then plain forwarding goes, and only then the guards and the chains' entries.

    An entry goes before those that outrank it.
    """
    stage = 0 if key[0] == PORTS else 1 if key[:2] == (PLAIN, NORMAL) else 2
    return stage, key[1] if key[0] == CLASSIFY else 0


def removable(stale: Set[Key], lacking: Collection[Key]) -> set[Key]:
    """An old guard may stand for a new one of either kind. All stay while any is `lacking`."""
    guarding = {(PLAIN, GUARD), (PLAIN, SOURCE_GUARD)}
    is_short = any(key[:2] in guarding for key in lacking)
    return {key for key in stale if not (is_short and key[:2] in guarding)}


def from_other_merge_points(node: str, keys: Iterable[Key], merges: Mapping[str, Port]) -> list[Key]:
    """The rules that deliver a hitless chain's packets from any merge point but the one in `merges`."""
    delivering = ((key, dict(key[2])) for key in keys if key[:2] == (PORTS, NORMAL))
    return [
        key
        for key, match in delivering
        if match.get("eth_dst") in merges and (node, match["in_port"]) != merges[match["eth_dst"]]
    ]
