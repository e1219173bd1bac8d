"""What every kind of function provides, and the nftables that several of them share."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from placement.model.addressing import PathLabel
from placement.model.scenario import Function
from vnf_agent.functions.numbers import carry_numbers
from vnf_agent.netns import Namespace

__all__ = ["Kind", "Slots", "labels", "refill", "whose"]

Slots = Mapping[int, int]  # a small number for each path label; path labels that share connections share it


class Kind:
    """A bump in the wire between two interfaces. Forward packets enter the first."""

    helper: int | None = None  # the id of the process of ours that it runs, if it runs one

    def __init__(self, function: Function, namespace: Namespace, interfaces: tuple[str, str]) -> None:
        self.function = function
        self.namespace = namespace
        self.interfaces = interfaces
        self.addresses: Mapping[int, PathLabel] = {}  # what a NAT or a balancer uses for each path label
        self.serves_hitless = False

    def start(self, slots: Slots) -> None:
        raise NotImplementedError

    @property
    def ready(self) -> bool:
        """Whether the function has set itself up. Until then, its instance must get no traffic."""
        return True

    @property
    def trouble(self) -> str | None:
        """A sentence for users on why the function gets no traffic, or leaves a back end out."""
        return None

    @property
    def lost_helper(self) -> bool:
        return self.helper is not None and not self.namespace.holds(self.helper)

    def relabel(self, before: Slots, slots: Slots) -> None:
        """Serve these path labels from now on, without disturbing those that stay."""

    def tend(self) -> None:
        """Called several times a second while it runs."""

    def serve_hitless(self) -> None:
        """Called once, before the first packet of a hitless chain comes."""
        carry_numbers(self.namespace, self.interfaces)

    def redefine(self, before: Function, slots: Slots) -> bool:
        """Apply `self.function` with no gap in filtering. Returns False if that needs a restart."""
        return True

    def memento(self) -> dict[str, Any]:
        """What `resume` will need, as JSON."""
        return {}

    def resume(self, memento: dict[str, Any]) -> None:
        """In place of `start`: take over what an earlier agent started in this namespace."""

    def reload(self, slots: Slots) -> None:
        """Replace the rules that an earlier agent has left, since that may have been another release.

        It is one transaction, and connections, sets and named counters stay. So a set whose type changes
        from one release to the next needs a new name.
        """
        if rules := self._rules(slots):
            tables = self.namespace.run("nft", "list", "tables").splitlines()
            self._nft("".join(f"flush {table}\n" for table in tables) + rules)

    def stats(self, names: Mapping[int, str]) -> dict[str, Any]:
        raise NotImplementedError

    def _rules(self, slots: Slots) -> str:
        """The nftables script that sets this kind up, if the agent changes its rules while it runs."""
        return ""

    def _nft(self, script: str) -> None:
        self.namespace.run("nft", "-f", "-", input=script)

    def _listed(self, *what: str) -> list[dict[str, Any]]:
        return list(json.loads(self.namespace.run("nft", "--json", "--numeric", "list", *what))["nftables"])

    def _wire(self, declarations: str, rules: str) -> str:
        """A table that runs `rules` on each frame and sends it out of the other interface."""
        chains = (
            f"""chain from{index} {{
                type filter hook ingress device "{inward}" priority 0
                {rules}
                fwd to "{outward}"
            }}"""
            for index, (inward, outward) in enumerate([self.interfaces, self.interfaces[::-1]])
        )
        return "\n".join(["table netdev function {", declarations, *chains, "}\n"])


def labels(slots: Slots) -> Iterator[tuple[str, int]]:
    """Both labels of every path label, each with the path label's slot."""
    return (
        (PathLabel(path_label).mac(way), slot) for path_label, slot in slots.items() for way in (True, False)
    )


def refill(kind: str, name: str, elements: Iterable[str]) -> str:
    """Commands that replace the contents of a set or map. One script is one transaction."""
    listed = ", ".join(elements)
    return f"flush {kind} {name}\n" + (f"add element {name} {{ {listed} }}\n" if listed else "")


def whose(label: bytes, names: Mapping[int, str]) -> dict[str, Any]:
    """The chain and direction that a source MAC address stands for."""
    path_label = PathLabel(int.from_bytes(label[1:], "big"))
    forward = path_label.mac(True) == label.hex(":")
    return {"chain": names.get(path_label.number), "direction": "forward" if forward else "reply"}
