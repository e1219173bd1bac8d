"""The proof follows the scenario's ends and match. Each of its checks is shown to fail on sabotaged rules."""

from dataclasses import replace
from unittest.mock import patch

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.model.flows import Rule, fields
from controller.model.rule_set import Style
from controller.rules import guards, pipeline
from controller.rules.compiler import Compiler
from controller.verifier.proof import compile_plan, verify
from controller.verifier.samples import Flow
from controller.verifier.walk import Walker
from placement.model.classifiers import overlaps
from placement.scenario_file import parse_scenario
from placement.solve import solve
from topologies.errors import InputError

RANGE = {"protocol": "tcp", "dst_port": "80-1024"}
TOPOLOGY = {
    "from": "ring/5",
    "nodes": {"s1": {"hosts": ["10.0.0.1", "10.0.0.11"]}, "s3": {"hosts": ["10.0.1.3", "10.0.1.4"]}},
}


def scenario_of(*chains):
    functions = {
        "fw": {"kind": "firewall"},
        "nat": {"kind": "nat"},
        "ids": {"kind": "ids", "fail_open": True},
    }
    named = {f"c{number}": {"through": ["fw"], **chain} for number, chain in enumerate(chains)}
    return parse_scenario({"topology": TOPOLOGY, "functions": functions, "chains": named})


def compiled(source, target, **match):
    scenario = scenario_of({"from": source, "to": target, "match": match})
    return compile_plan(scenario, solve(scenario))


def problems(compiler, tables):
    return {violation.problem for violation in verify(compiler, tables).violations}


def without(tables, unwanted, only=None):
    return {
        node: {key: rule for key, rule in rules.items() if only not in (None, node) or not unwanted(rule)}
        for node, rules in tables.items()
    }


def is_guard(rule):
    return rule.actions in ((), pipeline.STOP_STRAY) and rule.goto is None


def compiled_for(compiler, **changes):
    """The rules of a compiler that has misread the chain."""
    chain = replace(compiler.scenario.chains["c0"], **changes)
    return compile_plan(replace(compiler.scenario, chains={"c0": chain}), compiler.routing.plan)[1]


ENDS = st.sampled_from(
    ["s1", "s3", "h1_2", "h3", "h4", "10.0.0.0/24", "10.0.0.0/30", "10.0.1.0/24", "10.0.1.4"]
)
MATCHES = [
    {},
    RANGE,
    {"protocol": "tcp", "dst_port": 443},
    {"vlan": 7},
    {"src": "10.0.0.0/28"},
    {"ip_version": 6},
]
CHAINS = st.fixed_dictionaries(
    {
        "from": ENDS,
        "to": ENDS,
        "match": st.sampled_from(MATCHES),
        "through": st.sampled_from([[], ["fw"], ["fw", "nat"], ["fw", "ids"]]),
        "priority": st.integers(0, 1),
    }
)


@given(st.lists(CHAINS, min_size=1, max_size=3), st.sampled_from([guards.FEW, 0]))
@settings(max_examples=120)
def test_the_rules_for_any_ends_hold(chains, few_guards):
    try:
        scenario = scenario_of(*chains)
    except InputError:
        return
    if not overlaps(scenario) and all(chain.source and chain.target for chain in scenario.chains.values()):
        with patch.object(guards, "FEW", few_guards):
            assert verify(*compile_plan(scenario, solve(scenario))).violations == []


@pytest.mark.parametrize("few_guards", [guards.FEW, 0])
@pytest.mark.parametrize("source", ["s1", "h1_2", "10.0.0.0/24"])
def test_a_switch_with_no_guard_is_caught(source, few_guards, monkeypatch):
    monkeypatch.setattr(guards, "FEW", few_guards)
    compiler, tables = compiled(source, "s3", **RANGE)
    assert problems(compiler, tables) == set()
    violations = verify(compiler, without(tables, is_guard, only="s4")).violations
    assert {violation.path[0] for violation in violations} == {"s4"}
    assert {violation.problem.removeprefix("leaks into plain forwarding ") for violation in violations} >= {
        "from another port",
        "under another MAC address",
        "in a broadcast frame",
        "as a fragment",
    }


