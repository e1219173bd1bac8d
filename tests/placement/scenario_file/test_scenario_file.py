"""The scenario file: what it says, however it is typed, and what is said about mistakes."""

import json
import random
import re
from dataclasses import fields
from pathlib import Path

import jsonschema
import networkx as nx
import pytest
import yaml

from placement import scenario_file
from placement.model.addressing import hosts
from placement.model.scenario import Appliance, Chain, FirewallRule, Function, Match, Placement, Signature
from placement.registry import STRATEGIES
from placement.scenario_file import load_scenario, parse_chain, parse_scenario
from placement.scenario_file.grammar import schema
from topologies.errors import InputError
from topologies.network import Link, Node, Region

SAMPLES = Path(__file__).with_name("samples")
ROOT = Path(__file__).parents[3]
PAIR = "topology: {nodes: [a, b], links: [[a, b]]}\n"

TYPED = """\
---
Version: 1.0
x-link: &link {Bandwidth: 1 Gbps, DELAY: 9}
TOPOLOGY:
  Node-Defaults: {Availability: 99.9%}
  link defaults: {<<: *link, delay: 500us}
  nodes:
    Zürich:
    NO: {CPU: 1.6e1}
    010: {cpu: "16", mtbf: 1996 Hours, mttr: 240min, functions: [fw, on]}
    east: null
  links:
    - [Zürich, NO]
    - {between: [NO, east], delay: 4 MS, bandwidth: 1e3}
    - {between: [Zürich, 010], availability: 99.99 %}
    - between: [010, east]
functions:
  fw: {kind: FireWall, cpu: 02, availability: .999}
  on: {fail_open: Yes}
chains:
  web:
    from: Zürich
    to: east
    through: [fw, on]
    bandwidth: 10mbit/s
    max_delay: 0.05s
    availability: 99,9%
    match: {protocol: TCP, dst_port: 0443}
placement: {strategy: AUTO, objective: CPU}
"""

EVERYTHING = """\
topology:
  nodes:
    a: {cpu: 4, mtbf: 99, mttr: 1, switch_mtbf: 1998, switch_mttr: 2, functions: [all], max_instances: 3,
        resources: {Memory: 8}, position: [1, -2], dpid: 0x1a, hosts: [10.9.0.1, 10.9.0.2/8], price: 2}
    b: {machine: rack, machine_availability: 0.99}
  links:
    - [a, b]
    - {between: [b, a], bandwidth: 5, delay: 2, mtbf: 9, mttr: 1, price: 3, loss: 5%}
  regions:
    r: {probability: 1%, links: [{between: [a, b], number: 2, fails: 0.8}], nodes: [a, {node: b, fails: 50%}]}
functions:
  all: {kind: firewall, cpu: 2, mtbf: 3, mttr: 1, delay: 1ms, max_chains: 2, compression: 50%,
        service_rate: 200/s, resources: {memory: 1}, setup_cost: 7, fail_open: true, stands_for: proxy,
        rules: [{action: accept, protocol: tcp, dst_port: 23}], policy: drop}
  ids: {kind: ids, signatures: [root, {name: worm, content: "010", action: drop}]}
  slow: {kind: shaper, rate: 1Gbit/s}
  own: {kind: command, command: "./own -i {in} 'two words'"}
  boxed: {kind: container, image: localhost/mine, command: [./inside], attach: routed}
  ear: {kind: ids, tap: true}
  nat: {address: 10.0.0.200, copies: 2}
chains:
  c: {from: a, to: b, through: all, bandwidth: 2, max_delay: 9, availability: 0.5, priority: 3,
      ordered: false, arrival_rate: 100, reduced_capacity: true,
      match: {protocol: udp, src_port: 1, dst_port: 2, src: 10.9.0.1/16, dst: 10.0.0.1}}
  d: {from: h26_2, to: 10.0.0.0/30, through: [], protection: hitless, max_delay_difference: 5ms,
      via: 10.0.0.1,
      match: {protocol: tcp, src_port: 1-9, dst_port: 80-90, vlan: 7}}
appliances:
  box: {function: ids, node: b, ports: [3, 4]}
placement: {strategy: subchain-ilp, objective: load, time_limit: 2min, seed: 5, queue: MM1}
"""


