"""A packet's way in words, a switch's rules explained, and labels decoded."""

import json
import re
from dataclasses import replace

import pytest

from controller.model.rule_set import Style
from controller.rules.compiler import Compiler, add_to
from controller.verifier.explain import explain_label, explain_switch
from controller.verifier.proof import compile_plan
from controller.verifier.trace import trace
from placement.model.routing import Routing
from placement.scenario_file import parse_scenario
from placement.solve import solve
from tests.support import backstop
from topologies.errors import InputError

DIAMOND = "mininet_scenarios/scenarios/diamond.yaml"
SCENARIO = {
    "topology": {
        "nodes": {"west": {}, "north": {"cpu": 8}, "south": {"cpu": 8}, "east": {}},
        "links": [
            ["west", "north"],
            ["north", "east"],
            {"between": ["west", "south"], "delay": 3},
            ["south", "east"],
        ],
    },
    "functions": {
        "fw": {"kind": "firewall", "rules": [{"action": "drop", "protocol": "tcp", "dst_port": "20-23"}]},
        "nat": {"kind": "nat"},
        "huge": {"cpu": 99},
    },
    "chains": {
        "web": {"from": "west", "to": "east", "through": ["fw", "nat"], "match": {"protocol": "tcp"}},
        "tagged": {"from": "h1", "to": "10.0.0.2/31", "through": [], "match": {"vlan": 7}},
        "big": {"from": "h2", "to": "h3", "through": ["huge"]},
    },
}


@pytest.fixture(scope="module")
def network():
    scenario = parse_scenario(SCENARIO)
    plan = solve(scenario)
    compiler, tables = compile_plan(scenario, plan, plain=True)
    return scenario, plan, compiler.wiring, tables


def words(answer):
    return " ".join(step["text"] for step in answer["steps"])


@pytest.mark.parametrize(
    "ends", [("h1", "h4"), ("west", "east"), ("10.0.0.1", "10.0.0.4"), ("h1", "fd00::4")]
)
def test_a_claimed_packet_follows_the_primary_route(network, ends):
    answer = trace(*network, source=ends[0], target=ends[1], port=443)
    route = network[1].chains["web"].routes[0]
    assert (answer["chain"], answer["delivered"], answer["reason"]) == ("web", True, None)
    assert (tuple(answer["path"]), tuple(answer["functions"])) == (route.path, route.instances)
    assert {"rule", "group", "function"} < {step["kind"] for step in answer["steps"]}
    assert "matches protocol tcp" in words(answer)


def test_other_traffic_goes_plain_and_is_told_why(network):
    answer = trace(*network, source="h1", target="h4")
    assert (answer["chain"], answer["delivered"], answer["functions"]) == (None, True, [])
    assert "Chain web joins these hosts, but matches only protocol tcp" in words(answer)
    assert trace(*network, source="h1", target="h3", vlan=7)["chain"] == "tagged"


@pytest.mark.parametrize(
    ("question", "cause"),
    [
        (
            {"source": "h1", "target": "h4", "port": 23},
            r"fw-\d .* by rule 1 \(protocol tcp, dst_port 20-23\)",
        ),
        ({"source": "h4", "target": "h1", "port": 80}, "only the chain's source may open a connection"),
        ({"source": "h2", "target": "h3"}, "chain big is not carried"),
        (
            {"source": "h1", "target": "h4", "port": 80, "fail": "switch:west"},
            "the sender's switch west is down",
        ),
        (
            {"source": "h1", "target": "h4", "port": 80, "fail": "server:north+server:south"},
            "server:.* is down",
        ),
    ],
)
def test_a_drop_has_its_reason(network, question, cause):
    answer = trace(*network, **question)
    assert not answer["delivered"]
    assert re.search(cause, words(answer))


@pytest.mark.parametrize("fail", ["vnf:web,1", "switch:north", "link:north,west"])
def test_a_failure_shows_the_detour(network, fail):
    before = trace(*network, source="h1", target="h4", port=80)
    answer = trace(*network, source="h1", target="h4", port=80, fail=fail)
    assert answer["delivered"]
    assert "south" in answer["path"]
    assert len(answer["functions"]) == 2
    assert "a detour" in words(answer)
    assert trace(*network, source="h1", target="h4", port=80) == before


def test_what_the_switches_cannot_save_is_shown_after_the_controller_has_moved_it(network):
    scenario, plan, wiring, tables = network
    asked = {"source": "h1", "target": "h4", "fail": "switch:north"}
    assert "until the controller" not in words(trace(*network, **asked))
    compiler = Compiler(Routing(scenario, plan), wiring, Style(detours=False))
    tables = {node: dict(rules) for node, rules in tables.items()}
    add_to(tables, (rule for host in wiring.hosts for rule in compiler.plain(host).rules(None)))
    answer = trace(scenario, plan, wiring, tables, **asked)
    assert (answer["delivered"], answer["path"]) == (True, ["west", "south", "east"])
    assert "until the controller moves the traffic" in words(answer)


