import random
from itertools import product

import pytest

from backstop.benchmarks import runner
from backstop.benchmarks.placement import subchain as benchmark
from backstop.studies.reproductions.thiruvasagam.packings import identical_servers, random_sizes
from placement.solve import solve
from placement.solvers.budget import Budget
from placement.strategies.subchain.arc_flow import pack_by_cpu
from placement.strategies.subchain.ilp import assignment_ilp, pack
from placement.strategies.subchain.matching import match
from placement.strategies.subchain.packing import Packing


def by_server(assignment):
    return {
        server: {chain for chain in assignment if assignment[chain] == server}
        for server in assignment.values()
    }


def valid(packing, assignment):
    for server, chains in by_server(assignment).items():
        for resource, most in packing.capacity[server].items():
            if sum(packing.demand[chain][server][resource] for chain in chains) > most:
                return False
    return True


def random_packing(seed):
    """Even seeds are plain bin packing. Odd ones have unlike servers, memory and priorities."""
    draw = random.Random(seed)
    if seed % 2 == 0:
        return identical_servers([draw.randint(2, 7) for _ in range(6)], 3, 10)
    capacity = {server: {"cpu": draw.choice([6, 8, 12]), "memory": draw.choice([4, 9])} for server in "abc"}
    demand = {}
    for chain in "uvwxyz":
        cpu, memory = draw.choice([0, 1.5, 2, 3, 4, 5]), draw.randint(0, 3)
        servers = sorted(draw.sample("abc", draw.randint(1, 3)))
        demand[chain] = {
            server: {"cpu": cpu + draw.choice([0, 0, 1]), "memory": memory} for server in servers
        }
    return Packing(capacity, demand, {chain: draw.choice([0, 0, 5]) for chain in demand})


@pytest.mark.parametrize("seed", range(60))
def test_the_ilp_agrees_with_brute_force(seed):
    packing = random_packing(seed)
    choices = product(*([None, *servers] for servers in packing.demand.values()))
    every = ({c: s for c, s in zip(packing.demand, choice, strict=True) if s} for choice in choices)
    least = min(packing.cost(choice) for choice in every if valid(packing, choice))
    for method in pack, assignment_ilp:
        found, bound = method(packing, Budget.of(100))
        assert valid(packing, found)
        assert packing.cost(found) == bound == least
    relaxed, _ = pack_by_cpu(packing, Budget.of(100), 0)
    assert relaxed == least if seed % 2 == 0 else relaxed <= least
    assert all(valid(packing, match(packing, modified=modified)) for modified in (True, False))


def test_figure_4():
    packing = identical_servers((15, 10, 5, 20, 30), 3, 48)
    assert by_server(match(packing, modified=False)) == {"n1": {"s5"}, "n2": {"s4"}, "n3": {"s1", "s2", "s3"}}
    assert by_server(match(packing)) == {"n1": {"s5", "s1"}, "n2": {"s2", "s3", "s4"}}


def test_the_ilp_beats_mma_which_beats_mdm_on_sixty_chains():
    packing = identical_servers(random_sizes(60, 1), 400, 56)
    best, bound = pack(packing, Budget.of(100))
    assert (
        bound
        == packing.cost(best)
        < packing.cost(match(packing))
        < packing.cost(match(packing, modified=False))
    )


@pytest.mark.parametrize("cpu", [56, 128])
def test_sixty_chains_that_fit_only_with_no_cpu_to_spare(cpu):
    plan = solve(benchmark.tight(60, cpu, seed=0))
    assert (plan.status, plan.cost.nodes, plan.cost.cpu) == ("optimal", 20, 20 * cpu)


def test_the_benchmark_sets_a_proved_optimum_beside_the_plain_ilp():
    rows = list(runner.run(benchmark.cases, runner.Effort(quick=True)))
    assert len(rows) == 4
    for row in rows:
        assert row.details["proved"] == row.details["slowest_of"]
        assert row.details["servers"] <= (row.details["baseline_servers"] or 9)
