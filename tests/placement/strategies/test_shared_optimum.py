"""The shared-protection MILP against trying everything, written from the paper and not from the solver."""

import math
import random
from collections import Counter
from dataclasses import replace
from itertools import combinations, pairwise, product

import pytest

from backstop.studies.reproductions.ghazizadeh.cases import eight_nodes
from placement.model.scenario import Chain, Function, Placement, Scenario
from placement.solve import solve
from placement.solvers.admission import only
from placement.solvers.budget import Budget
from placement.strategies.shared.design import Design
from placement.strategies.shared.milp import reliability
from placement.strategies.shared.milp.bounds import Bounds
from placement.strategies.shared.milp.program import Program
from placement.strategies.shared.milp.search import search
from placement.strategies.shared.problem import Problem
from tests.placement.strategies.small_cases import delay_of, simple_paths
from topologies.network import Link, Network, Node

# The genetic algorithm alone would solve cases this small.
FEEBLE = {"population": 2, "generations": 0}


def ring(draw, nodes, widths=(1000,)):
    return Network.of(
        nodes, [Link(a, b, draw.choice(widths), draw.randint(1, 3)) for a, b in pairwise("abcda")]
    )


def contended(seed):
    """Three stages on four unequal servers, with targets that sharing only just meets or misses."""
    draw = random.Random(seed)
    nodes = [
        Node(
            name, draw.choice([1, 2, 3, 4]), draw.choice([0.9, 0.9, 0.93, 0.97]), mttr=draw.choice([2, 2, 12])
        )
        for name in "abcd"
    ]
    functions = {"f": Function("f", max_chains=draw.choice([1, 1, 1, 2])), "g": Function("g", cpu=1.5)}
    shapes = draw.choice([["f", "f", "f"], ["f", "f", "f"], ["fg", "f"], ["ff", "f"]])
    chains = [
        Chain(
            f"c{number}",
            *draw.sample("abcd", 2),
            tuple(shape),
            max_delay=draw.choice([None, None, 7, 10]),
            availability=draw.choice([None, 0.92, 0.98, 0.985, 0.99, 0.993]),
        )
        for number, shape in enumerate(shapes)
    ]
    placement = Placement(
        "shared-milp", "nodes" if seed % 4 == 3 else "cpu", 200, options={"max_standbys": 2, **FEEBLE}
    )
    return Scenario(ring(draw, nodes), functions, {chain.name: chain for chain in chains}, placement)


def stage_reliability(nodes, own, standbys):
    """Equations 2 and 3. Each standby is its server and the servers of its other users' primaries."""
    value = nodes[own].availability
    for site, contenders in standbys:
        mine = nodes[own].mttr
        free = 1 - sum(
            nodes[n].mttr / (mine + nodes[n].mttr) * (1 - nodes[n].availability) for n in contenders
        )
        value += (1 - value) * nodes[site].availability * free
    return value


def least_cost(scenario):
    """Of a plan that admits every chain and protects every stage of those without a target; None if none."""
    network, functions = scenario.network, scenario.functions
    far = {
        (a, b): min(delay_of(network, path) for path in simple_paths(network, a, b))
        for a in "abcd"
        for b in "abcd"
    }
    stages = [(chain, function) for chain in scenario.chains.values() for function in chain.through]
    groups = [
        group
        for size in (1, 2, 3)
        for group in combinations(range(len(stages)), size)
        if len({stages[at][1] for at in group}) == 1 and len({stages[at][0].name for at in group}) == size
    ]

    def cost(primaries, standbys):
        places = Counter((node, stages[at][1], "primary") for at, node in enumerate(primaries))
        places.update((site, stages[group[0]][1], "standby") for site, group in standbys)
        cpu = Counter()
        for (node, name, _), times in places.items():
            cpu[node] += functions[name].cpu * math.ceil(times / functions[name].max_chains)
        if any(used > network.nodes[node].cpu for node, used in cpu.items()):
            return math.inf
        return sum(cpu.values()) if scenario.placement.objective == "cpu" else len(cpu)

    def acceptable(primaries, standbys):
        for chain in scenario.chains.values():
            stops, value = [], 1
            for at in (at for at, (owner, _) in enumerate(stages) if owner is chain):
                own = [
                    (site, [primaries[o] for o in group if o != at])
                    for site, group in standbys
                    if at in group
                ]
                if not own and chain.availability is None:
                    return False
                value *= stage_reliability(network.nodes, primaries[at], own)
                stops.append([primaries[at], *(site for site, _ in own)])
            worst = max(
                sum(far[hop] for hop in pairwise(way)) for way in product(chain.source, *stops, chain.target)
            )
            if value < (chain.availability or 0) or worst > (chain.max_delay or math.inf):
                return False
        return True

    def extend(primaries, standbys, offers, best):
        if (now := cost(primaries, standbys)) >= best:
            return best
        if acceptable(primaries, standbys):
            return now
        for number, (site, group) in enumerate(offers):
            sites = [[other for other, users in standbys if at in users] for at in group]
            if all(site not in taken and len(taken) < 2 for taken in sites):
                best = extend(primaries, [*standbys, (site, group)], offers[number + 1 :], best)
        return best

    best = math.inf
    for primaries in product("abcd", repeat=len(stages)):
        offers = [
            (site, group)
            for group in reversed(groups)
            for site in "abcd"
            if len({site, *(primaries[at] for at in group)}) == len(group) + 1  # equations 19 and 20
        ]
        best = extend(primaries, [], offers, best)
    return None if best == math.inf else best


