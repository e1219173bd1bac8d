"""What the user wants."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from placement.model.scenario import Chain, Function, Scenario

# Two refusals end with these words, by which the REST API tells them from the others.
NEEDS_CONFIRMING = "this needs confirming"
CHANGED_MEANWHILE = "has been changed or removed since it was read"


@dataclass(frozen=True)
class Desired:
    """The scenario file, and the changes made to it at run time."""

    declared: Scenario
    edits: Mapping[str, Chain | None] = field(default_factory=dict)  # chains put, or removed (None)
    drained: frozenset[str] = frozenset()
    recovery: str = "in-switch"  # as asked for; the switches may allow less
    plain_by_app: bool = False  # the user's own Ryu app forwards what no chain claims
    function_edits: Mapping[str, Function | None] = field(default_factory=dict)  # as `edits`

    @cached_property
    def scenario(self) -> Scenario:
        chains = {name: chain for name, chain in {**self.declared.chains, **self.edits}.items() if chain}
        functions = {**self.declared.functions, **self.function_edits}
        kept = {name: function for name, function in functions.items() if function}
        return replace(self.declared, chains=chains, functions=kept)

    def edited(
        self, chains: Mapping[str, Chain | None], functions: Mapping[str, Function | None] | None = None
    ) -> Desired:
        """A change that only restores what the file says is not kept, so later edits of the file apply.

        Neither is the removal of a function that a chain of the file has since come to use.
        """
        declared = self.declared
        edits = {
            name: chain
            for name, chain in {**self.edits, **chains}.items()
            if chain != declared.chains.get(name)
        }
        used = {
            function
            for name, chain in declared.chains.items()
            if name not in edits
            for function in chain.through
        }
        function_edits = {
            name: function
            for name, function in {**self.function_edits, **(functions or {})}.items()
            if function != declared.functions.get(name) and (function or name not in used)
        }
        return replace(self, edits=edits, function_edits=function_edits)

    def unknown_in(self, chain: Chain, nodes: Collection[str] | None) -> str | None:
        """What the chain names that is not there: a function, or one of `nodes` if those are given."""
        ends = ((chain.source, chain.source_hosts), (chain.target, chain.target_hosts))
        unknown = [
            f"node {node!r}" for node, hosts in ends if nodes is not None and not hosts and node not in nodes
        ]
        unknown += [f"function {name!r}" for name in chain.through if name not in self.scenario.functions]
        return f"there is no {unknown[0]}" if unknown else None
