"""Each format, name and generator gives the network that it describes."""

import json
import os
from pathlib import Path

import networkx as nx
import pytest
import topohub

from topologies import from_networkx, load_topology
from topologies.errors import InputError
from topologies.sources import read_source

SAMPLES = Path(__file__).with_name("samples")


def sample(name):
    return (SAMPLES / name).read_text(encoding="utf-8")


def links(network):
    return {name: (link.bandwidth, link.delay) for name, link in network.links.items()}


def graph_of(network):
    return nx.Graph((link.a, link.b) for link in network.links.values())


@pytest.fixture
def read(tmp_path):
    def read(content, name="net.txt", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_topology(tmp_path / name, **options)

    return read


@pytest.mark.parametrize("name", ["zoo.gml", "zoo.graphml"])
def test_the_zoos_quirks(name):
    network = load_topology(SAMPLES / name)
    assert list(network.nodes) == ["Zürich", "Paris", "Paris-2", "junction-3", "AT&T, peer"]
    assert links(network) == {
        "Zürich,Paris": (2500, pytest.approx(489 / 200, abs=0.01)),
        "Zürich,Paris#2": (155, pytest.approx(489 / 200, abs=0.01)),
        "Paris,Paris-2": (1000, 0.01),
        "Paris-2,junction-3": (1000, 1),
    }
    said = "\n".join(network.assumptions)
    for words in (
        "1 self-loop",
        "1 parallel",
        "1 repeated",
        "1 junction",
        "2 of 5 nodes",
        "speeds on 2 of 4",
    ):
        assert words in said


def test_gml_from_other_tools(read):
    text = """Creator "x" graph
    [ # a comment ]
      directed 1 edge [ source n1 target "2" delay 3 ] edge [ source 2 target n1 delay 5 ]
      node [ id n1 label "the "core"" graphics [ x 1.5 y 2 ] ] node [ id 2 Latitude NAN ] ]"""
    network = read(text, "net.gml")
    assert links(network) == {'the "core",2': (1000, 5)}
    assert network.nodes['the "core"'].position == (1.5, 2)


def test_a_numbered_label_takes_no_other_nodes_name(read):
    nodes = "".join(f'node [ id {n} label "{label}" ] ' for n, label in enumerate(["a", "a", "a-2", "a", ""]))
    assert list(read(f"graph [ {nodes} ]").nodes) == ["a", "a-3", "a-2", "a-4", "4"]


def test_graphml_from_yed(read):
    text = """<graphml xmlns:y="y"><key id="g" for="node"/>
      <key id="b" for="edge" attr.name="bandwidth"><default>10G</default></key>
      <graph edgedefault="directed"><node id="group"><graph>
        <node id="n0"><data key="g"><y:ShapeNode><y:NodeLabel>core</y:NodeLabel></y:ShapeNode></data></node>
      </graph></node><node id="n1"/><edge source="n0" target="n1"/></graph></graphml>"""
    network = read(text)
    assert (list(network.nodes), links(network)) == (["core", "n1"], {"core,n1": (10_000, 1)})


@pytest.mark.parametrize("name", ["sndlib.txt", "sndlib.xml"])
def test_sndlib_takes_installed_capacity_then_the_largest_module(name):
    network = load_topology(SAMPLES / name)
    assert [link.bandwidth for link in network.links.values()] == [40, 622, 1000]
    assert network.links["Köln,Bonn"].delay == pytest.approx(25.3 / 200, abs=0.001)


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("sndlib.xml", "geographical", "pixel"),
        (
            "sndlib.xml",
            "<demands>",
            "<meta><origin>coordinates are chosen arbitrarily</origin></meta><demands>",
        ),
        ("sndlib.txt", "8.27 50.00", "400.00 310.00"),
    ],
)
def test_coordinates_that_are_not_geographic_give_no_delay(read, name, old, new):
    assert {link.delay for link in read(sample(name).replace(old, new)).links.values()} == {1}


def test_sndlib_units_and_one_way_links(read):
    text = "META (\nunit = BITSPERSEC\n)\nNODES (\nA\nB\n)\nLINKS (\n"
    text += "x ( A B ) 1e9 0 0 0 ( )\ny ( B A ) 1e8 0 0 0 ( )\n)"
    assert links(read(text)) == {"A,B": (100, 1)}


@pytest.mark.parametrize("name", ["links.csv", "links.json"])
def test_stated_values(name):
    network = load_topology(SAMPLES / name)
    assert list(links(network).values()) == [(10_000, 2.5), (2500, 0.5), (1000, 40), (100, 45.25)]
    assert list(network.nodes) == ["Zürich", "NO", "010", "New York"]
    assert network.links["NO,010"].availability == 0.9999


