"""The chains that are running in an experiment, and the route that each is on."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Set
from dataclasses import dataclass, replace

from backstop.studies.experiments.placers import Placed
from placement.model.plan import Instance, Plan
from placement.model.routing import Routing
from placement.model.scenario import Chain, Scenario

__all__ = ["Deployment"]


@dataclass(frozen=True)
class _Running:
    """A chain in the deployment."""

    chain: Chain
    placed: Placed
    number: int  # in order of arrival
    routing: Routing  # of this chain alone


class Deployment:
    """Chains fail over as `Routing` says, which is also what the controller follows."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._running: dict[str, _Running] = {}
        self._admitted = 0
        self._users: dict[str, set[str]] = {}  # the chains of each instance
        self._on_primary: dict[str, set[str]] = {}  # the chains whose primary route needs each element
        self._moved: dict[str, int | None] = {}  # the route, or None, of each chain that left its primary
        self.stranded: Set[str] = frozenset()  # the chains that have no route

    def __len__(self) -> int:
        return len(self._running)

    def add(self, chain: Chain, placed: Placed) -> list[str]:
        """Returns the instances that start for this chain."""
        scenario = replace(self._scenario, chains={chain.name: chain})
        routing = Routing(scenario, Plan("", "feasible", placed.instances, {chain.name: placed.plan}))
        self._admitted += 1
        self._running[chain.name] = _Running(chain, placed, self._admitted, routing)
        _enter(self._on_primary, routing.on_primary, chain.name)
        return _enter(self._users, placed.instances, chain.name)

    def remove(self, name: str) -> list[str]:
        """Returns the instances that stop with this chain."""
        running = self._running.pop(name)
        self._moved.pop(name, None)
        _leave(self._on_primary, running.routing.on_primary, name)
        return _leave(self._users, running.placed.instances, name)

    def reroute(self, down: Set[str], changed: Iterable[str] = ()) -> None:
        """Call this after each arrival and departure, and with the elements of each failure and repair."""
        names = set(self._moved).union(*(self._on_primary.get(element, ()) for element in changed))
        moved: dict[str, int | None] = {}
        contending: set[str] = set()
        for name in names:
            running = self._running[name]
            moves = running.routing.moves(down)
            shared = [
                instance for instance in running.placed.instances if self._overbooked(instance, running)
            ]
            if moves and shared:
                contending.add(name)
                contending.update(user for instance in shared for user in self._primary_users(instance))
            else:
                moved.update(moves)
        if contending:  # a chain keeps the shared standby that it holds, until its primary is intact again
            holding = {
                name: self._moved[name]
                for name in contending & self._moved.keys()
                if self._running[name].routing.moves(down)
            }
            moved.update(Routing(*self.state(contending)).moves(down, holding))
        self._moved = moved
        self.stranded = {name for name, route in moved.items() if route is None}

    def _overbooked(self, instance: str, user: _Running) -> bool:
        function = self._scenario.functions[user.placed.instances[instance].function]
        return len(self._users[instance]) > function.max_chains

    def _primary_users(self, instance: str) -> list[str]:
        users = self._users[instance]
        return [name for name in users if instance in self._running[name].placed.plan.routes[0].instances]

    def state(self, names: Collection[str] | None = None) -> tuple[Scenario, Plan]:
        """The running chains, or just those named, as a scenario and its plan."""
        chosen = [self._running[name] for name in (self._running if names is None else names)]
        chosen.sort(key=lambda running: running.number)
        instances: dict[str, Instance] = {
            name: replace(instance, shared=self._overbooked(name, running))
            for running in chosen
            for name, instance in running.placed.instances.items()
        }
        chains = {running.chain.name: running.placed.plan for running in chosen}
        scenario = replace(self._scenario, chains={running.chain.name: running.chain for running in chosen})
        return scenario, Plan(scenario.placement.strategy, "feasible", instances, chains)


def _enter(index: dict[str, set[str]], keys: Collection[str], chain: str) -> list[str]:
    """Returns the keys that had no chain before."""
    new = [key for key in keys if key not in index]
    for key in keys:
        index.setdefault(key, set()).add(chain)
    return new


def _leave(index: dict[str, set[str]], keys: Collection[str], chain: str) -> list[str]:
    """Returns the keys that have no chain left."""
    for key in keys:
        index[key].remove(chain)
    unused = [key for key in keys if not index[key]]
    for key in unused:
        del index[key]
    return unused
