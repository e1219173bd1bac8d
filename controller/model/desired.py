"""What the user wants."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from placement.model.scenario import Chain, Scenario


@dataclass(frozen=True)
class Desired:
    """The scenario file, and the changes made to it at run time."""

    declared: Scenario
    edits: Mapping[str, Chain | None] = field(default_factory=dict)  # chains put, or removed (None)
    drained: frozenset[str] = frozenset()
    recovery: str = "in-switch"  # as asked for; the switches may allow less

    @cached_property
    def scenario(self) -> Scenario:
        chains = {**self.declared.chains, **self.edits}
        return replace(self.declared, chains={name: chain for name, chain in chains.items() if chain})

    def edited(self, changes: Mapping[str, Chain | None]) -> Desired:
        """A change that only restores what the file says is not kept, so later edits of the file apply."""
        edits = {**self.edits, **changes}
        return replace(
            self,
            edits={name: chain for name, chain in edits.items() if chain != self.declared.chains.get(name)},
        )

    def unknown_in(self, chain: Chain, nodes: Collection[str] | None) -> str | None:
        """What the chain names that is not there: a function, or one of `nodes` if those are given."""
        ends = ((chain.source, chain.source_hosts), (chain.target, chain.target_hosts))
        unknown = [
            f"node {node!r}" for node, hosts in ends if nodes is not None and not hosts and node not in nodes
        ]
        unknown += [f"function {name!r}" for name in chain.through if name not in self.declared.functions]
        return f"there is no {unknown[0]}" if unknown else None