@pytest.fixture
def load(tmp_path):
    def load(content, **options):
        (tmp_path / "s.yaml").write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_scenario(tmp_path / "s.yaml", **options)

    return load


@pytest.fixture
def problems(load, tmp_path):
    def problems(content):
        with pytest.raises(InputError) as raised:
            load(content)
        return str(raised.value).replace(f"{tmp_path}/", "").splitlines()

    return problems


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
def test_typed_and_saved_in_any_way(load, encoding):
    clean = load_scenario(SAMPLES / "clean.yaml")
    assert clean.network.nodes["010"] == Node("010", 16, 0.998, mttr=4, functions=("fw", "on"))
    assert load(TYPED.replace("\n", "\r\n").encode(encoding)) == clean


def test_every_field_can_be_set(load, tmp_path):
    scenario = load(EVERYTHING)
    network, functions = scenario.network, scenario.functions
    addresses = ("10.9.0.1", "10.9.0.2")
    assert network.nodes["a"] == Node(
        "a", 4, 0.99, 0.999, 1, ("all",), 3, {"memory": 8}, (1, -2), 26, addresses, 2, switch_mttr=2
    )
    assert network.links["b,a#2"] == Link("b", "a", 5, 2, 0.9, 1, 2, 3, 0.05)
    assert network.regions["r"] == Region("r", 0.01, {"b,a#2": 0.8}, {"a": 1, "b": 0.5})
    rules = (FirewallRule("accept", Match("tcp", dst_port=23)),)
    assert functions["all"] == Function(
        "all", "firewall", 2, 0.75, 1, 1, 2, 0.5, 200, {"memory": 1}, 7, True, "proxy", rules, "drop"
    )
    assert functions["ids"].signatures == (Signature("root", "root"), Signature("worm", "010", "drop"))
    assert functions["slow"].rate == 1000
    assert functions["own"].command == (str(tmp_path / "own"), "-i", "{in}", "two words")
    boxed = Function("boxed", "container", command=("./inside",), image="localhost/mine", attach="routed")
    assert (functions["boxed"], functions["ear"]) == (boxed, Function("ear", "ids", fail_open=True, tap=True))
    match = Match("udp", 1, 2, "10.9.0.0/16", "10.0.0.1/32", 4)
    both = ("10.9.0.1/32", "10.9.0.2/32", "fd00::9:1/128", "fd00::9:2/128")
    ends = {"source_prefixes": both, "target_prefixes": ("10.0.0.1/32", "fd00::1/128")}
    chain = Chain("c", "a", "b", ("all",), 2, 9, 0.5, match, 3, False, 100, True, **ends)
    assert scenario.chains["c"] == chain
    ranges = Match("tcp", 1, 80, src_port_last=9, dst_port_last=90, vlan=7)
    ends = {"source_prefixes": both[1::2], "target_prefixes": ("10.0.0.0/30",)}
    hosts = {"source_hosts": "h26_2", "target_hosts": "10.0.0.0/30"}
    hitless = {"protection": "hitless", "max_delay_difference": 5, "via": "10.0.0.1"}
    ends["target_routes"] = (("10.0.0.0/30", "10.0.0.1"),)
    assert scenario.chains["d"] == Chain("d", "a", "b", (), match=ranges, **hosts, **ends, **hitless)
    assert functions["nat"].address == "10.0.0.200/32"
    assert scenario.appliances == {"box": Appliance("box", "ids", "b", (3, 4))}
    assert scenario.may_run("b", "ids")
    assert scenario.placement == Placement("subchain-ilp", "load", 120, 5, {"queue": "mm1"})
    # So that a field added to the model is not forgotten here.
    for parts in (network.nodes, network.links, functions, scenario.chains):
        for field in fields(next(iter(parts.values()))):
            if field.name in ("offered", "backends"):
                continue  # a balancer cannot be beside an appliance; the simulation's tests cover these
            if field.name in ("source_routes", "nat_addresses"):
                continue  # no file sets these; tests/controller/test_gateways.py covers them
            assert any(getattr(part, field.name) != field.default for part in parts.values()), field.name


