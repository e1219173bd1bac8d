from itertools import combinations
from math import dist

from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import diamond
from topologies import load_topology
from topologies.layout import layout
from topologies.network import Link, Network, Node

POSITIONS = st.none() | st.tuples(st.integers(0, 3), st.integers(0, 3))


@settings(max_examples=12)
@given(st.lists(POSITIONS, min_size=1, max_size=9), st.sets(st.tuples(st.integers(0, 8), st.integers(0, 8))))
def test_nodes_stay_in_the_box_and_apart_whatever_their_coordinates(positions, pairs):
    nodes = [Node(str(number), position=at) for number, at in enumerate(positions)]
    links = [Link(str(a), str(b)) for a, b in sorted(pairs) if a < b < len(nodes)]
    points = layout(Network.of(nodes, links), 1000, 600).values()
    assert all(0 <= x <= 1000 and 0 <= y <= 600 for x, y in points)
    assert all(dist(*pair) > 50 for pair in combinations(points, 2))


def test_a_map_keeps_its_bearings():
    at = layout(load_topology("nsfnet"), 1000, 600)
    assert at["seattle"][0] < at["boulder"][0] < at["princeton"][0]
    assert at["houston"][1] < at["lincoln"][1] < at["seattle"][1]


def test_a_diamond_reads_from_left_to_right():
    at = layout(diamond().network, 1000, 600)
    assert at["west"][0] < at["north"][0] < at["east"][0]
    assert at["south"][1] < at["west"][1] < at["north"][1]