SAVED = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "decomposed": lambda text: text.replace("ü", "u\u0308"),
    "blank lines": lambda text: f"\n\n{text}\n\n",
}


@pytest.mark.parametrize("way", SAVED)
@pytest.mark.parametrize("name", sorted(path.name for path in SAMPLES.iterdir() if path.suffix != ".yaml"))
def test_however_it_was_saved_and_named(read, name, way):
    clean, saved = load_topology(SAMPLES / name), read(SAVED[way](sample(name)), "download")
    assert (saved.nodes, saved.links) == (clean.nodes, clean.links)


def test_a_guessed_encoding_is_listed_and_a_declared_one_is_used(read):
    assert "read as cp1252" in read("from,to\nKöln,x".encode("cp1252")).assumptions[0]
    assert "Łódź" in read("# coding: cp1250\nfrom,to\nŁódź,x".encode("cp1250")).nodes
    assert "Тверь" in read("# coding: koi8-r\nfrom,to\nТверь,x".encode("koi8-r")).nodes


@pytest.mark.parametrize(
    ("start", "encoding", "names"),
    [
        ("", "utf-8", ["é", "ü", "ñ"]),
        ("", "utf-8", ["Ørsta", "Å", "תל"]),
        ("# coding: cp1252\n", "utf-8", ["Ørsta", "Å", "תל"]),
        ("", "cp1252", ["Genève", "Tromsø", "Coruña"]),
    ],
)
def test_short_names_keep_their_letters(read, start, encoding, names):
    text = start + "from,to\n{0},{1}\n{1},{2}\n".format(*names)
    assert list(read(text.encode(encoding)).nodes) == names


def test_a_comment_in_another_code_page_does_no_harm(read):
    assert list(read("# 東京、大阪\nfrom,to\nx,y\n".encode("shift_jis")).links) == ["x,y"]


@pytest.mark.parametrize(
    "text",
    [
        "x,y,2500,1.5\ny,z,100,2\n",
        "x y 2500 1.5\ny\tz  100 2\n",
        "My network\n\nFrom;To;Bandwidth;Delay\nx;y;2.500;1,5\n;;;\ny;z;100;2;\n",
        'src,dst,bw,latency\nx,y,"2,500",1.5\ny,z,100,2\n',
        "sep=;\nDelay (us);Node B;Node A;speed_gbps\n1500;y;x;2,5\n2000;z;y;0,1\n",
        "a,b,bandwidth,delay\n,,Gbit/s,[s]\nx,y,2.5,0.0015\ny,z,100M,2ms\n",
        "# source,target,capacity,length km\nx,y,2.5 Gbps,300\n# gone,too\ny,z,100,400\n",
        "Here\tThere\tBandwidth\tDelay\nx\ty\t2500\t1.5\ny\tx\t2500\t1.5\ny\tz\t100\t2\nz\ty\t100\t2\n",
    ],
)
def test_edge_lists(read, text):
    assert links(read(text)) == {"x,y": (2500, 1.5), "y,z": (100, 2)}


@pytest.mark.parametrize(
    "text", ["a,b\nb,c\n", "node1,node2\nnode2,node3\n", "a b {}\nb c {}\n", "u,v\n1,2\n2,3\n"]
)
def test_a_first_link_is_not_taken_for_a_header(read, text):
    network = read(text)
    assert (len(network.nodes), len(network.links)) == (3, 2)


