"""Chains between hosts and subnets: where their ends are, what they claim, and which of two wins."""

import random
from dataclasses import replace
from itertools import product

import pytest
import yaml

from placement.model.classifiers import contenders_of, matches, overlaps, owner, precedence, replies
from placement.model.ends import Station, claimed, left_out, locate, missing
from placement.model.scenario import Match
from placement.scenario_file import (
    chain_definition,
    default_scenario,
    load_scenario,
    parse_chain,
    parse_scenario,
    require_network,
)
from topologies.errors import InputError

DECLARED = {
    "nodes": {"s1": {"hosts": ["10.0.0.1", "10.0.0.11"]}, "s2": {"cpu": 4}, "s3": {}},
    "links": [["s1", "s2"], ["s2", "s3"]],
}
STATIONS = [
    Station("s1", ("10.0.0.1", "fe80::1"), "h1"),
    Station("s2", ("10.0.0.2",), "h2"),
    Station("s2", ("10.0.0.3",), "h3"),
    Station("s3", ("10.0.0.9", "fe80::9"), "h9"),
]


def between(source, target, **match):
    return {"from": source, "to": target, "through": [], "match": match}


def found(*definitions):
    """A discovered scenario with these chains, located on STATIONS."""
    scenario = default_scenario()
    chains = [parse_chain(f"c{n}", definition, scenario) for n, definition in enumerate(definitions)]
    return replace(scenario, chains={chain.name: locate(chain, scenario, STATIONS) for chain in chains})


def pairs(chain, scenario):
    return [(claim.src, claim.dst) for claim in claimed(chain, scenario)]


def test_a_network_that_is_not_declared_is_discovered():
    topology = {"node_defaults": {"availability": 0.9}, "nodes": {"s3": {"cpu": 0}}}
    scenario = parse_scenario({"topology": topology, "chains": {"web": between("10.0.0.1/29", "h9")}})
    assert not scenario.network.nodes
    assert (scenario.discovery.node.cpu, scenario.discovery.nodes["s3"].cpu) == (16, 0)
    assert scenario.discovery.nodes["s3"].availability == 0.9
    assert [function.kind for function in scenario.functions.values()] == [
        "firewall",
        "nat",
        "ids",
        "monitor",
    ]
    web = scenario.chains["web"]
    assert (web.source, web.source_hosts, web.target, web.target_hosts) == ("", "10.0.0.0/29", "", "h9")
    assert pairs(web, scenario) == [("10.0.0.0/29", None)]
    assert "10.0.0.0/29" in missing(web)
    with pytest.raises(InputError, match=r"web\.yaml: it declares no network"):
        require_network(scenario, "web.yaml")


def test_a_single_switch_with_no_links_can_still_be_planned():
    scenario = parse_scenario(
        {"topology": {"nodes": {"s1": {"cpu": 2}}}, "chains": {"c": between("s1", "s1")}}
    )
    require_network(scenario)
    chain = scenario.chains["c"]
    assert (chain.source, chain.target, precedence(chain)) == ("s1", "s1", 0)
    assert pairs(chain, scenario)[0] == ("10.0.0.1/32", "10.1.0.1/32")


def test_an_end_is_at_the_node_with_most_of_its_hosts_and_stays_while_one_is_left():
    scenario = found(between("10.0.0.0/28", "h9"))
    chain = scenario.chains["c0"]
    assert (chain.source, chain.target, missing(chain)) == ("s2", "s3", None)
    assert chain.target_prefixes == ("10.0.0.9/32", "fe80::9/128")
    crowd = [Station("s1", (f"10.0.0.{n}",)) for n in (4, 5, 6)]
    assert locate(chain, scenario, [*STATIONS, *crowd]) == chain == locate(chain, scenario, [])
    assert locate(chain, scenario, [*crowd, STATIONS[3]]).source == "s1"


def test_a_discovered_switch_stands_for_all_its_hosts_but_the_other_end():
    scenario = found(between("s2", "h9"), between("s2", "h3"))
    assert [chain.source_prefixes for chain in scenario.chains.values()] == [
        ("10.0.0.2/32", "10.0.0.3/32"),
        ("10.0.0.2/32",),
    ]


def test_a_match_brings_in_the_second_host_of_a_declared_node():
    chains = {"first": between("s1", "s3"), "second": between("s1", "s3", src="10.0.0.11")}
    scenario = parse_scenario({"topology": DECLARED, "chains": chains})
    first, second = scenario.chains.values()
    assert first.source_prefixes == first.target_prefixes == ()
    assert pairs(first, scenario) == [("10.0.0.1/32", "10.0.0.3/32"), ("fd00::1/128", "fd00::3/128")]
    assert pairs(second, scenario) == [("10.0.0.11/32", "10.0.0.3/32")]
    assert [[host.name for host in left_out(chain, scenario)] for chain in (first, second)] == [
        ["h1_2"],
        ["h1"],
    ]
    assert locate(second, scenario, [Station("s2", ("10.0.0.11",))]) == second


