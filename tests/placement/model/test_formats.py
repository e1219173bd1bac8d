import json
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from backstop.output import write_csv
from placement.model.addressing import dpids, hosts
from placement.model.classifiers import overlaps
from placement.model.failures import Failure, parse_failures
from placement.model.plan_file import load_plan, plan_from_json, plan_to_json
from placement.model.scenario import Chain, Match, Scenario
from tests.controller.cases import random_case
from tests.support import diamond
from topologies.errors import InputError
from topologies.network import Link, Network, Node


@given(st.integers(0, 10**6))
def test_a_saved_plan_opens_whole(seed):
    _, plan = random_case(seed)
    assert plan_from_json(json.loads(json.dumps(plan_to_json(plan)))) == plan


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("{", "not JSON"),
        ('{"version": 2}', "version 1, found 2"),
        ('{"version": 1}', "strategy: Field required"),
    ],
)
def test_a_bad_plan_file_is_named_with_its_cause(tmp_path, text, cause):
    (tmp_path / "plan.json").write_text(text)
    with pytest.raises(InputError, match=f"plan.json: .*{cause}"):
        load_plan(tmp_path / "plan.json")


def network_of(*names):
    return Scenario(
        Network.of([Node(name, 1) for name in names], [Link(*names[:2]), Link(*names[:2])]), {}, {}
    )


def test_failures_may_name_nodes_with_commas_and_plus_signs():
    found = parse_failures("link:C++,Washington, DC#2+ Switch:C++", network_of("Washington, DC", "C++"))
    assert found == (Failure("link", "Washington, DC,C++#2"), Failure("switch", "C++"))


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ("switch:nroth", "did you mean 'north'"),
        ("server:west", "no server 'west'"),
        ("link:west,east", "no link"),
        ("vnf:web,3", "numbered 1 to 2"),
        ("vnf:web", "expected link:A,B"),
        ("", "expected link:A,B"),
    ],
)
def test_a_bad_failure_says_why(spec, cause):
    with pytest.raises(InputError, match=cause):
        parse_failures(spec, diamond())


def test_datapath_ids_follow_mininets_names_and_never_collide():
    scenario = network_of("core", "s1", "s0", "s3")
    assert dpids(scenario) == {"core": 2, "s1": 1, "s0": 4, "s3": 3}
    assert [host.ipv4 for host in hosts(scenario)["s3"]] == ["10.0.0.3"]


@pytest.mark.parametrize(
    ("first", "second", "opposite", "refused"),
    [
        (Match(), Match(), False, True),
        (Match(), Match(), True, True),
        (Match(), Match("tcp"), False, False),
        (Match("tcp"), Match("udp"), False, False),
        (Match("tcp", dst_port=80), Match("tcp", src_port=9), False, True),
        (Match("tcp", dst_port=80), Match("tcp", dst_port=443), True, False),
        (Match("tcp"), Match(ip_version=6), False, True),
        (Match(src="10.0.0.0/8", ip_version=4), Match(src="10.1.0.0/16", ip_version=4), False, False),
        (Match(src="10.0.0.0/8", ip_version=4), Match(dst="10.1.0.0/16", ip_version=4), False, True),
    ],
)
def test_overlaps_are_refused_by_name_unless_something_orders_them(first, second, opposite, refused):
    scenario = diamond(match=first)
    other = Chain("mail", *(("east", "west") if opposite else ("west", "east")), (), match=second)
    found = overlaps(replace(scenario, chains={**scenario.chains, "mail": other}))
    assert ["web and mail" in message for _, message in found] == [True] * refused
    assert not overlaps(replace(scenario, chains={**scenario.chains, "mail": replace(other, priority=1)}))


def test_csv_cells_are_never_formulas(tmp_path):
    write_csv(tmp_path / "out.csv", [{"chain": "=1+1", "ms": -2}])
    assert (tmp_path / "out.csv").read_text().split() == ["chain,ms", "'=1+1,-2"]