def test_the_answer_comes_from_the_tables(network):
    *rest, tables = network
    emptied = {**tables, "east": {}}
    assert "no rule of table ports" in trace(*rest, emptied, source="h1", target="h4", port=80)["reason"]


@pytest.mark.parametrize(
    ("question", "cause"),
    [
        ({"source": "wets"}, "did you mean 'west'"),
        ({"source": "10.9.9.9"}, "no host has been found"),
        ({"source": "east"}, "the same host"),
        ({"source": "10.0.0.1", "target": "fd00::4"}, "no IP version in common"),
        ({"protocol": "sctp"}, "expected tcp, udp or icmp"),
        ({"protocol": "icmp", "port": 1}, "ICMP has no ports"),
        ({"port": 0}, "from 1 to 65535"),
        ({"fail": "instance:nobody"}, "no such instance"),
        ({"fail": "vnf:big,1"}, "has no instances"),
    ],
)
def test_a_bad_question_says_why(network, question, cause):
    with pytest.raises(InputError, match=cause):
        trace(*network, **{"source": "h1", "target": "h4", **question})


def test_a_further_address_of_a_nodes_host_is_claimed_by_its_port(network):
    scenario, plan, wiring, tables = network
    first, *others = wiring.hosts
    hosts = (replace(first, addresses=(*first.addresses, "10.9.9.1")), *others)
    answer = trace(
        scenario, plan, replace(wiring, hosts=hosts), tables, source="10.9.9.1", target="h4", port=23
    )
    assert (answer["chain"], answer["delivered"], answer["functions"]) == ("web", False, ["fw-1"])


def test_the_rules_that_a_trace_meets_are_explained_as_its_chain_and_stages(network):
    explained = {
        (node, rule["table"], rule["priority"], rule["match"]): rule
        for node in network[3]
        for rule in explain_switch(*network, node)["rules"]
    }
    assert len(explained) == sum(map(len, network[3].values()))
    for fail in (None, "switch:north"):
        stage = 1
        for step in trace(*network, source="h1", target="h4", port=80, fail=fail)["steps"]:
            stage += step["kind"] == "function"
            if step["kind"] == "rule" and not step["actions"].startswith("goto"):
                rule = explained[step["node"], step["table"], step["priority"], step["match"]]
                assert (rule["chain"], rule["stage"]) == ("web", stage if stage < 3 else None), rule
    classifiers = [rule for rule in explained.values() if rule["table"] == 1 and rule["priority"]]
    assert all(rule["chains"] for rule in classifiers)
    assert {name for rule in classifiers for name in rule["chains"]} == {"web", "tagged", "big"}
    assert any("detour" in rule["purpose"] for rule in explained.values())


def test_every_address_in_the_rules_is_decoded(network):
    addresses = set(re.findall(r"'eth_(?:src|dst)', '([0-9a-f:]{17})'", repr(network[3])))
    meanings = [explain_label(*network, address) for address in addresses - {"ff:ff:ff:ff:ff:ff"}]
    assert {meaning["kind"] for meaning in meanings} >= {"stage", "hop", "host", "check", "failure"}
    assert [meaning for meaning in meanings if meaning["kind"] is None] == []
    stages = [(meaning["chain"], meaning["stage"]) for meaning in meanings if meaning["kind"] == "stage"]
    assert sorted(stages) == [("web", 1), ("web", 1), ("web", 2), ("web", 2)]
    assert explain_label(*network, "0A-00-00-00-00-01")["kind"] is None
    with pytest.raises(InputError, match="not a MAC address"):
        explain_label(*network, "web")


def test_the_commands_work_on_a_scenario():
    answer = json.loads(backstop("trace", "branch", "centre", "--scenario", DIAMOND, "--json").stdout)
    assert (answer["chain"], answer["delivered"], answer["path"][0]) == ("office", True, "branch")
    listed = backstop("rules", answer["path"][1], "--chain", "office", "--scenario", DIAMOND).stdout
    address = re.search(r"set:eth_src=(06\S{15})", listed)[1]
    assert "Chain office, forward" in backstop("label", address, "--scenario", DIAMOND).stdout


def test_a_narrow_link_is_named_with_what_the_sender_learns(network):
    scenario, plan, wiring, tables = network
    question = {"source": "h1", "target": "h4", "protocol": "udp"}
    assert "MTU" not in words(
        trace(scenario, plan, replace(wiring, mtus={"west,south": 1280}), tables, **question)
    )
    narrow = replace(wiring, mtus={"west,north": 1400, "north,east": 1300})
    lost = "The link north,east has an MTU of 1300. A larger packet is lost there, and "
    assert lost + "no rule tells" in words(trace(scenario, plan, narrow, tables, **question))
    compiler = Compiler(Routing(scenario, plan), narrow, Style())
    checking = compiler.tables(map(compiler.plain, narrow.hosts))
    assert lost + "its sender is told" in words(trace(scenario, plan, narrow, checking, **question))