@pytest.mark.parametrize(
    ("definition", "cause"),
    [
        (between("10.0.0.0/24", "10.0.0.0/29"), "both ends hold 10.0.0.0/29"),
        (between("h1", "10.0.0.1"), "the same host"),
        (between("10.0.0.1", "fd00::3"), "can claim nothing"),
        (between("h1", "h3", src="10.0.0.11"), "can claim nothing"),
        (between("s1", "s3", src="10.0.0.2"), "which is at s2 and not at s1"),
        (between("10.0.0.300", "h3"), "not an address or a prefix"),
        (between("224.0.0.1", "h3"), "no host on a network can have"),
        (between("h1_3", "h3"), "unknown host 'h1_3'"),
        (between("S1", "h3"), "unknown node 'S1'; did you mean 's1'"),
        (between("s1", "s3", protocol="tcp", dst_port="90-80"), "write 80-90"),
        (between("s1", "s3", vlan=4095), "from 1 to 4094"),
    ],
)
def test_a_chain_that_cannot_work_is_refused_once(definition, cause, tmp_path):
    (tmp_path / "s.yaml").write_text(yaml.safe_dump({"topology": DECLARED, "chains": {"c": definition}}))
    with pytest.raises(InputError, match=cause) as refusal:
        load_scenario(tmp_path / "s.yaml")
    assert "\n" not in str(refusal.value)


def test_the_api_takes_a_name_that_an_agent_may_supply_and_gives_the_definition_back():
    scenario = parse_scenario({"topology": DECLARED})
    definition = {**between("s1", "printer", protocol="udp", dst_port="80-90", vlan=7), "priority": 4}
    chain = parse_chain("c", definition, scenario)
    assert (chain.source, chain.target) == ("s1", "")
    assert chain_definition(chain) == definition


WEB, RANGE = {"protocol": "tcp", "dst_port": 80}, {"protocol": "tcp", "dst_port": "80-1024"}


@pytest.mark.parametrize(
    ("first", "second", "outcome"),
    [
        (between("h1", "h9"), between("10.0.0.0/29", "h9"), "wins"),
        (between("h9", "h1"), between("10.0.0.0/29", "h9"), "wins"),
        (between("10.0.0.0/30", "h9"), between("10.0.0.0/29", "h9"), "wins"),
        (between("h1", "h9"), between("s1", "s3"), "wins"),
        (between("h1", "h9", **WEB), between("h1", "h9", **RANGE), "wins"),
        (between("s1", "s3", **WEB), between("s1", "s3", **RANGE), "wins"),
        (between("s1", "s3", **RANGE), between("s1", "s3", protocol="tcp"), "wins"),
        (between("h1", "h9", vlan=7), between("h1", "h9"), "wins"),
        (between("h1", "h9", vlan=7), between("h1", "h9", vlan=8), "apart"),
        (between("h1", "h9"), between("h2", "h9"), "apart"),
        (between("10.0.0.0/24", "h2", **WEB), between("10.0.0.0/24", "h3", **WEB), "apart"),
        (between("h1", "h9"), between("10.0.0.1", "10.0.0.9"), "refused"),
        (between("h1", "h9"), between("10.0.0.0/29", "h9", **WEB), "refused"),
        (between("h1", "h9", **RANGE), between("h1", "h9", protocol="tcp", dst_port="1000-2000"), "refused"),
        (between("10.0.0.0/24", "h2"), between("10.0.0.0/24", "h3"), "refused"),
    ],
)
def test_the_narrower_chain_wins_or_the_two_are_refused(first, second, outcome):
    scenario = found(first, second)
    assert bool(overlaps(scenario)) == (outcome == "refused")
    if outcome == "wins":
        assert precedence(scenario.chains["c0"]) > precedence(scenario.chains["c1"])


def test_two_chains_that_are_allowed_never_tie_on_a_packet():
    draw, allowed = random.Random(1), 0
    ends = ["h1", "h2", "h9", "s2", "10.0.0.9", "10.0.0.0/30", "10.0.0.0/28"]
    kinds = [{}, {"protocol": "tcp"}, WEB, RANGE, {"vlan": 7}, {"protocol": "tcp", "src_port": "70-90"}]
    addresses = [station.addresses[0] for station in STATIONS]
    flows = [
        Match("tcp", *ports, src, dst, 4, vlan=7)
        for src, dst in product(addresses, repeat=2)
        for ports in product((80, 5000), repeat=2)
        if src != dst
    ]
    for _ in range(400):
        try:
            scenario = found(*(between(*draw.sample(ends, 2), **draw.choice(kinds)) for _ in range(2)))
        except InputError:
            continue
        one, other = scenario.chains.values()
        shared = [flow for flow in flows if owner(scenario, flow, [one]) and owner(scenario, flow, [other])]
        assert not shared or contenders_of(scenario)["c0"] == (other,)
        if shared and not overlaps(scenario) and not (missing(one) or missing(other)):
            allowed += 1
            assert precedence(one) != precedence(other)
    assert allowed > 20


def test_a_range_holds_both_its_ends_in_both_directions():
    match = Match("tcp", dst_port=80, dst_port_last=1024)
    flows = [Match("tcp", 5, port, "10.0.0.1", "10.0.0.2", 4) for port in (79, 80, 1024, 1025)]
    assert [matches(match, flow) for flow in flows] == [False, True, True, False]
    assert [matches(replies(match), replies(flow)) for flow in flows] == [False, True, True, False]


def test_precedence_leaves_room_for_the_next_priority():
    match = {"protocol": "tcp", "src_port": 1, "dst_port": 2, "vlan": 7, "src": "fd00::1", "dst": "fd00::3"}
    chains = {"a": between("s1", "s3", **match), "b": between("h1", "h3", **match)}
    scenario = parse_scenario({"topology": DECLARED, "chains": chains})
    assert max(map(precedence, scenario.chains.values())) < 600
