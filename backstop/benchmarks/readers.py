"""How the time to read a topology file grows with its size.

Each row sets a file beside one of the same format that is about a tenth as long, so `ratio` is the figure: 10
is linear. Times are CPU time, the least of several readings, and include a script's own process.
"""

from __future__ import annotations

import gc
import json
import resource
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path

import networkx as nx

from backstop.benchmarks.row import Row
from backstop.benchmarks.runner import Case, Effort, in_turns
from topologies import load_topology

_Writer = Callable[[nx.Graph], Iterable[str]]
_FIRST = 10_000  # node numbers all have five digits, so ten times the links is ten times the file


def _network(size: int) -> nx.Graph:
    graph = nx.convert_node_labels_to_integers(nx.circulant_graph(size, [1, 2]), _FIRST)
    nx.set_edge_attributes(graph, "100", "bw")
    return graph


def _counted(graph: nx.Graph) -> Iterator[str]:
    yield f"{len(graph)} {graph.size()}"
    yield from (f"{node} 8" for node in graph)
    yield from (f"{a} {b} 100 2" for a, b in graph.edges)


def _sections(graph: nx.Graph) -> Iterator[str]:
    yield "# nodes: id cpu"
    yield from (f"{node} 8" for node in graph)
    yield "# links: src dst bw delay"
    yield from (f"{a} {b} 100 2" for a, b in graph.edges)


def _brite(graph: nx.Graph) -> Iterator[str]:
    yield f"Topology: ( {len(graph)} Nodes, {graph.size()} Edges )\nNodes: ( {len(graph)} )"
    yield from (f"{node} 1 1 4 4 -1 RT_NODE" for node in graph)
    yield f"Edges: ( {graph.size()} )"
    yield from (f"{n} {a} {b} 50 0.2 100 -1 -1 E_RT U" for n, (a, b) in enumerate(graph.edges, _FIRST))


def _gtitm(graph: nx.Graph) -> Iterator[str]:
    yield f"GRAPH (#nodes #edges id):\n{len(graph)} {2 * graph.size()} geo\nVERTICES (index name u v):"
    yield from (f"{node} {node} 1 1" for node in graph)
    yield "EDGES (from-node to-node length):"
    yield from (f"{a} {b} 5" for a, b in graph.edges)


def _containerlab(graph: nx.Graph) -> Iterator[str]:
    yield "topology:\n  nodes:"
    yield from (f"    n{node}: {{kind: linux}}" for node in graph)
    yield "  links:"
    yield from (f"    - endpoints: ['n{a}:eth1', 'n{b}:eth2']" for a, b in graph.edges)


def _script(graph: nx.Graph, first_line: str = "") -> Iterator[str]:
    yield f"{first_line}\nfrom mininet.net import Mininet\nnet = Mininet()"
    yield from (f"net.addSwitch('s{node}')" for node in graph)
    yield from (f"net.addLink('s{a}', 's{b}', bw=100)" for a, b in graph.edges)


FORMATS: dict[str, _Writer] = {
    "edge-list": lambda graph: ["# src dst bw", *nx.generate_edgelist(graph, data=["bw"])],
    "networkx-edge-list": nx.generate_edgelist,
    "adjacency-list": nx.generate_adjlist,
    "multiline-adjacency-list": nx.generate_multiline_adjlist,
    "sections": _sections,
    "counts": _counted,
    "matrix": lambda graph: (" ".join("01"[b in graph[a]] for b in graph) for a in graph),
    "dot": lambda graph: ["graph {", *(f"{a} -- {b} [bw=100];" for a, b in graph.edges), "}"],
    "gexf": nx.generate_gexf,
    "pajek": nx.generate_pajek,
    "graph6": lambda graph: [nx.to_graph6_bytes(graph).decode()],
    "sparse6": lambda graph: [nx.to_sparse6_bytes(graph).decode()],
    "json-adjacency": lambda graph: [json.dumps(nx.adjacency_data(graph))],
    "json-cytoscape": lambda graph: [json.dumps(nx.cytoscape_data(graph))],
    "brite": _brite,
    "gt-itm": _gtitm,
    "rocketfuel-cch": lambda graph: (
        f"{a} @X (4) -> <{'> <'.join(map(str, graph[a]))}> =r r0" for a in graph
    ),
    "rocketfuel-intra": lambda graph: (f"A,+X{a} A,+X{b} 3" for a, b in graph.to_directed().edges),
    "containerlab": _containerlab,
    "script": _script,
    "script-python2": lambda graph: _script(graph, "print 'old'"),
}
_SQUARE = ("matrix", "graph6")  # these grow with the square of the number of nodes


def _cpu_seconds() -> float:
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def _read_ms(path: Path, size: int, tidy: bool) -> float:
    if tidy:  # slow in a large process, so a quick run does without
        gc.collect()
    start = _cpu_seconds()
    network = load_topology(path, run_scripts=True)
    spent = _cpu_seconds() - start
    if (len(network.nodes), len(network.links)) != (size, 2 * size):
        raise RuntimeError(f"{path.name} was read as another network")
    return 1000 * spent


def cases(effort: Effort) -> Iterator[Case]:
    for name in FORMATS:
        small = effort.size(200 if name in _SQUARE or name.startswith("script") else 500, quick=20)
        yield Case(name, _beside_a_tenth, name, small, effort.count(5, quick=5), not effort.quick)


def _beside_a_tenth(name: str, small: int, trials: int, tidy: bool) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        files = {}
        for size in (small, round(small * 10 ** (0.5 if name in _SQUARE else 1))):
            files[size] = Path(folder, f"{name}-{size}" + (".py" if name.startswith("script") else ""))
            files[size].write_text("\n".join(FORMATS[name](_network(size))) + "\n")
        readings = in_turns(trials, *(partial(_read_ms, path, size, tidy) for size, path in files.items()))
        short_bytes, long_bytes = (path.stat().st_size for path in files.values())
    short, long = (round(min(times), 2) for times in readings)
    details = {"bytes": long_bytes, "baseline_bytes": short_bytes}
    return Row("ms of CPU", long, short, "a tenth of the file", details)
