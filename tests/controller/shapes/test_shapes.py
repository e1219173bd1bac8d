"""Taps and routed functions with no network: what is refused, and what the proof says of their rules."""

from dataclasses import replace
from itertools import product

import pytest
import yaml

from controller.model.flows import Rule, fields
from controller.rules.pipeline import NORMAL, PORTS
from controller.verifier.explain import explain_switch
from controller.verifier.proof import compile_plan, verify
from controller.verifier.trace import trace
from placement.analysis.checker import check
from placement.model.scenario import Function
from placement.scenario_file import load_scenario
from placement.solve import solve
from topologies.errors import InputError
from vnf_agent.functions import check_commands
from vnf_agent.requests import flaw_in

NETWORK = """
topology:
  nodes: {w: {hosts: [10.0.0.1, 10.0.0.2]}, a: {cpu: 9}, b: {cpu: 9}, e: {hosts: [10.0.1.1, 10.0.1.2]}}
  links: [[w, a], [a, e], [w, b], [b, e]]
"""
FUNCTIONS = {
    "fw": {"kind": "firewall"},
    "nat": {"kind": "nat"},
    "tap": {"kind": "ids", "tap": True},
    "router": {"kind": "command", "command": "true", "attach": "routed"},
}
CHAIN = {"from": "w", "to": "e", "through": ["router"]}
BOX = {"function": "f", "node": "a", "ports": [5]}


@pytest.fixture
def load(tmp_path):
    def read(**sections):
        (tmp_path / "s.yaml").write_text(NETWORK + yaml.safe_dump({"functions": FUNCTIONS} | sections))
        return load_scenario(tmp_path / "s.yaml")

    return read


@pytest.mark.parametrize(
    ("function", "boxes", "complaint"),
    [
        ({"kind": "firewall", "tap": True}, [], "f.tap: a tap gets only a copy"),
        ({"kind": "ids", "tap": True, "signatures": [{"content": "x", "action": "drop"}]}, [], "cannot drop"),
        ({"tap": True, "fail_open": False}, [], "never waits for a tap"),
        ({"tap": True}, [BOX | {"attach": "routed"}], "cannot be routed"),
        ({"attach": "routed"}, [], "f.attach: the built-in monitor is inline"),
        ({"kind": "nat"}, [BOX | {"attach": "routed"}], "cannot be a nat"),
        ({"max_chains": 2}, [BOX | {"attach": "routed"}], "f.max_chains: .* cannot share"),
        ({}, [BOX], "needs two ports"),
        ({}, [BOX | {"ports": [1, 2, 3]}], "1 or 2"),
        ({"attach": "inline"}, [BOX | {"attach": "routed"}], "in the same way"),
        ({}, [BOX | {"attach": "routed"}, BOX | {"ports": [6, 7]}], "here too"),
        ({"kind": "container"}, [], "needs `image`"),
        ({"image": "mine"}, [], "has no image"),
    ],
)
def test_an_unsafe_function_is_refused(load, function, boxes, complaint):
    appliances = {"appliances": {f"box{at}": box for at, box in enumerate(boxes)}} if boxes else {}
    with pytest.raises(InputError, match=complaint):
        load(functions={"f": function}, **appliances)


@pytest.mark.parametrize(
    ("chain", "complaint"),
    [({"through": ["router", "router"]}, "two visits"), ({"match": {"vlan": 7}}, "VLAN")],
)
def test_a_chain_that_a_router_cannot_carry_is_refused(load, chain, complaint):
    with pytest.raises(InputError, match=complaint):
        load(chains={"c": CHAIN | chain})


def test_chains_never_share_a_routed_standby(load):
    chains = {f"c{port}": CHAIN | {"match": {"protocol": "tcp", "dst_port": port}} for port in (1, 2)}
    scenario = load(chains=chains, placement={"share_standbys": True, "time_limit": 1})
    plan = solve(scenario)
    assert len(plan.instances) == 4
    shared = {name: replace(instance, shared=True) for name, instance in plan.instances.items()}
    assert "cannot be a shared standby" in check(scenario, replace(plan, instances=shared))[0]


def test_the_agent_refuses_an_unsafe_shape():
    assert "only a copy" in flaw_in(Function("f", "firewall", tap=True))
    assert "needs an image" in flaw_in(Function("f", "container"))


def test_a_container_needs_consent_and_an_engine(load, monkeypatch):
    scenario = load(functions={"f": {"kind": "container", "image": "localhost/mine"}})
    with pytest.raises(InputError, match="localhost/mine as root; pass --allow-commands"):
        check_commands(scenario, False)
    monkeypatch.setenv("PATH", "")
    with pytest.raises(InputError, match="needs Podman"):
        check_commands(scenario, True)


@pytest.mark.parametrize(
    ("through", "ends"),
    [
        *product(
            [
                "tap",
                "router",
                "tap fw",
                "tap tap",
                "fw tap router",
                "nat router tap",
                "router nat",
                "tap fw tap fw",
            ],
            [("w", "e"), ("10.0.0.0/30", "10.0.1.0/30")],
        )
    ],
)
def test_the_rules_are_proved_under_every_failure(load, through, ends):
    scenario = load(chains={"c": {"from": ends[0], "to": ends[1], "through": through.split()}})
    compiler, tables = compile_plan(scenario, solve(scenario))
    verdict = verify(compiler, tables)
    assert not verdict.violations
    assert verdict.unprotected == {"c": ["switch:e", "switch:w"]}
    rule_set = compiler.chain("c")
    for route in rule_set.moves:  # as the controller moves it
        assert not verify(compiler, compiler.tables([replace(rule_set, route=route)]), depth=0).violations


def test_the_rules_after_a_router_are_explained_as_its_chains(load):
    scenario = load(chains={"c": CHAIN})
    compiler, tables = compile_plan(scenario, plan := solve(scenario))
    rules = explain_switch(scenario, plan, compiler.wiring, tables, plan.instances["router-1"].node)["rules"]
    assert {rule["chain"] for rule in rules if "leaves an instance" in rule["purpose"]} == {"c"}


def test_the_proof_finds_a_router_that_is_misaddressed(load):
    scenario = load(chains={"c": CHAIN})
    compiler, tables = compile_plan(scenario, plan := solve(scenario))
    compiler.wiring = replace(
        compiler.wiring, routers=dict.fromkeys(plan.instances, ("02:00:00:00:09:09",) * 2)
    )
    assert {violation.problem for violation in verify(compiler, tables).violations} == {"not delivered"}


def test_a_tap_is_traced_and_the_proof_finds_a_copy_that_comes_back(load):
    scenario = load(chains={"c": CHAIN | {"through": ["tap"]}})
    compiler, tables = compile_plan(scenario, plan := solve(scenario))
    [name] = plan.chains["c"].routes[0].instances
    traced = trace(scenario, plan, compiler.wiring, tables, source="w", target="e")
    assert (traced["delivered"], traced["functions"]) == (True, [name])
    back = Rule(PORTS, NORMAL, fields(in_port=compiler.wiring.instances[name][1]), (("output", 1),))
    tables[plan.instances[name].node][back.key] = back
    assert "is duplicated" in {violation.problem for violation in verify(compiler, tables).violations}