def test_all_problems_in_one_pass(problems):
    text = """\
topology:
  nodes:
    west: {cpus: 2}
    east: {availability: 99.9}
    west: {}
  links:
    - {between: [west, eats], delay: -1}
functions:
  fw: {kind: firewal}
chains:
  web:
    from: West
    through: [fx]
    match: {dst_port: 443}
placement: {strategy: end-2-end}
"""
    assert problems(text) == [
        "s.yaml:3: topology.nodes.west: unknown key 'cpus'; did you mean 'cpu'?",
        "s.yaml:4: topology.nodes.east.availability: '99.9' is not between 0 and 1; did you mean 99.9%?",
        "s.yaml:5: topology.nodes: duplicate key 'west', first on line 3; remove or rename one",
        "s.yaml:7: topology.links.delay: '-1' is negative; it must be 0 or more",
        "s.yaml:7: topology.links.between: unknown node 'eats'; did you mean 'east'?",
        "s.yaml:9: functions.fw.kind: unknown kind 'firewal'; did you mean 'firewall'?",
        "s.yaml:11: chains.web: `to` is missing "
        "(where its traffic leaves: a node, a host's name, an address, a prefix or `any`)",
        "s.yaml:12: chains.web.from: unknown node 'West'; did you mean 'west'?",
        "s.yaml:13: chains.web.through: unknown function 'fx'; choose from fw",
        "s.yaml:14: chains.web.match.dst_port: a port needs `protocol: tcp` or `protocol: udp` beside it",
        "s.yaml:15: placement.strategy: unknown strategy 'end-2-end'; did you mean 'end-to-end'?",
    ]


LAUGHS = "x-0: &a0 [x, x]\n" + "".join(f"x-{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", ":1: the file is empty"),
        ("?SNDlib native format; type: network", "a topology, not a scenario"),
        ("version: 2\nnew: thing", ":1: this scenario is version 2.*upgrade"),
        ("topology:\n\tfrom: nsfnet", ":2: .*spaces, not tabs"),
        ("topology:\n  nodes: {a: {}\nchains: {}", ":2: .*brackets"),
        ("topology: {nodes: {a: {cpu:4}}}", "space after the colon"),
        ("topology: {nodes: {a: {availability: 1,000}}}", "without a comma"),
        ("topology: {nodes: {a: {cpu: 1, CPU: 2}}}", "duplicate key 'CPU'"),
        ("topology: {nodes: {a: {mtbf: 9}}}", "add mttr"),
        ("topology: {from: nsfnet,\n  link_defaults: {mtbf: 9}}", ":2: .*add mttr"),
        ("topology: {nodes: {a: {mtbf: 9, mttr: 1, availability: 1}}}", "keep one"),
        ("topology: {nodes: {a: {dpid: 16},\n  b: {dpid: 0x10}}}", ":2: .*a already has datapath id 16"),
        ("topology: {nodes: {a: {hosts: 10.0.0.9},\n  b: {hosts: 10.0.0.9}}}", ":2: .*a already has a host"),
        ("topology: {nodes: [a], links: [[a, a]]}", "both ends"),
        ("topology: {from: ring/4, regions: {r: {probability: 1, links: [[s1, s3]]}}}", "no such link"),
        ("topology: {from: nsfnet, nodes: {seatle: {cpu: 1}}}", "did you mean 'seattle'"),
        ("topology: {from: gone.gml}\nchains: {c: {from: a, to: b, through: []}}", ":1: .*no such file"),
        (PAIR + "functions: {f: {rules: []}}", "kind: firewall"),
        (PAIR + "functions: {f: {kind: shaper}}", "needs `rate`"),
        (PAIR + "functions: [f, g]\nchains: {c: {from: a, to: b, through: 'f, g'}}", r"brackets: \[f, g\]"),
        (PAIR + "chains: {c: {from: a, to: b, through: [], match: {src: '::1', ip_version: 4}}}", "IPv6"),
        (PAIR + "functions: [f]\nappliances: {x: {function: f, node: a, ports: [1, 1]}}", "already taken"),
        (PAIR + "placement:\n  queue: mm2", ":3: placement.queue: .*mm1"),
        (PAIR + "placement:\n  time_limt: 3", ":3: .*did you mean 'time_limit'"),
        (PAIR + "---\n" + PAIR, ":3: a second YAML document"),
        ("topology: !!python/object/apply:os.getcwd []", "not supported"),
        ("topology: &a {nodes: *a}", "no anchor"),
        ("topology: " + "[" * 100_000, "limit of 50"),
        (LAUGHS, "aliases expanded"),
        ("#" * (8 * 2**20 + 1), "limit of 8 MiB"),
    ],
    ids=lambda value: value[-30:],
)
def test_one_mistake_is_one_message(problems, text, message):
    [found] = problems(text)
    assert re.search(message, found)