def test_miniedit_runs_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    network = load_topology(SAMPLES / "lab.mn")
    assert [(node.dpid, node.hosts) for node in network.nodes.values()] == [
        (1, ("10.0.0.1",)),
        (2, ()),
        (26, ("10.0.0.2", "10.0.0.77")),
    ]
    assert links(network) == {"s1,s2": (10, 5), "s2,s3": (1000, 0.5), "s1,s3": (1000, 1)}
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (b"\x89PNG\x00\x00\x01", "not a text file"),
        ("<!DOCTYPE html><html>", "web page"),
        ("hello world", "not a topology"),
        ("graph [\n node [ id 1 ]\n edge [ source 1 target 2 ]\n]", ":3: a link ends at '2'"),
        ("graph [\n node [ id 1 ]\n node [ id 1 ]\n]", ":3: a second node"),
        ("graph [\n node [ id 1", ":2: this . is never closed"),
        ("graph [ " + "a [ " * 60, "limit of 50"),
        ("<graphml>" + "<a>" * 60, "limit of 50"),
        ('{"nodes":' + "[" * 60 + "]" * 60 + "}", "limit of 50"),
        ('{"nodes":' + "[" * 5000, "limit of 50"),
        ('<!DOCTYPE g [<!ENTITY a "b">]><graphml>&a;</graphml>', "entities are not expanded"),
        ('{"nodes": 3}', "list of objects"),
        ("from,to,delay\nx,y,-1", ":2: delay: '-1' is negative"),
        ("from;to;bandwidth\nx;y;10.000", ":2: '10.000' is ambiguous"),
        ('from,to\n"a,b",c\na,"b,c"', "same name"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_refusals(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_nsfnet_is_sndlibs_with_one_more_link():
    ours = graph_of(load_topology("NSFNET"))
    assert (len(ours), len(ours.edges)) == (14, 22)
    ours.remove_edge("lincoln", "atlanta")
    assert nx.is_isomorphic(ours, graph_of(load_topology("sndlib/nobel-us")))


@pytest.mark.parametrize(
    ("name", "nodes", "edges"),
    [
        ("fat-tree/4", 20, 32),
        ("Leaf-Spine/4X2", 6, 8),
        ("grid/3x4", 12, 17),
        ("ring/5", 5, 5),
        ("waxman/500", 500, 997),
        ("sndlib/germany50", 50, 88),
        ("topozoo/abilene", 11, 14),
    ],
)
def test_names(name, nodes, edges):
    graph = graph_of(load_topology(name))
    assert (len(graph), len(graph.edges)) == (nodes, edges)
    assert nx.is_biconnected(graph)


def test_waxman_follows_its_seed():
    assert load_topology("waxman/30/1") == load_topology("waxman/30/1")
    assert load_topology("waxman/30/1").links != load_topology("waxman/30/2").links


def test_topohub(read):
    assert "omits Topology Zoo nodes" in load_topology("topozoo/Geant2012").assumptions[0]
    for name in ("sndlib/brain", "sndlib/india35", "sndlib/france", "gabriel/25/0"):
        assert {link.delay for link in load_topology(name).links.values()} == {1}
    saved = read(json.dumps(topohub.get("sndlib/polska")))
    assert saved.links["Gdansk,Warsaw"].delay == pytest.approx(274 / 200, abs=0.01)


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("nsfent", "did you mean 'nsfnet'"),
        ("fat-three/4", "did you mean 'fat-tree/4'"),
        ("sndlib/germany5", "did you mean 'germany50'"),
        ("sndlib/../sndlib/polska", "no such network"),
        ("fat-tree/3", "even"),
        ("grid/1000x1000", "20000"),
        ("ring", "ring/NODES"),
        (SAMPLES / "zoo.gnl", "did you mean .*zoo.gml"),
    ],
)
def test_unknown_names(name, message):
    with pytest.raises(InputError, match=message):
        load_topology(name)


def test_from_networkx():
    graph = nx.MultiGraph([((0, 0), 1, {"bandwidth": "10G"}), ((0, 0), 1, {"delay": 3}), (1, 1)])
    graph.add_node(1, cpu=4, label="not its name", pos=(0.1, 0.2))
    network = from_networkx(graph, node_defaults={"cpu": 2}, link_defaults={"delay": 7})
    assert links(network) == {"0-0,1": (10_000, 7), "0-0,1#2": (1000, 3)}
    assert [node.cpu for node in network.nodes.values()] == [2, 4]


PUBLISHED = {
    "Abilene.gml": (11, 14),
    "Abilene.graphml": (11, 14),
    "Ai3.gml": (10, 9),
    "AttMpls.gml": (25, 57),
    "Brain.xml": (161, 166),
    "Cogentco.gml": (197, 245),
    "DeutscheTelekom.gml": (39, 62),
    "Geant2012.graphml": (40, 61),
    "Interoute.graphml": (110, 156),
    "Kdl.gml": (754, 899),
    "polska.txt": (12, 18),
}


@pytest.mark.skipif("BACKSTOP_TOPOLOGIES" not in os.environ, reason="needs the published files")
@pytest.mark.parametrize("name", PUBLISHED)
def test_published_files(name):
    network = load_topology(Path(os.environ["BACKSTOP_TOPOLOGIES"], name))
    assert (len(network.nodes), len(network.links)) == PUBLISHED[name]
    assert ({link.delay for link in network.links.values()} == {1}) == (name in ("Ai3.gml", "Brain.xml"))


def test_sndlibs_demands(tmp_path):
    text = "NODES (\nA\nB\n)\nLINKS (\nx ( A B ) 1 0 0 0 ( )\n)\nDEMANDS (\n"
    text += "d ( A B ) 1 2.5 UNLIMITED\ne ( A B ) 1 4 UNLIMITED\nf ( A C ) 1 4 UNLIMITED\n)"
    (tmp_path / "net").write_text(text)
    draft = read_source("net", tmp_path, False)
    assert draft.demands == {("A", "B"): 6.5}
    assert "1 demand without two known nodes" in draft.unused[-1]
    assert len(read_source("sndlib/polska", tmp_path, False).demands) == 66
