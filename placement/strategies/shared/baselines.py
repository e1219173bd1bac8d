"""What the paper compares sharing with: dedicated protection, and random placement."""

from __future__ import annotations

from collections.abc import Callable
from random import Random

from placement.strategies.shared.design import Design
from placement.strategies.shared.layout import Layout
from placement.strategies.shared.problem import Problem, Request
from placement.strategies.shared.siting import Preference, open_servers
from placement.strategies.shared.wiring import Wiring

_TRIES = 20  # for one chain
_RANDOM_STANDBYS = 2  # the most that a stage has in the random rows of the paper's Table V

_Place = Callable[[Layout, Request, int], bool]


def dedicated_design(problem: Problem) -> Design:
    """Primaries along the shortest way, then a standby of its own for the weakest stage until on target."""
    random = Random(problem.scenario.placement.seed)

    def place(layout: Layout, request: Request, attempt: int, protect: bool) -> bool:
        preference = Preference.drawn(random) if attempt else Preference(random)
        for stage in request.stages:
            node = preference.best(layout, request, stage, layout.stops(request), standby=False)
            if node is None:
                return False
            layout.place(stage, node)
        while not layout.on_target(request):
            weakest = sorted(request.stages, key=layout.loss, reverse=True)
            if not any(preference.add_standby(layout, request, stage) for stage in weakest):
                return False
        if protect:
            # Only the later tries settle for a stage without a standby.
            added = [preference.add_standby(layout, request, stage) for stage in layout.unprotected(request)]
            return all(added) or attempt >= _TRIES // 2
        return True

    def protecting(count: int) -> Design:
        """With standbys for only the first `count` of the chains that have no target."""
        chosen = set(optional[:count])
        return _in_turn(
            problem, lambda layout, request, attempt: place(layout, request, attempt, request.name in chosen)
        )

    optional = [name for name, request in problem.requests.items() if request.goal is None]
    best = protecting(len(optional))
    # Standbys that nobody asked for must not keep a chain out.
    if best.missing and optional and not problem.budget.overdue:
        best, low, high = min(best, protecting(0), key=lambda design: design.rank), 0, len(optional)
        while high - low > 1 and not problem.budget.overdue:
            design = protecting(middle := (low + high) // 2)
            low, high = (middle, high) if design.rank[0] <= best.rank[0] else (low, middle)
            best = min(best, design, key=lambda design: design.rank)
    return best


def random_design(problem: Problem) -> Design:
    """Every instance on any server that has room and keeps to the delay bound, whatever the target."""
    random = Random(problem.scenario.placement.seed)

    def place(layout: Layout, request: Request, attempt: int) -> bool:
        for stage in request.stages:
            if not (nodes := list(open_servers(layout, request, stage, layout.stops(request), False))):
                return False
            layout.place(stage, random.choice(nodes))
        most = min(_RANDOM_STANDBYS, problem.options.max_standbys) if attempt < _TRIES // 2 else 0
        for stage in request.stages:
            for _ in range(random.randint(0, most)):
                if nodes := list(open_servers(layout, request, stage, layout.stops(request), True)):
                    layout.join(stage, layout.fresh(stage.function, random.choice(nodes)))
        return True

    return _in_turn(problem, place)


def _in_turn(problem: Problem, place: _Place) -> Design:
    """Place and wire one chain after another, each with several tries, until time runs out."""
    layout = Layout(problem)
    wiring = Wiring(layout)
    for request in problem.requests.values():
        if problem.budget.overdue:
            break
        for attempt in problem.budget.in_time(range(_TRIES)):
            layout.chains[request.name] = request
            if place(layout, request, attempt) and wiring.wire(request):
                break
            layout.remove(request)
    return Design(wiring)