def test_overlapping_chains_can_be_planned_but_not_deployed(load, problems):
    text = PAIR + "chains:\n  one: &c {from: a, to: b, through: []}\n  two: *c"
    assert list(load(text, deployable=False).chains) == ["one", "two"]
    [found] = problems(text)
    assert found.startswith("s.yaml:4: chains.two: chains one and two both claim")


def test_stated_beats_default_beats_guess(load, tmp_path):
    (tmp_path / "net.csv").write_text("from,to,bandwidth,km,availability\na,b,5,400,0.5\nb,c,,400,\nb,c,,,")
    text = "topology: {from: net.csv, link_defaults: {bandwidth: 7, delay: 3, mtbf: 9, mttr: 1}, links: [%s]}"
    links = load(text % "{between: [c, b], number: 2, availability: 0.7}, [a, c]").network.links
    assert [(name, link.bandwidth, link.delay, link.availability) for name, link in links.items()] == [
        ("a,b", 5, 3, 0.5),
        ("b,c", 7, 3, 0.9),
        ("b,c#2", 7, 3, 0.7),
        ("a,c", 7, 3, 0.9),
    ]


def test_a_function_named_as_a_kind_is_of_that_kind(load):
    functions = (
        "{nat: {cpu: 2}, Firewall: {policy: drop}, ids: , shaper: {rate: 5}, fw: , command: {kind: nat}}"
    )
    kinds = [function.kind for function in load(f"functions: {functions}").functions.values()]
    assert kinds == ["nat", "firewall", "ids", "shaper", "monitor", "nat"]
    with pytest.raises(InputError, match="a shaper needs `rate`"):
        load("functions: {shaper: {cpu: 2}}")


@pytest.mark.parametrize("topology", ["topology: ring/3", "topology: {nodes: [s1, s2]}", ""])
def test_an_undeclared_function_is_of_the_kind_that_it_is_named_as(load, topology):
    chains = "\nchains: {c: {from: s1, to: s2, through: [firewall, NAT, ids, fw]}}"
    functions = load(topology + chains).functions
    kinds = [functions[name].kind for name in ("firewall", "NAT", "ids", "fw")]
    assert kinds == ["firewall", "nat", "ids", "monitor"]
    with pytest.raises(InputError, match="a shaper needs `rate`"):
        load(topology + chains.replace("ids", "shaper"))


def test_what_is_assumed_when_nothing_is_said(load):
    chains = "\nchains: {c: {from: s1, to: s2, through: [fw]}}"
    scenario = load("topology: ring/3" + chains)
    assert (len(scenario.network.servers), scenario.functions) == (3, {"fw": Function("fw")})
    assert [note.split(":")[0] for note in scenario.network.assumptions if "cpu" in note] == [
        "no cpu is given",
        "no functions are declared",
    ]
    assert load("topology: {from: ring/3, nodes: {s3: {cpu: 1}}}" + chains).network.servers == ("s3",)
    assert load("topology: {nodes: [s1, s2]}" + chains).network.servers == ()


