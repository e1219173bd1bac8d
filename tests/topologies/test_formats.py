"""A file is read as the network that it describes, or refused with its format or its doubtful line."""

import gzip
import json
from pathlib import Path

import networkx as nx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from backstop.benchmarks import readers as benchmark
from backstop.benchmarks import runner
from topologies import load_topology
from topologies.errors import InputError

CASES = Path(__file__).with_name("cases")


def links(network):
    return {name: (link.bandwidth, link.delay) for name, link in network.links.items()}


def pairs(network):
    return sorted(sorted((link.a, link.b)) for link in network.links.values())


def said(network):
    return "\n".join((*network.assumptions, *network.unused))


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("formats")

    def read(content, name="net.txt"):
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_topology(folder / name)

    return read


def plain(*names):
    return dict.fromkeys(names, (1000, 1))


EXPECTED = {
    "commented-header.txt": {"a,b": (10, 2), "b,c": (20, 3), "c,a": (30, 4)},
    "networkx-default.edgelist": {"a,b": (10, 2), "b,c": (10, 2), "c,a": (20, 3)},
    "two-sections.csv": {"0,1": (50, 2), "1,2": (50, 2), "2,0": (50, 2)},
    "counts-nodes-links.topo": {"0,1": (1000, 5), "1,3": (1000, 5), "0,2": (1000, 7), "2,3": (1000, 7)},
    "counts-then-km.txt": {"1,2": (400, 1), "2,3": (900, 1), "1,3": (1200, 1)},
    "mostly-both-ways.txt": plain("a,b", "b,c", "c,d"),
    "three.cch": plain("7,8", "7,9", "8,9"),
    "rocketfuel.latencies.intra": {
        "Alba,+XX1,Brea,+XX2": (1000, 3),
        "Brea,+XX2,Cove,+YY3": (1000, 7),
        "Cove,+YY3,Alba,+XX1": (1000, 9),
    },
    "three.brite": {"0,1": (100, 0.17), "1,2": (100, 0.17), "2,0": (100, 0.2)},
    "trio.clab.yml": plain("a,b", "b,c", "c,a"),
    "ring.dot": plain("a,b", "b,c", "c,a"),
    "gtitm.alt": plain("0,1", "1,2", "0,2"),
    "matrix4.txt": plain("0,1", "0,3", "1,2", "2,3"),
    "simulator-caps.graphml": {"a,b": (5, 1), "b,c": (5, 1), "c,a": (5, 1)},
}


@pytest.mark.parametrize("name", EXPECTED)
def test_each_format_however_it_was_saved_and_named(read, name):
    network = load_topology(CASES / name)
    assert links(network) == EXPECTED[name]
    assert set(network.nodes) == {end for pair in pairs(network) for end in pair}
    from_windows = ("\n" + (CASES / name).read_text()).replace("\n", " \r\n").encode("utf-16")
    assert read(from_windows, "latencies") == network


@pytest.mark.parametrize(
    ("name", "cpus"), [("two-sections.csv", [8, 8, 8]), ("simulator-caps.graphml", [0, 2, 1])]
)
def test_capacities_of_nodes(name, cpus):
    assert [node.cpu for node in load_topology(CASES / name).nodes.values()] == cpus


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("two-sections.csv", "node attributes not used: mem"),
        ("counts-then-km.txt", "the columns are source, target, bandwidth"),
        ("counts-nodes-links.topo", "not used: the nodes' columns"),
        ("simulator-caps.graphml", "NodeCap is taken as cpu"),
        ("trio.clab.yml", "not used: kind"),
    ],
)
def test_what_is_assumed_or_not_used_is_listed(name, words):
    assert words in said(load_topology(CASES / name))


def test_an_unused_attribute_does_not_make_the_network_another(read):
    text = "graph [ node [ id 1 %s ] node [ id 2 ] edge [ source 1 target 2 ] ]"
    assert read(text % "colour 3") == read(text % "")
    assert read(text % "colour 3").unused == ("node attributes not used: colour",)


def test_a_simulators_name_yields_to_ours_and_may_mean_something_else(read):
    text = 'graph [ node [ id 1 capacity 9 cpu 2 ] node [ id 2 capacity "high" ]'
    network = read(text + " edge [ source 1 target 2 LinkFwdCap 7 LinkBkwdCap 4 LinkDelay 3 ] ]")
    assert ([node.cpu for node in network.nodes.values()], links(network)) == ([2, 0], {"1,2": (4, 3)})
    assert "not used: capacity" in said(network)


def as_json(convert):
    return lambda graph, path: path.write_text(json.dumps(convert(graph)))


