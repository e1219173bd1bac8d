from itertools import combinations

import pytest

from placement.model.paths import leg_cost, legs_between
from placement.strategies.hmaity.distances import slower_of_pair
from tests.placement.strategies.small_cases import delay_of, simple_paths, small_scenario


@pytest.mark.parametrize("seed", range(10))
def test_legs_and_disjoint_pairs_are_those_of_brute_force(seed):
    network = small_scenario(seed).network
    for a, b in combinations(network.nodes, 2):
        legs = list(legs_between(network, a, b))
        every = {
            tuple(step[0] for step in path): delay_of(network, path) for path in simple_paths(network, a, b)
        }
        assert sorted(leg.links for leg in legs) == sorted(every)
        assert [leg_cost(network, leg) for leg in legs] == sorted(every.values())
        pairs = [max(every[p], every[q]) for p, q in combinations(every, 2) if not {*p} & {*q}]
        assert slower_of_pair(network, a, b) == min(pairs)