def test_only(load):
    assert list(load("topology: {from: ring/9, only: [s1, s2, s9]}").network.links) == ["s1,s2", "s9,s1"]


def test_default_hosts_give_way_to_declared_ones(load):
    found = hosts(load(f"topology: {{from: {ROOT / 'tests/topologies/samples/lab.mn'}}}"))
    assert [host.ipv4 for on_node in found.values() for host in on_node] == [
        "10.0.0.1",
        "10.2.0.1",
        "10.0.0.2",
        "10.0.0.77",
    ]


def test_a_scenario_alone_runs_no_script(load, problems, tmp_path, monkeypatch):
    (tmp_path / "t.py").write_text("from mininet.topo import LinearTopo\ntopos = {'t': LinearTopo}")
    assert "BACKSTOP_RUN_SCRIPTS" in problems("topology: {from: t.py}")[0]
    monkeypatch.setenv("BACKSTOP_RUN_SCRIPTS", "1")
    assert list(load("topology: {from: t.py}").network.links) == ["s2,s1"]


def test_a_users_strategy_and_its_options(load, monkeypatch):
    monkeypatch.setitem(STRATEGIES, "Mine", lambda scenario: None)
    placement = load(PAIR + "placement: {strategy: mine, depth: 3, share: 5%, list: [true, NO]}").placement
    assert (placement.strategy, placement.options) == (
        "Mine",
        {"depth": 3, "share": 0.05, "list": [True, "NO"]},
    )


def test_from_python_data():
    data = {"chains": {"c": {"from": 0, "to": 2, "through": ("fw",)}}}
    scenario = parse_scenario(data, nx.cycle_graph(4))
    assert (len(scenario.network.servers), scenario.chains["c"]) == (4, Chain("c", "0", "2", ("fw",)))
    written = {"from": "1", "to": "3", "through": [], "bandwidth": "1G", "max_delay": None, "ordered": False}
    assert parse_chain("new", written, scenario) == Chain("new", "1", "3", (), 1000, ordered=False)
    with pytest.raises(InputError, match=r"^chains.new.through: unknown function 'fww'; did you mean 'fw'"):
        parse_chain("new", {**written, "through": ["fww"]}, scenario)


def test_any_value_in_any_place_is_read_or_refused():
    """Never a traceback."""
    odd = [None, "", "a", -1, 0, 1e300, True, [], [[]], ["a", "b"], [None, None], {}, {"a": None}, {"": []}]
    text = json.dumps(yaml.safe_load(EVERYTHING.replace(", queue: MM1", "")))
    chance = random.Random(0)
    refused = 0
    for _ in range(600):
        data = json.loads(text)
        containers = [data]
        for container in containers:
            values = container.values() if isinstance(container, dict) else container
            containers += [value for value in values if value and isinstance(value, dict | list)]
        for container in chance.sample(containers, 2):
            container[chance.choice(list(container) if isinstance(container, dict) else [0])] = chance.choice(
                odd
            )
        try:
            parse_scenario(data)
        except InputError:
            refused += 1
    assert 300 < refused < 600


def test_the_published_schema_is_current():
    path = Path(scenario_file.__file__).with_name("scenario.schema.json")
    assert json.loads(path.read_text()) == schema(), "run python -m placement.scenario_file.reference"


def test_the_schema_accepts_scenarios_and_catches_mistakes():
    jsonschema.Draft7Validator.check_schema(schema())
    validator = jsonschema.Draft7Validator(schema())
    shipped = [path.read_text() for path in (ROOT / "mininet_scenarios/scenarios").glob("*.yaml")]
    for text in (EVERYTHING, *shipped):
        validator.validate(yaml.safe_load(text))
    for old, new in (("max_chains", "chains"), ("priority: 3", "priority: 300"), ("from: a,", "")):
        assert not validator.is_valid(yaml.safe_load(EVERYTHING.replace(old, new)))