# Each with whether it keeps the links' attributes, and whether it keeps nodes that have no link.
WRITERS = {
    "edgelist": (nx.write_edgelist, True, False),
    "edgelist with commas": (lambda graph, path: nx.write_edgelist(graph, path, delimiter=","), True, False),
    "edgelist of values": (
        lambda graph, path: nx.write_edgelist(graph, path, data=["bw", "delay"]),
        True,
        False,
    ),
    "bare edgelist": (lambda graph, path: nx.write_edgelist(graph, path, data=False), False, False),
    "weighted edgelist": (nx.write_weighted_edgelist, False, False),
    "adjlist": (nx.write_adjlist, False, True),
    "multiline adjlist": (nx.write_multiline_adjlist, True, True),
    "gml": (nx.write_gml, True, True),
    "graphml": (nx.write_graphml, True, True),
    "gexf": (nx.write_gexf, True, True),
    "pajek": (nx.write_pajek, True, True),
    "graph6": (nx.write_graph6, False, True),
    "sparse6": (nx.write_sparse6, False, True),
    "node-link": (as_json(nx.node_link_data), True, True),
    "adjacency": (as_json(nx.adjacency_data), True, True),
    "cytoscape": (as_json(nx.cytoscape_data), True, True),
}


@pytest.mark.filterwarnings("ignore:.*is not processed")
@pytest.mark.parametrize("writer", WRITERS)
@settings(max_examples=12, derandomize=True, deadline=None)
@given(
    size=st.integers(3, 9),
    seed=st.integers(0, 999),
    kind=st.sampled_from([nx.Graph, nx.DiGraph, nx.MultiGraph]),
)
def test_networkx_writers(tmp_path_factory, writer, size, seed, kind):
    write, keeps_values, keeps_lone_nodes = WRITERS[writer]
    simple = nx.compose(nx.path_graph(size), nx.gnm_random_graph(size, size, seed))
    if kind is nx.MultiGraph and writer != "graph6":
        simple = nx.MultiGraph([*simple.edges, (0, 1)])
    if keeps_lone_nodes:
        simple.add_node(size)
    for a, b, values in simple.edges(data=True):
        values.update(bw=f"{10 + a + b}M", delay=f"{a + b}ms", weight=a + 1)
    path = tmp_path_factory.getbasetemp() / "written"
    write(simple.to_directed() if kind is nx.DiGraph and "6" not in writer else simple, path)
    network = load_topology(path)
    assert sorted(network.nodes) == sorted(map(str, simple))
    assert pairs(network) == sorted(sorted(map(str, edge)) for edge in simple.edges())
    for link in network.links.values() if keeps_values else ():
        assert (link.bandwidth - 10, link.delay) == (int(link.a) + int(link.b),) * 2


@pytest.mark.parametrize("writer", ["edgelist", "adjlist", "multiline adjlist", "adjacency", "cytoscape"])
def test_networkx_grids_whose_nodes_are_tuples(tmp_path, writer):
    WRITERS[writer][0](nx.grid_2d_graph(2, 2), tmp_path / "grid")
    assert pairs(load_topology(tmp_path / "grid")) == [
        ["0-0", "0-1"],
        ["0-0", "1-0"],
        ["0-1", "1-1"],
        ["1-0", "1-1"],
    ]


@pytest.mark.parametrize("name", ["net.gml.gz", "net.gml.bz2"])
def test_networkx_compresses_by_extension(tmp_path, name):
    nx.write_gml(nx.path_graph(3), tmp_path / name)
    assert links(load_topology(tmp_path / name)) == plain("0,1", "1,2")


def test_networkx_trees(read):
    tree = nx.tree_data(nx.DiGraph([("a", "b"), ("b", "c"), ("a", "d")]), "a")
    assert links(read(json.dumps(tree))) == plain("a,b", "a,d", "b,c")


@pytest.mark.parametrize("write", [nx.write_edgelist, nx.write_adjlist])
def test_names_with_spaces_that_networkx_runs_together(tmp_path, write):
    write(nx.path_graph(["New York", "Boston", "Los Angeles"]), tmp_path / "net")
    with pytest.raises(InputError, match="names with spaces"):
        load_topology(tmp_path / "net")