def program_optimum(scenario):
    """With no first plan to lean on."""
    problem = Problem(scenario)
    if problem.refused:
        return None
    program = Program(problem, Bounds(problem, lenient=False).slots(), lenient=False)
    result, design = program.minimise(program.cost(), Budget.of(200))
    assert result.status in ("optimal", "infeasible")
    return design.objective if design and not design.unprotected else None


@pytest.mark.parametrize("seed", range(12))
def test_least_cpu_or_servers(seed):
    scenario = contended(seed)
    best, plan = least_cost(scenario), solve(scenario)
    whole = all(chain.admitted and not chain.notes for chain in plan.chains.values())
    assert whole == (best is not None)
    if whole:
        assert (plan.status, getattr(plan.cost, scenario.placement.objective)) == ("optimal", best)
    assert program_optimum(scenario) == best


@pytest.mark.parametrize("seed", [0, 1])
def test_counting_unequal_servers_as_alike_changes_no_optimum(seed, monkeypatch):
    scenario = contended(seed)
    monkeypatch.setattr(reliability, "MOST_USER_GROUPS", 12)
    assert program_optimum(scenario) == least_cost(scenario)


@pytest.mark.parametrize("seed", range(100, 112))
def test_the_table_search_and_the_program_agree_on_each_number_of_standbys(seed):
    scenario = contended(seed)
    chains = {
        name: replace(each, through=tuple(dict.fromkeys(each.through)))
        for name, each in scenario.chains.items()
    }
    functions = {name: replace(each, max_chains=1) for name, each in scenario.functions.items()}
    scenario = replace(scenario, chains=chains, functions=functions)
    problem = Problem(only(scenario, (chains[name] for name in Problem(scenario).requests)))
    for count in (1, 2, 3):
        counts = dict.fromkeys(Bounds(problem, lenient=False).fewest, count)
        found = search(problem, counts, Budget.of(200))
        result, _ = Program(problem, counts, lenient=False).minimise(0, Budget.of(200))
        assert ("optimal" if isinstance(found, Design) else found) == result.status


def test_the_papers_small_case_is_proved():
    plan = solve(replace(eight_nodes(3), placement=Placement("shared-milp", time_limit=200, options=FEEBLE)))
    assert (plan.status, plan.cost.cpu) == ("optimal", 12 + 5)
    fewer = Program(Problem(eight_nodes(3)), {"f1": 1, "f2": 1, "f3": 2}, lenient=False)
    assert fewer.minimise(fewer.reliability.allowance_used, Budget.of(200))[0].status == "infeasible"


def narrow(seed):
    """Two protected chains of one function, on links that often cannot carry both."""
    draw = random.Random(seed)
    nodes = [Node(name, draw.choice([1, 2, 2])) for name in "abc"] + [Node("d")]
    function = Function("f", compression=draw.choice([1, 1, 0.5]))
    chains = {
        name: Chain(name, *draw.sample("abcd", 2), ("f",), draw.choice([4, 6]), draw.choice([None, 9]))
        for name in ("one", "two")
    }
    objective, weight = [("bandwidth", None), ("load", None), ("cpu", 0.3), ("cpu", None)][seed % 4]
    placement = Placement("shared-milp", objective, 200, options={"standby_weight": weight, **FEEBLE})
    return Scenario(ring(draw, nodes, (6, 10, 10, 20)), {"f": function}, chains, placement)


def least_routed_cost(scenario):
    network, squeeze = scenario.network, scenario.functions["f"].compression

    def loads(chain, node):
        for there, on in product(
            simple_paths(network, chain.source, node), simple_paths(network, node, chain.target)
        ):
            if delay_of(network, there + on) <= (chain.max_delay or math.inf):
                yield Counter({step[:2]: chain.bandwidth for step in there}) + Counter(
                    {step[:2]: chain.bandwidth * squeeze for step in on}
                )

    one, two = scenario.chains.values()
    capacity = 2 * sum(link.bandwidth for link in network.links.values())
    weight, found = scenario.placement.options["standby_weight"], []
    for p, s, q, t, share in product("abc", "abc", "abc", "abc", (False, True)):
        servers = Counter([p, q, s] + [t] * (not share))
        if p == s or q == t or (share and (s != t or p == q)):
            continue
        if any(used > network.nodes[node].cpu for node, used in servers.items()):
            continue
        for first, spare, second, other in product(
            loads(one, p), loads(one, s), loads(two, q), loads(two, t)
        ):
            reserved = first + second + (spare | other if share else spare + other)  # equation 21
            by_route = (first | spare) + (second | other)
            if all(min(reserved[arc], by_route[arc]) <= network.links[arc[0]].bandwidth for arc in reserved):
                costs = {
                    "cpu": servers.total(),
                    "bandwidth": reserved.total(),
                    "load": max(rate / network.links[link].bandwidth for (link, _), rate in reserved.items()),
                }
                weighted = weight and weight * (2 - share) / 2 + (1 - weight) * reserved.total() / capacity
                found.append(weighted or costs[scenario.placement.objective])
    return min(found, default=None)


@pytest.mark.parametrize("seed", range(12))
def test_least_bandwidth_load_or_weighted_sum(seed):
    scenario = narrow(seed)
    best, plan = least_routed_cost(scenario), solve(scenario)
    whole = all(chain.admitted and not chain.notes for chain in plan.chains.values())
    assert whole == (best is not None)
    if whole:
        assert (plan.status, plan.bound) == ("optimal", pytest.approx(best))
        assert program_optimum(scenario) == pytest.approx(best)