def test_a_broadcast_that_is_flooded_ahead_of_the_guards_is_caught():
    compiler, tables = compiled("s1", "s3")
    flood = Rule(pipeline.PLAIN, 999, fields(eth_dst=pipeline.GROUP_ADDRESS), (("output", 1), ("output", 2)))
    tables["s1"][flood.key] = flood
    assert problems(compiler, tables) == {"leaks into plain forwarding in a broadcast frame"}


def test_a_port_where_no_host_has_spoken_is_checked():
    compiler, _ = compiled("s1", "s3")
    compiler = Compiler(compiler.routing, replace(compiler.wiring, edges=(("s2", 99),)), Style())
    tables = compiler.tables([compiler.chain("c0")])
    assert problems(compiler, tables) == set()
    hole = Rule(pipeline.PLAIN, 999, fields(in_port=99), (("output", 1),))
    tables["s2"][hole.key] = hole
    assert "leaks into plain forwarding from another port" in problems(compiler, tables)


def test_a_chain_whose_hosts_are_not_found_must_be_guarded_all_the_same():
    compiler, _ = compiled("h1", "h3")
    hosts = tuple(host for host in compiler.wiring.hosts if host.name != "h3")
    compiler = Compiler(compiler.routing, replace(compiler.wiring, hosts=hosts), Style())
    tables = compiler.tables([])
    assert problems(compiler, tables) == set()
    assert "leaks into plain forwarding in a broadcast frame" in problems(compiler, without(tables, is_guard))


def test_rules_for_the_first_host_alone_are_caught_when_the_match_names_the_second():
    compiler, _ = compiled("s1", "s3", src="10.0.0.11")
    narrow = compiled_for(compiler, source_prefixes=(), target_prefixes=())
    assert "leaks into plain forwarding from another port" in problems(compiler, narrow)


def test_a_host_of_a_prefix_that_gets_no_rules_is_caught():
    compiler, tables = compiled("10.0.0.0/24", "h3")
    elsewhere = without(tables, lambda rule: rule.table == pipeline.CLASSIFY and rule.actions, only="s5")
    assert {violation.path for violation in verify(compiler, elsewhere).violations} == {("s5",)}
    second = without(tables, lambda rule: ("ipv4_dst", "10.0.0.11/32") in rule.match)
    assert problems(compiler, second) == {"not delivered"}


def test_delivery_to_another_host_of_the_prefix_is_caught():
    compiler, tables = compiled("h3", "10.0.0.0/24")
    for rules in tables.values():
        by_match = {rule.match: rule for rule in rules.values()}
        for key, rule in rules.items():
            if ("ipv4_dst", "10.0.0.11/32") in rule.match:
                other = fields(**dict(rule.match) | {"ipv4_dst": "10.0.0.1/32"})
                rules[key] = rule._replace(actions=by_match[other].actions)
    assert problems(compiler, tables) == {"is delivered where it should not be"}


@pytest.mark.parametrize("source", ["s1", "h1"])
@pytest.mark.parametrize(
    ("change", "problem"),
    [
        ({"dst_port": 81}, "leaks into plain forwarding"),
        ({"dst_port_last": 1023}, "leaks into plain forwarding"),
        ({"dst_port": 79}, "takes traffic outside its match"),
        ({"dst_port_last": 1025}, "takes traffic outside its match"),
        ({"vlan": None}, "takes traffic outside its match"),
        ({"vlan": 8}, "leaks into plain forwarding"),
    ],
)
def test_a_match_that_is_off_by_one_is_caught(source, change, problem):
    compiler, _ = compiled(source, "s3", vlan=7, **RANGE)
    match = replace(compiler.scenario.chains["c0"].match, **change)
    assert problem in problems(compiler, compiled_for(compiler, match=match))


def test_a_hole_inside_a_range_is_caught():
    compiler, tables = compiled("s1", "s3", **RANGE)
    holed = without(tables, lambda rule: ("tcp_dst", (256, 0xFF00)) in rule.match)
    assert "leaks into plain forwarding" in problems(compiler, holed)


def test_rules_that_miss_tagged_frames_are_caught():
    compiler, tables = compiled("s1", "s3")
    tagged = Rule(pipeline.CLASSIFY, 60000, fields(vlan_vid=(0x1000, 0x1000)))
    tables["s1"][tagged.key] = tagged
    assert problems(compiler, tables) == {"not delivered"}