@pytest.mark.parametrize(
    "text",
    [
        "#src dst delay bw\nx y 1.5 2500\ny z 2 100\n",
        "# Our links from east to west\n# Columns: from, to, delay (us), bw\nx y 1500 2500\ny z 2000 100\n",
        '% a 19" rack\n% u v bw (Gbps) delay\nx y 2.5 1.5 # spare\n#y w 1 1\ny z 0.1 2\n',
        "# from east to west\nx y 2500 1,5\ny z 100 2\n",
        "x y {'bw': np.float64(2500.0), 'delay': 1.5}\ny z {'delay': 2, 'bw': '100M'}",
        "[nodes]\nx\ny\nz\n[links]\nx y 2500 1.5\ny z 100 2\n[demands]\nx z 5\n",
        "id,cpu\nx,4\ny,4\nz,4\n\nsource,target,bw,delay\nx,y,2500,1.5\ny,z,100,2\n",
        "source,target,bw,delay\nx,y,2500,1.5\ny,z,100,2\n\nid,cpu\nx,4\ny,4\nz,4\n",
        "Nodes\nid;name\n1;x\n2;y\n3;z\nLinks\nfrom;to;bw;delay\n1;2;2500;1,5\n2;3;100;2\n",
        "cpu,name,id\n4,x,1\n4,y,2\n4,z,3\nsource,target,bw,delay\n1,2,2500,1.5\n2,3,100,2\n",
        "nodes 3\nlinks 2\nx y 2500 1.5\ny z 100 2\n",
        "3\nx\ny\nz\n2\nx y 2500 1.5\ny z 100 2\n",
        "3 2\nx y 2500 1.5\ny z 100 2\n",
        "router\n# node comment y x\nx NA 1 1\ny NA 1 2\nz NA 1 3\n"
        "link\n# srcNode dstNode bandwidth metric delay queue\nx y 2.5Gbps 1 1.5ms 20\n"
        "y z 100Mbps 1 2ms 20\n",
        "NODES 3\nlabel x y\nx 0 0\ny 0 1\nz 0 2\n\nEDGES 2\nlabel src dest weight bw delay\n"
        "e0 0 1 1 2500000 1500\ne1 1 2 1 100000 2000\n",
        '/* ours */ strict graph "a b" { edge [delay=2]; x:p1 -- y [bw="2." + "5G"] // trunk\n'
        "subgraph s { edge [bw=100] y -- {z} } y -- x [delay=1.5]; x -- z [style=invis]"
        " x [label=<<b>X</b>>] }",
        "topology:\n  nodes: {x: , y: , z: }\n  links:\n"
        "  - {endpoints: [{node: x, interface: a}, {node: y, interface: a}], vars: {bw: 2.5G, delay: 1.5}}\n"
        "  - {endpoints: ['y:b', 'z:b'], labels: {bw: 100, delay: 2}}\n  - endpoints: ['x:c', 'host:c']\n",
    ],
    ids=lambda text: repr(text[:24]),
)
def test_one_network_in_many_forms(read, text):
    network = read(text)
    assert (sorted(network.nodes), links(network)) == (["x", "y", "z"], {"x,y": (2500, 1.5), "y,z": (100, 2)})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0 1 0\n1 0 1\n0 1 0", plain("0,1", "1,2")),
        ("3\n0.0e+00,1.0e+00,0\n1.0e+00,0,1\n0,1,0", plain("0,1", "1,2")),
        (",a,b,c\na,,1,\nb,1,,1\nc,,1,", plain("a,b", "b,c")),
        (",C,A,B\na,0,0,1\nb,1,1,0\nc,0,0,1", plain("a,b", "b,c")),
        ("a b c\n0 1 0\n0 0 1\n0 0 0", plain("a,b", "b,c")),
        ("a 0 1 0\nb 1 0 1\nc 0 1 0", plain("a,b", "b,c")),
        ("0 7 inf\n7 0 9\ninf 9 0", plain("0,1", "1,2")),
        ("km,a,b,c\na,0,400,0\nb,400,0,600\nc,0,600,0", {"a,b": (1000, 2), "b,c": (1000, 3)}),
        ("# delay (us)\n0 500 0\n500 0 250\n0 250 0", {"0,1": (1000, 0.5), "1,2": (1000, 0.25)}),
        ("a: b c\nb: a\nc: a", plain("a,b", "a,c")),
        ("1 2 4\n2 1 3\n3 2 4\n4 1 3", plain("1,2", "1,4", "2,3", "3,4")),
        ("1 Old Town\n2 b\n3 c\n#\n1 2 trunk\n2 3", plain("Old Town,b", "b,c")),
        ("3 3\n1 2\n2 3\n3 1", plain("1,2", "2,3", "3,1")),
        ("# Nodes: 3 Edges: 2\n# FromNodeId\tToNodeId\n0\t1\n1\t2", plain("0,1", "1,2")),
        ("left right\n1 2\n2 3", plain("1,2", "2,3")),
        ("#1,#2\n#2,#3", plain("#1,#2", "#2,#3")),
        ("# switches\ns1 s2\ns2 s3\n# hosts\nh1 s1", plain("s1,s2", "s2,s3", "h1,s1")),
        ("a b\na b\nb c", plain("a,b", "a,b#2", "b,c")),
        ("a b\nb c\nc d\nd e\nb a", plain("a,b", "b,c", "c,d", "d,e")),
        ("a b 1000\nb c 1000\nc d 1000\nb a 5", plain("a,b", "b,c", "c,d") | {"b,a#2": (5, 1)}),
        ("digraph { a -> b -> a; b -> {c d} }", plain("a,b", "b,c", "b,d")),
        ("*Vertices 3\n*Edgeslist\n1 2 3", plain("1,2", "1,3")),
        ("A,+X1 B,+X2 3\nB,+X2 A,+X1 3", plain("A,+X1,B,+X2")),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_shapes(read, text, expected):
    assert links(read(text)) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Dear all\nthanks again", ":1: ambiguous: no two rows share a node"),
        ("a 8\nb 8\nc 8", ":1: ambiguous: .* list of nodes"),
        ("id,cpu\na,8\nb,8", ":1: this is a table of nodes"),
        ("Our network\na b 10\nb c 10", ":1: ambiguous: this row may be a title"),
        ("0 1 2 3\n1 2\n2 3", ":2: ambiguous: .* adjacency list"),
        ("0 0 1\n1 1 2\n2 2 3", ":1: ambiguous: the first column may number"),
        ("4 3\n0 1\n1 2\n2 3", ":1: ambiguous: this may be a link, or the numbers"),
        ("4 4\n0 1 10\n1 2 10\n2 3 10", ":1: ambiguous: .* 3 rows below do not fit"),
        ("NODES 3\na\nb\nLINKS 1\na b", ":1: 3 nodes are announced, but 2 follow"),
        ("# nodes\na\nb\n# links\na c", ":5: a link ends at 'c'"),
        ("# src dst delay\na b 1 2\nb c 1 2", ":1: ambiguous: this comment names 3 columns"),
        ("1 -- 2\n2 -- 3", ":1: not a topology .* '--'"),
        ("name: lab\nsize: 3", ":1: not a topology"),
        ('from,to\na,"b\nb,c\nc,d', ":4: a quote"),
        ("0 5 6 7\n4 0 3 2\n1 9 0 8\n2 2 2 0", ":1: ambiguous: this matrix has a number for every pair"),
        ("1 1 0 0\n0 1 1 0\n0 0 1 1", ":1: a matrix with 3 rows, but 4 columns"),
        ("a b {'bw': 10}\nb c {'bw': f()}", ":2: .* is not a dictionary"),
        ("graph {\n a -- b\n c -- }", ":3: not valid DOT"),
        ("graph {\n a -- b [bw=fast] }", ":2: bw: 'fast'"),
        ("graph " + "{" * 60, "limit of 50"),
        ("topology:\n  endpoints: " + "[" * 60, "limit of 50"),
        ("topology:\n  nodes: {a: }\n  links:\n  - endpoints: [a:1]", r"links\[0\]: expected two endpoints"),
        ("topology:\n  from: nsfnet", "this is a scenario"),
        (
            (CASES / "three.brite").read_text().rstrip().rpartition("\n")[0],
            "BRITE announces 3 nodes and 3 edges",
        ),
        ((CASES / "gtitm.alt").read_text().rstrip().rpartition("\n")[0], "GT-ITM announces"),
        (">>sparse6<<:~~~~~~~~", "limit of 20000"),
        (gzip.compress(b"a b\nb c", mtime=0)[:-9], "cannot read"),
        ("* GraphBase graph (util_types ZZZ,3V,6A)", "GT-ITM"),
        ("%%MatrixMarket matrix coordinate\n3 3 1\n1 2", "Matrix Market"),
        ("c ours\np edge 2 1\ne 1 2", "DIMACS"),
        ("1|2|-1\n2|3|0", "CAIDA"),
        ("\n".join(nx.generate_network_text(nx.path_graph(3))), "drawing in text"),
        (nx.to_latex(nx.path_graph(3)), "LaTeX"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_refusals(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize("name", EXPECTED)
@settings(max_examples=20, derandomize=True, deadline=None)
@given(start=st.integers(0, 400), length=st.integers(0, 30), filler=st.text(' \n,#"{}(*:019a', max_size=3))
def test_a_damaged_file_gives_no_traceback(read, name, start, length, filler):
    text = (CASES / name).read_text()
    start %= len(text)
    try:
        network = read(text[:start] + filler + text[start + length :], name)
    except InputError as error:
        assert name in str(error)
    else:
        assert {end for pair in pairs(network) for end in pair} <= network.nodes.keys()


def test_the_benchmark_reads_every_file_that_it_writes():
    rows = list(runner.run(benchmark.cases, runner.Effort(quick=True, trials=1)))
    assert [row.name for row in rows] == list(benchmark.FORMATS)
    assert all(row.details["bytes"] > 5 * row.details["baseline_bytes"] for row in rows)
