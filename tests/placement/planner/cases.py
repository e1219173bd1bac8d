"""Random small scenarios with every awkward feature, and answers for them by brute force."""

import math
import random
from dataclasses import replace
from itertools import combinations, permutations, product

import networkx as nx

from placement.model.routing import Routing
from placement.model.scenario import Chain, Function, Placement, Scenario
from placement.solve import solve
from topologies.network import Link, Network, Node, Region


def awkward(seed, *, roomy=False, chains=4):
    """Trees, islands, parallel links, one switch, tight servers and links, regions, odd chains."""
    chance = random.Random(seed)
    pick = chance.choice
    names = [f"n{number}" for number in range(chance.randint(1, 7))]
    nodes = [
        Node(
            name,
            cpu=pick((0, 99, 99)) if roomy else pick((0, 2, 3, 6, 12)),
            availability=pick((1, 0.99, 0.999)),
            switch_availability=pick((1, 1, 0.9999)),
            functions=pick((None, None, None, ("a", "b"))),
            max_instances=None if roomy else pick((None, None, 3)),
            resources={} if roomy else pick(({}, {"memory": 4})),
        )
        for name in names
    ]
    pairs = [(name, pick(names[:at])) for at, name in enumerate(names) if at and chance.random() < 0.95]
    pairs += [chance.sample(names, 2) for _ in range(chance.randint(0, 2 * len(names) - 2))]
    links = [
        Link(a, b, 1000 if roomy else pick((20, 45, 1000)), pick((0, 1, 2, 7)), pick((1, 0.999)))
        for a, b in pairs
    ]
    network = Network.of(nodes, links)
    if links and chance.random() < 0.3:
        region = Region("storm", 0.002, {pick(list(network.links)): 0.7 for _ in "ab"}, {pick(names): 0.4})
        network = replace(network, regions={"storm": region})
    functions = {
        name: Function(
            name,
            cpu=pick((0.5, 1, 2)),
            availability=pick((1, 0.99, 0.999)),
            delay=pick((0, 1)),
            max_chains=pick((1, 1, 2)),
            compression=pick((1, 1, 0.5, 1.5)),
            resources=pick(({}, {"memory": 1})),
            fail_open=not roomy and chance.random() < 0.1,
            service_rate=pick((None, 2000)),
        )
        for name in "abc"
    }
    wanted = [
        Chain(
            f"c{number}",
            pick(names),
            pick(names),
            tuple(chance.choices("abc", k=chance.randint(0, 3))),
            bandwidth=pick((1, 10, 20)),
            max_delay=pick((None, None, 6, 15)),
            availability=None if roomy else pick((None, 0.99, 0.999, 0.9997, 0.99999)),
            priority=pick((0, 0, 5)),
            ordered=roomy or chance.random() < 0.85,
            arrival_rate=pick((None, 500)),
            reduced_capacity=not roomy and chance.random() < 0.15,
        )
        for number in range(chance.randint(1, chains))
    ]
    placement = Placement(
        objective=pick(("cpu", "cpu", "nodes", "bandwidth", "load")),
        seed=seed,
        options=pick(({}, {"share_standbys": True}, {"share_standbys": False})),
    )
    return Scenario(network, functions, {chain.name: chain for chain in wanted}, placement)


def with_chain(scenario, name, **changes):
    return replace(scenario, chains={**scenario.chains, name: replace(scenario.chains[name], **changes)})


def placed_by(scenario, strategy="auto", **options):
    return replace(scenario, placement=replace(scenario.placement, strategy=strategy, options=options))


def first_plan(scenario):
    """Without the search that follows, which a time limit that has passed at the outset leaves out."""
    return solve(replace(scenario, placement=replace(scenario.placement, time_limit=0)))


def unavoidable(scenario, chain):
    """The links, switches and servers without which the chain has no route within its delay."""
    network = scenario.network

    def routable(without):
        layered = nx.MultiDiGraph()
        layered.add_nodes_from([(0, chain.source), end := (len(chain.through), chain.target)])
        for layer, link in product(range(len(chain.through) + 1), network.links.values()):
            if without not in (f"link:{link.name}", f"switch:{link.a}", f"switch:{link.b}"):
                layered.add_edge((layer, link.a), (layer, link.b), weight=link.delay)
                layered.add_edge((layer, link.b), (layer, link.a), weight=link.delay)
        for (layer, function), node in product(enumerate(chain.through), network.nodes):
            if scenario.may_run(node, function) and without != f"server:{node}":
                layered.add_edge((layer, node), (layer + 1, node), weight=scenario.functions[function].delay)
        reached = nx.single_source_dijkstra_path_length(layered, (0, chain.source), cutoff=chain.max_delay)
        return end in reached and without != f"switch:{chain.source}"

    elements = [f"link:{name}" for name in network.links]
    elements += [f"{kind}:{name}" for name in network.nodes for kind in ("switch", "server")]
    return {element for element in elements if not routable(element)} if routable(None) else None


def states(scenario, plan, most=12):
    """Every set of elements that can be down, with its chance; None if more than `most` can fail."""
    network, routing = scenario.network, Routing(scenario, plan)
    up = {f"link:{name}": link.availability for name, link in network.links.items()}
    for name, node in network.nodes.items():
        up[f"switch:{name}"], up[f"server:{name}"] = node.switch_availability, node.availability
    for name, instance in plan.instances.items():
        up[f"instance:{name}"] = scenario.functions[instance.function].availability
    used = {e for options in routing.options.values() for _, needs in options for e in needs.elements}
    found = []
    for strikes in product((False, True), repeat=len(network.regions)):
        now, weight = dict(up), 1.0
        for region, struck in zip(network.regions.values(), strikes, strict=True):
            weight *= region.probability if struck else 1 - region.probability
            for kind, members in (("link", region.links), ("switch", region.nodes)) if struck else ():
                for name, fails in members.items():
                    now[f"{kind}:{name}"] *= 1 - fails
        frail = sorted(element for element in used if now[element] < 1)
        if len(frail) > most:
            return None
        for size in range(len(frail) + 1):
            for down in map(set, combinations(frail, size)):
                found.append((down, weight * math.prod(1 - now[e] if e in down else now[e] for e in frail)))
    return found


def enumerated(scenario, plan, weighted):
    """Each chain's chance of a route: by priority, and under the order of claims that is worst for it."""
    routing = Routing(scenario, plan)
    level = replace(scenario, chains={name: replace(c, priority=0) for name, c in scenario.chains.items()})
    shared = any(instance.shared for instance in plan.instances.values())
    others = [
        Routing(level, replace(plan, chains={name: plan.chains[name] for name in order}))
        for order in (permutations(routing.order) if shared else ())
    ]
    usual, worst = dict.fromkeys(routing.order, 0.0), dict.fromkeys(routing.order, 0.0)
    for down, chance in weighted:
        outcomes = [variant.moves(down) for variant in (routing, *others)]
        for name in routing.order:
            usual[name] += chance * (outcomes[0].get(name, 0) is not None)
            worst[name] += chance * all(moves.get(name, 0) is not None for moves in outcomes)
    return usual, worst