def is_twin(rule):
    return "metadata" in dict(rule.match)


@pytest.mark.parametrize("few_guards", [guards.FEW, 0])
@pytest.mark.parametrize("source", ["s1", "h1_2", "10.0.0.0/24"])
def test_a_guard_that_stands_alone_is_caught(source, few_guards, monkeypatch):
    monkeypatch.setattr(guards, "FEW", few_guards)
    compiler, tables = compiled(source, "s3", **RANGE)
    violations = verify(compiler, without(tables, is_twin, only="s2")).violations
    assert {(found.failure, found.path[0]) for found in violations} == {("the deletion of one rule", "s2")}


@pytest.mark.parametrize("ends", [("s1", "s3"), ("h1", "h3")])
@pytest.mark.parametrize("wider", [{"protocol": "tcp"}, RANGE])  # the second is only one precedence lower
def test_a_deleted_entry_does_not_hand_its_traffic_to_a_wider_chain(ends, wider):
    both = {"from": ends[0], "to": ends[1]}
    scenario = scenario_of(
        {**both, "match": {"protocol": "tcp", "dst_port": 443}}, {**both, "match": wider, "through": []}
    )
    compiler, tables = compile_plan(scenario, solve(scenario))
    assert problems(compiler, tables) == set()
    unguarded = without(tables, lambda rule: rule.table == pipeline.CLASSIFY and is_guard(rule))
    violations = verify(compiler, unguarded).violations
    assert any(v.problem == "skips fw" and v.failure.startswith("the deletion of") for v in violations)


def arrival(compiler, tables, sender, receiver, port=80):
    """The functions that a packet between two addresses that nobody has learned crosses, if it arrives."""
    packet = Flow(4, "tcp", "10.9.9.1", "10.9.9.2", 40000, port).packet("02:00:00:00:00:77", receiver.mac)
    journey = Walker(compiler.scenario, compiler.routing.plan, compiler.wiring, tables).walk(sender, packet)
    return len(journey.visits) if journey.host == receiver else None


@pytest.mark.parametrize("ends", [("s1", "s3"), ("h1", "h3"), ("h1", "s3")])
def test_new_addresses_at_both_ends_cross_the_chain_or_are_dropped_and_other_traffic_arrives(ends):
    scenario = scenario_of({"from": ends[0], "to": ends[1], "match": RANGE})
    compiler, tables = compile_plan(scenario, solve(scenario), plain=True)
    source, target = compiler.ends("c0")
    assert [arrival(compiler, tables, source, target, port) for port in (80, 22)] == [1, 0]
    no_entries = compiler.tables(map(compiler.plain, compiler.wiring.hosts))
    assert [arrival(compiler, no_entries, source, target, port) for port in (80, 22)] == [None, 0]
    by_address = without(tables, lambda rule: {"in_port", "eth_dst", "ip_proto"} <= dict(rule.match).keys())
    assert "leaks into plain forwarding under a new address" in problems(compiler, by_address)


def test_the_only_host_of_a_node_stays_its_end_when_it_gives_up_its_address():
    compiler, _ = compiled("s2", "s4")
    hosts = tuple(
        replace(host, ipv4="10.7.0.2", addresses=("10.7.0.2",)) if host.node == "s2" else host
        for host in compiler.wiring.hosts
    )
    compiler = Compiler(compiler.routing, replace(compiler.wiring, hosts=hosts), Style())
    assert arrival(compiler, compiler.tables([compiler.chain("c0")]), *compiler.ends("c0")) == 1


def test_replies_reach_the_nat_of_a_chain_that_outranks_another_between_the_same_nodes():
    ends = {"from": "s1", "to": "s3", "through": ["nat"]}
    narrow = {"protocol": "udp", "dst_port": 5000}
    document = {
        "topology": "ring/5",
        "functions": {"nat": {"kind": "nat"}},
        "chains": {
            "narrow": ends | {"match": narrow, "priority": 10},
            "wide": ends | {"match": {"protocol": "udp"}},
        },
    }
    scenario = parse_scenario(document)
    assert not verify(*compile_plan(scenario, solve(scenario))).violations
