"""Random networks with plans made by no strategy, so the compiler meets shapes that no solver prefers."""

import random

import networkx as nx

from controller.verifier.proof import verify
from placement.analysis.assess import assess
from placement.analysis.checker import check
from placement.model.plan import ChainPlan, Instance, Leg, Plan, Route
from placement.model.scenario import Chain, Function, Match, Scenario
from topologies.network import Link, Network, Node

MATCHES = [Match("tcp", dst_port=443), Match("udp", dst_port=53), Match("icmp"), Match()]


def random_case(seed):
    draw = random.Random(seed)
    names = [f"n{number}" for number in range(draw.randint(1, 8))]
    pairs = [(draw.choice(names[:number]), name) for number, name in enumerate(names) if number]
    pairs += [tuple(draw.sample(names, 2)) for _ in range(draw.randint(0, len(names) - 1))]
    network = Network.of(
        [Node(name, 99) for name in names], [Link(*pair, delay=draw.randint(0, 5)) for pair in pairs]
    )
    functions = {
        "fw": Function("fw", "firewall", max_chains=9),
        "nat": Function("nat", "nat", max_chains=9),
        "tm": Function("tm", fail_open=draw.random() < 0.5, max_chains=9),
    }
    chains, placed, instances = {}, {}, {}

    def instance(function, node, copy=0):
        instances[name := f"{function}-{node}-{copy}"] = Instance(function, node, 1)
        return name

    def leg(a, b):
        graph = nx.Graph()
        graph.add_nodes_from(names)
        graph.add_weighted_edges_from((*pair, draw.random() ** 3) for pair in pairs)
        nodes = nx.dijkstra_path(graph, a, b)
        links = (draw.choice(network.between(*hop)).name for hop in nx.utils.pairwise(nodes))
        return Leg(tuple(nodes), tuple(links))

    for number in range(draw.randint(1, 3)):
        name, through = f"c{number}", tuple(draw.choices(list(functions), k=draw.randint(0, 4)))
        source, target = draw.choice(names), draw.choice(names)
        chains[name] = Chain(name, source, target, through, match=MATCHES[number + seed % 2])
        routes, pools = [], {}
        for _ in range(draw.randint(1, 3)):
            stops = [draw.choice(names) for _ in through]
            used = tuple(map(instance, through, stops))
            routes.append(Route(used, tuple(map(leg, [source, *stops], [*stops, target]))))
            if used and draw.random() < 0.2:
                pools[used[0]] = (instance(through[0], stops[0], 1),)
        placed[name] = ChainPlan(tuple(routes), pools=pools)
    scenario, plan = Scenario(network, functions, chains), Plan("drawn", "feasible", instances, placed)
    assert check(scenario, plan) == []
    return scenario, assess(scenario, plan)


def problems(compiler, tables):
    return {violation.problem for violation in verify(compiler, tables).violations}


def rewritten(tables, change):
    """The tables with `change` applied to every list of actions, those in groups too."""

    def within(actions):
        return change(tuple((name, group(value) if name == "group" else value) for name, value in actions))

    def group(old):
        return old._replace(
            buckets=tuple(bucket._replace(actions=within(bucket.actions)) for bucket in old.buckets)
        )

    return {
        node: {key: rule._replace(actions=within(rule.actions)) for key, rule in rules.items()}
        for node, rules in tables.items()
    }
