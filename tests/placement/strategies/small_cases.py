"""Random scenarios small enough to solve by trying everything, and the means to do so."""

import math
import random
from collections import Counter
from dataclasses import replace
from itertools import combinations

from placement.model.scenario import Chain, Function, Placement, Scenario
from placement.solve import solve
from topologies.network import Link, Network, Node


def small_scenario(seed):
    """A ring of four or five nodes with a chord or a parallel link, and limits that often bind."""
    rng = random.Random(seed)
    names = list("abcde"[: rng.choice([4, 5, 5])])
    pairs = [*zip(names, names[1:] + names[:1], strict=True), rng.choice(list(combinations(names, 2)))]
    widths = rng.choice([[100], [30], [20, 30, 100]])
    links = [Link(a, b, rng.choice(widths), rng.randint(1, 4)) for a, b in pairs]
    nodes = [
        Node(
            name,
            cpu=rng.choice([2, 3, 4, 8]),
            availability=rng.choice([0.9, 0.95, 0.99]),
            functions=rng.choice([None] * 6 + [("f",), ("g",)]),
            max_instances=rng.choice([None, None, 2]),
        )
        for name in names
    ]
    functions = {
        name: Function(
            name,
            cpu=rng.randint(1, 2),
            delay=rng.randint(0, 1),
            max_chains=rng.randint(1, 2),
            compression=rng.choice([1, 1, 0.5, 1.5]),
        )
        for name in "fg"
    }
    chains = {}
    for name, length in (("one", rng.choice([1, 2, 2])), ("two", rng.choice([0, 1, 1, 1]))):
        ends = rng.choices(names, k=2) if rng.random() < 0.3 else rng.sample(names, 2)
        through = tuple(rng.choices("fg", k=length))
        chains[name] = Chain(name, *ends, through, 10, max_delay=rng.choice([None, None, 10, 14, 20]))
    return Scenario(Network.of(nodes, links), functions, chains)


def simple_paths(network, here, there, seen=()):
    """Each as a tuple of steps: (link, the node left, the node reached)."""
    if here == there:
        yield ()
        return
    for link in network.adjacent[here]:
        if (onward := link.other(here)) not in seen:
            for rest in simple_paths(network, onward, there, (*seen, here)):
                yield ((link.name, here, onward), *rest)


def delay_of(network, steps):
    return sum(network.links[link].delay for link, _, _ in steps)


def costs_of(scenario, requests, load):
    """The four objectives, given (server, function) requests and the load on each arc; None if too much."""
    nodes, links = scenario.network.nodes, scenario.network.links
    cpu, instances = Counter(), Counter()
    for (node, name), times in Counter(requests).items():
        number = math.ceil(times / scenario.functions[name].max_chains)
        cpu[node] += number * scenario.functions[name].cpu
        instances[node] += number
    fullest = max((rate / links[link].bandwidth for (link, _), rate in load.items()), default=0)
    full = any(cpu[n] > nodes[n].cpu or instances[n] > (nodes[n].max_instances or math.inf) for n in cpu)
    if full or fullest > 1:
        return None
    return {"cpu": cpu.total(), "nodes": len(cpu), "bandwidth": load.total(), "load": fullest}


def planned(scenario, strategy, objective="cpu", time_limit=250, **options):
    return solve(replace(scenario, placement=Placement(strategy, objective, time_limit, options=options)))


def changed(scenario, *, nodes=None, links=None, chains=None):
    """With these fields of every server and every link, and its one chain repeated with these fields."""
    network, first = scenario.network, next(iter(scenario.chains.values()))
    network = Network.of(
        [replace(node, **nodes) if nodes and node.cpu else node for node in network.nodes.values()],
        [replace(link, **(links or {})) for link in network.links.values()],
    )
    copies = {name: replace(first, name=name, **fields) for name, fields in (chains or {}).items()}
    return replace(scenario, network=network, chains=copies or scenario.chains)


def fan(ways, through=("fw",), availability=0.9, cpu=8, **chain):
    """West to east by any of several servers; the way through `sN` takes 2N ms."""
    servers = [Node(f"s{number}", cpu, availability) for number in range(1, ways + 1)]
    links = [Link(end, node.name, delay=n) for n, node in enumerate(servers, 1) for end in ("west", "east")]
    return Scenario(
        Network.of([Node("west"), *servers, Node("east")], links),
        {name: Function(name) for name in through},
        {"web": Chain("web", "west", "east", through, **{"bandwidth": 10, **chain})},
    )
