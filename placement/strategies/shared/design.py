"""A finished layout with its legs: what it costs, and the plan that it stands for."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, combinations, islice, pairwise, product

from placement.analysis.availability.nines import floored
from placement.model.plan import ChainPlan, Instance, Plan, Route
from placement.solvers.admission import new_plan, out_of_time
from placement.strategies.shared.layout import Layout, Standby
from placement.strategies.shared.problem import Problem, Request, Stage
from placement.strategies.shared.wiring import Wiring

_MOST_ROUTES = 256


def cost_weights(problem: Problem) -> dict[str, float]:
    """The objective, as a weight on each of: cpu, standby cpu, nodes, bandwidth and load."""
    scenario, weight = problem.scenario, problem.options.standby_weight
    if weight is None:
        return {scenario.placement.objective: 1.0}
    stages = [stage for request in problem.requests.values() for stage in request.stages]
    primaries = sum(scenario.functions[stage.function].cpu for stage in stages)
    capacity = 2 * sum(link.bandwidth for link in scenario.network.links.values())
    return {"standby cpu": weight / (primaries or 1), "bandwidth": (1 - weight) / (capacity or 1)}


class Design:
    """A layout whose chains all have legs. `rank` orders designs, the best first."""

    def __init__(self, wiring: Wiring) -> None:
        self.wiring, self.layout, self.problem = wiring, wiring.layout, wiring.layout.problem
        scenario, occupied = self.problem.scenario, self.layout.occupied
        cpu = {False: 0.0, True: 0.0}
        for (name, _, standby), count in occupied.items():
            function = scenario.functions[name]
            cpu[standby] += function.cpu * -(-count // function.max_chains)
        links = scenario.network.links
        self.costs = {
            "cpu": round(cpu[False] + cpu[True], 9),
            "standby cpu": cpu[True],
            "nodes": len({node for (_, node, _), count in occupied.items() if count}),
            "bandwidth": sum(wiring.reserved.values()),
            "load": max(
                (used / links[arc[0]].bandwidth for arc, used in wiring.reserved.items()), default=0.0
            ),
        }
        self.objective = sum(self.costs[name] * weight for name, weight in cost_weights(self.problem).items())
        self.missing = [request for name, request in self.problem.requests.items() if name not in wiring.legs]
        self.unprotected = sum(
            len(self.layout.unprotected(request)) for request in self.layout.chains.values()
        )
        priorities = sorted(
            (scenario.chains[request.name].priority for request in self.missing), reverse=True
        )
        self.rank = (
            priorities,
            self.unprotected,
            round(self.objective, 12),
            self.costs["cpu"],
            self.costs["bandwidth"],
        )

    @property
    def avoidably_unprotected(self) -> int:
        """The stages that are owed a standby and have none, although they have a second server."""
        layout = self.layout
        return sum(
            len(request.hosts[stage.position]) > 1
            for request in layout.chains.values()
            for stage in layout.unprotected(request)
        )

    @classmethod
    def of(cls, layout: Layout) -> Design:
        """Wire a layout, dropping the chains that the links have no room for."""
        wiring = Wiring(layout)
        for request in list(layout.chains.values()):
            layout.problem.budget.check()
            if not wiring.wire(request):
                layout.remove(request)
        return cls(wiring)

    def plan(self, *, sharing: bool, notes: Sequence[str] = ()) -> Plan:
        scenario = self.problem.scenario
        instances, names = self._instances()
        reasons = self.problem.refused | self.hints()
        chains = {
            name: self._chain(name, names)
            if name in self.layout.chains
            else ChainPlan(reason=reasons.get(name) or out_of_time(self.problem.budget))
            for name in scenario.chains
        }
        return replace(new_plan(scenario, instances, chains, notes), shared_bandwidth=sharing)

    def hints(self) -> dict[str, str]:
        """What stood in the way of each missing chain that there was time to try."""
        return {
            request.name: self._reason(request)
            for request in self.missing
            if request.name in self.layout.tried
        }

    def _instances(self) -> tuple[dict[str, Instance], dict[Stage | Standby, str]]:
        """Put primaries, and then standbys, into instances of `max_chains` places."""
        layout, scenario = self.layout, self.problem.scenario
        requests = [layout.chains[name] for name in scenario.chains if name in layout.chains]
        stages = [stage for request in requests for stage in request.stages]
        places: dict[tuple[str, str, bool], list[Stage | Standby]] = defaultdict(list)
        for stage in stages:
            places[stage.function, layout.primary[stage], False].append(stage)
        for standby in dict.fromkeys(spare for stage in stages for spare in layout.standbys[stage]):
            places[standby.function, standby.node, True].append(standby)
        instances, names, count = {}, {}, Counter[str]()
        for (kind, node, _), members in places.items():
            function = scenario.functions[kind]
            for first in range(0, len(members), function.max_chains):
                held = members[first : first + function.max_chains]
                users = {
                    user.chain for place in held if isinstance(place, Standby) for user in layout.users[place]
                }
                count[kind] += 1
                name = f"{kind}-{count[kind]}"
                instances[name] = Instance(
                    kind, node, function.cpu, function.delay, len(users) > function.max_chains
                )
                names.update(dict.fromkeys(held, name))
        return instances, names

    def _chain(self, name: str, names: dict[Stage | Standby, str]) -> ChainPlan:
        layout, request, legs = self.layout, self.layout.chains[name], self.wiring.legs[name]
        stops = layout.stops(request)
        stages = [
            [names[stage], *(names[standby] for standby in layout.standbys[stage])]
            for stage in request.stages
        ]
        choices = list(islice(_choices(stops[1:-1]), _MOST_ROUTES + 1))
        routes = []
        for choice in sorted(choices[:_MOST_ROUTES], key=lambda choice: sum(map(bool, choice))):
            nodes = [stop[pick] for stop, pick in zip(stops, (0, *choice, 0), strict=True)]
            routes.append(
                Route(
                    tuple(stage[pick] for stage, pick in zip(stages, choice, strict=True)),
                    tuple(legs[at, a, b] for at, (a, b) in enumerate(pairwise(nodes))),
                )
            )
        notes = []
        if len(choices) > _MOST_ROUTES:
            notes.append(f"only {_MOST_ROUTES} combinations of instances have routes; the model counts all")
        if unprotected := layout.unprotected(request):
            functions = ", ".join(stage.function for stage in unprotected)
            notes.append(f"no place was found for a standby of {functions}")
        if not layout.on_target(request):
            notes.append("this strategy does not aim at its availability target, and misses it")
        return ChainPlan(tuple(routes), model_availability=layout.reliability(request), notes=tuple(notes))

    def _reason(self, request: Request) -> str:
        """What stood in a chain's way. A heuristic cannot tell that nothing would have worked."""
        layout, best, goal = self.layout, 1.0, request.goal if self.problem.targets else None
        for stage in request.stages:
            hosts = request.hosts[stage.position]
            free = [n for n in hosts if layout.has_room(stage.function, n, False)]
            if not free:
                return f"no server that it can use has the CPU or other resources left for {stage.function}"
            loss = 1.0
            for down in sorted(self.problem.down[stage.function][n] for n in free)[
                : self.problem.options.max_standbys + 1
            ]:
                loss *= down
            best *= 1 - loss
        if goal is not None and best < goal:
            return (
                f"the servers with CPU and other resources left give an availability of {floored(best)} "
                f"at best, below its target of {goal:.12g}"
            )
        wanted = self.problem.scenario.chains[request.name]
        aim = "" if goal is None else f" that meets its availability target of {goal:.12g}"
        delay = (
            "" if wanted.max_delay is None else f", with every route's delay within {wanted.max_delay:g} ms"
        )
        return f"no placement{aim} was found in the CPU and bandwidth left{delay}; one may exist"


def completed(layout: Layout, fill: Callable[[Layout, int], None], rounds: int) -> Design:
    """Let `fill` place the missing chains, and again while some of them find no room on the links."""
    for attempt in range(rounds):
        fill(layout, attempt)
        placed = len(layout.chains)
        design = Design.of(layout)
        if len(layout.chains) == placed:
            break
    return design


def _choices(stages: Sequence[Sequence[str]]) -> Iterator[tuple[int, ...]]:
    """Each pick of an instance for every stage: first those that survive a server, then the rest."""
    spare = [at for at, nodes in enumerate(stages) if len(nodes) > 1]
    moved = [[at for at in spare if stages[at][0] == nodes[0]] for nodes in stages]
    first = (
        tuple(int(at in stages_moved) for at in range(len(stages))) for stages_moved in ([], *moved, spare)
    )
    rest = (
        choice
        for count in range(1, len(spare) + 1)
        for stages_moved in combinations(spare, count)
        for choice in product(
            *(range(1, len(nodes)) if at in stages_moved else (0,) for at, nodes in enumerate(stages))
        )
    )
    seen = set()
    for choice in chain(first, rest):
        if choice not in seen:
            seen.add(choice)
            yield choice
