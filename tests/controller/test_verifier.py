import json
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.decide.ways import with_size_checks
from controller.model.flows import ALWAYS, CONTROLLER, IN_PORT, Group, Rule, fields
from controller.model.rule_set import Style
from controller.model.wiring import Wiring
from controller.rules import pipeline
from controller.rules.compiler import Compiler
from controller.verifier.proof import compile_plan, verify
from controller.verifier.samples import Flow, Samples
from controller.verifier.walk import Walker
from placement.model.plan import ChainPlan
from placement.model.routing import Routing
from placement.model.scenario import Chain, Function, Match, Placement
from placement.solve import solve
from tests.controller.cases import problems, random_case, rewritten
from tests.support import backstop, diamond

SEEDS = st.integers(0, 10**6)
DIAMOND = "mininet_scenarios/scenarios/diamond.yaml"


def compiled(scenario=None):
    scenario = scenario or diamond()
    return compile_plan(scenario, solve(scenario))


def with_buckets(tables, pick):
    def change(actions):
        return tuple(
            (name, Group(value.kind, pick(value.buckets)) if name == "group" else value)
            for name, value in actions
        )

    return rewritten(tables, change)


def send(compiler, tables, flow, down=frozenset(), chain="web", fragment=None):
    source, target = compiler.ends(chain)
    walker = Walker(compiler.scenario, compiler.routing.plan, compiler.wiring, tables)
    macs = (source.mac, target.mac)
    return walker.walk(
        source, flow.packet(*macs) if fragment is None else flow.fragments(*macs)[fragment], down
    )


def functions_met(compiler, journey):
    return [compiler.routing.plan.instances[name].function for name, *_ in journey.visits]


def udp(port):
    return Flow(4, "udp", "10.0.0.1", "10.0.0.4", 999, port)


@given(SEEDS)
@settings(max_examples=250)
def test_any_plan_survives_in_the_switches_what_it_says_it_does(seed):
    scenario, plan = random_case(seed)
    verdict = verify(*compile_plan(scenario, plan))
    assert verdict.violations == []
    for name, chain in plan.chains.items():
        assert set(verdict.unprotected[name]) <= set(chain.unprotected)


@given(SEEDS)
def test_no_pair_of_failures_makes_a_packet_skip_loop_or_leak(seed):
    assert verify(*compile_plan(*random_case(seed)), depth=2).violations == []


@given(SEEDS, st.booleans(), st.data())
@settings(max_examples=60)
def test_rules_compiled_around_a_failure_hold_against_the_next(seed, detours, data):
    scenario, plan = random_case(seed)
    routing = Routing(scenario, plan)
    down = frozenset([data.draw(st.sampled_from(sorted(routing.on_primary)))])
    compiler = Compiler(routing, Wiring.imagined(scenario, plan), Style(detours))
    routes = routing.moves(down)
    tables = compiler.tables(compiler.chain(name, routes.get(name) or 0, down) for name in plan.chains)
    assert verify(compiler, tables, dict.fromkeys(plan.chains, down), depth=int(detours)).violations == []


@given(SEEDS, st.booleans())
@settings(max_examples=60)
def test_each_precomputed_move_follows_exactly_its_route(seed, detours):
    scenario, plan = random_case(seed)
    scenario = replace(scenario, chains={"c0": replace(scenario.chains["c0"], match=Match())})
    plan = replace(plan, chains={"c0": plan.chains["c0"]})
    compiler = Compiler(Routing(scenario, plan), Wiring.imagined(scenario, plan), Style(detours))
    rule_set = compiler.chain("c0")
    for number, route in enumerate(plan.chains["c0"].routes):
        tables = compiler.tables([replace(rule_set, route=number)])
        journey = send(compiler, tables, udp(9), chain="c0")
        assert tuple(name for name, *_ in journey.visits) == route.instances
        assert tuple(stop for stop in journey.trail if not stop.startswith("[")) == route.path
        assert verify(compiler, tables, depth=0).violations == []


def test_the_ends_are_the_only_single_points_of_failure_on_a_diamond():
    assert verify(*compiled()).unprotected == {"web": ["switch:east", "switch:west"]}


@pytest.mark.parametrize("kind", ["switch", "server"])
def test_a_packet_that_has_found_a_node_dead_does_not_go_back_for_the_next_function(kind):
    compiler, tables = compiled()
    plan, (source, target) = compiler.routing.plan, compiler.ends("web")
    primary, backup = plan.chains["web"].routes[:2]
    walker = Walker(compiler.scenario, plan, compiler.wiring, tables)
    samples = Samples(compiler.scenario, compiler.places, compiler.scenario.chains["web"], ())
    [flow, *_] = samples.owned((source, target))
    journey = walker.walk(source, flow.packet(source.mac, target.mac), {f"{kind}:{primary.path[1]}"})
    standbys = [f"[{name}]" for name in backup.instances]
    assert journey.trail[-4:] == [backup.path[1], *standbys, "east"]


def test_an_unprotected_plan_gets_no_detours():
    compiler, tables = compiled(replace(diamond(), placement=Placement("unprotected")))
    verdict = verify(compiler, tables)
    assert verdict.violations == []
    assert set(verdict.unprotected["web"]) == set(compiler.routing.plan.chains["web"].unprotected)
    assert {"vnf:web,1", "vnf:web,2"} < set(verdict.unprotected["web"])


def test_pairs_that_are_not_survived_are_listed():
    assert "link:west,north+link:west,south" in verify(*compiled(), depth=2).unprotected["web"]


@pytest.mark.parametrize(
    ("fail_open", "ending", "met"), [(False, "dropped", ["fw"]), (True, "delivered", ["fw"])]
)
def test_a_function_with_no_live_instance_is_skipped_only_if_fail_open(fail_open, ending, met):
    scenario = diamond()
    scenario = replace(
        scenario,
        functions={**scenario.functions, "tm": replace(scenario.functions["tm"], fail_open=fail_open)},
    )
    compiler, tables = compiled(scenario)
    down = {f"instance:{name}" for name in compiler.routing.plan.chains["web"].stages[1]}
    journey = send(compiler, tables, udp(9), down)
    assert (journey.ending, functions_met(compiler, journey)) == (ending, met)


def test_the_narrower_match_wins_unless_priority_says_otherwise():
    for priority, met in ((0, ["tm"]), (1, ["fw", "tm"])):
        scenario = diamond(priority=priority)
        dns = Chain("dns", "west", "east", ("tm",), match=Match("udp", dst_port=53))
        compiler, tables = compiled(replace(scenario, chains={**scenario.chains, "dns": dns}))
        assert functions_met(compiler, send(compiler, tables, udp(53))) == met
        assert functions_met(compiler, send(compiler, tables, udp(54))) == ["fw", "tm"]
        assert verify(compiler, tables).shadowed == ["dns"] * priority


def test_fragments_go_by_their_datagrams_ports_and_are_dropped_if_several_chains_could_own_them():
    scenario = diamond(match=Match("udp", dst_port=53))
    compiler, tables = compiled(scenario)
    assert functions_met(compiler, send(compiler, tables, udp(53), fragment=0)) == ["fw", "tm"]
    ntp = Chain("ntp", "west", "east", ("tm",), match=Match("udp", dst_port=123))
    compiler, tables = compiled(replace(scenario, chains={**scenario.chains, "ntp": ntp}))
    assert functions_met(compiler, send(compiler, tables, udp(53), fragment=0)) == ["fw", "tm"]
    assert functions_met(compiler, send(compiler, tables, udp(123), fragment=0)) == ["tm"]
    assert send(compiler, tables, udp(54), fragment=0).plain
    journey = send(compiler, tables, udp(53), fragment=-1)  # one that has not been through conntrack
    assert (journey.ending, journey.plain, journey.visits) == ("dropped", False, [])


def test_a_refused_chain_is_dropped_while_other_traffic_goes_plain():
    scenario = diamond(match=Match("udp", dst_port=53))
    plan = replace(solve(scenario), instances={}, chains={"web": ChainPlan(reason="no room")})
    compiler, _ = compile_plan(scenario, plan)
    tables = compiler.tables([compiler.chain("web"), *map(compiler.plain, compiler.wiring.hosts)])
    assert [send(compiler, tables, udp(port)).ending for port in (53, 54)] == ["dropped", "delivered"]


def test_a_host_gains_nothing_by_forging_labels():
    compiler, tables = compiled()
    source, _ = compiler.ends("web")
    walker = Walker(compiler.scenario, compiler.routing.plan, compiler.wiring, tables)
    labels = {
        value
        for rules in tables.values()
        for rule in rules.values()
        for name, value in rule.match
        if name == "eth_dst" and rule.table == pipeline.HOPS and value != pipeline.GROUP_ADDRESS
    }
    assert len(labels) > 10
    for flow, ending in ((udp(9), "dropped"), (replace(udp(9), dst="10.9.9.9"), "punted")):
        assert {walker.walk(source, flow.packet(source.mac, label)).ending for label in labels} == {ending}


# Sabotage: each kind of wrong rule must be caught.


def test_missing_detours_are_caught_with_a_counterexample():
    compiler, tables = compiled()
    violations = verify(compiler, with_buckets(tables, lambda buckets: buckets[:1] + buckets[-1:])).violations
    assert {violation.problem for violation in violations} == {"not delivered"}
    assert next(found.path for found in violations if found.failure.startswith("link:west")) == ("west",)


def test_a_missing_last_resort_is_caught():
    compiler, tables = compiled(replace(diamond(), placement=Placement("unprotected")))
    for rules in tables.values():
        for key, rule in rules.items():
            if rule.table == pipeline.HOPS:
                bucket = ALWAYS.buckets[0]._replace(watch=rule.actions[-1][1], actions=rule.actions)
                rules[key] = rule._replace(actions=(("group", Group("failover", (bucket,))),))
    assert {found.failure.partition(" on ")[0] for found in verify(compiler, tables).violations} == {
        "a false alarm"
    }


def test_packets_go_on_when_every_port_looks_dead():
    compiler, tables = compiled()
    source, target = compiler.ends("web")
    walker = Walker(compiler.scenario, compiler.routing.plan, compiler.wiring, tables)
    everything = {f"switch:{node}" for node in tables} | {f"server:{node}" for node in tables}
    journey = walker.walk(source, udp(9).packet(source.mac, target.mac), alarms=everything)
    assert (journey.ending, functions_met(compiler, journey)) == ("delivered", ["fw", "tm"])


def test_a_turn_back_without_in_port_is_caught():
    compiler, tables = compiled()
    naive = rewritten(
        tables, lambda actions: tuple(action for action in actions if action != ("output", IN_PORT))
    )
    assert problems(compiler, naive) == {"not delivered"}


def test_a_skipped_function_is_caught():
    compiler, tables = compiled()
    plan = compiler.routing.plan
    firewall, monitor = (stage[0] for stage in plan.chains["web"].stages)
    rules = tables[plan.instances[firewall].node]
    after = {
        dict(rule.match).get("in_port"): rule
        for rule in rules.values()
        if rule[:2] == (pipeline.PORTS, pipeline.NORMAL)
    }
    leaving, skipping = (after[compiler.wiring.instances[name][1]] for name in (firewall, monitor))
    rules[leaving.key] = leaving._replace(actions=skipping.actions)
    assert "skips tm" in problems(compiler, tables)


def test_a_loop_is_caught():
    compiler, tables = compiled()
    for rules in tables.values():
        rules[pipeline.HOPS, 999, ()] = Rule(pipeline.HOPS, 999, (), (("output", IN_PORT),))
    assert problems(compiler, tables) == {"loops"}


def test_a_lost_classifier_is_caught_though_the_guards_stop_the_leak():
    compiler, tables = compiled()
    tables["west"] = {
        key: rule for key, rule in tables["west"].items() if key[0] != pipeline.CLASSIFY or not key[1]
    }
    assert "not delivered" in problems(compiler, tables)
    tables["west"] = {key: rule for key, rule in tables["west"].items() if rule.actions or rule.goto}
    assert "leaks into plain forwarding" in problems(compiler, tables)


def test_replies_through_other_instances_are_caught():
    compiler, tables = compiled()
    for node, rule in compiler.chain("web").moves[1]:
        if node == "east" or dict(rule.match).get("eth_src", "").startswith("0a"):
            tables[node][rule.key] = rule
    assert "replies cross other instances" in problems(compiler, tables)


def test_a_leak_into_another_chain_is_caught():
    scenario = diamond()
    dns = Chain("dns", "west", "east", ("tm",), match=Match("udp", dst_port=53))
    compiler, tables = compiled(replace(scenario, chains={**scenario.chains, "dns": dns}))
    theirs = next(rule for rule in tables["west"].values() if ("udp_dst", 53) in rule.match and rule.actions)
    thief = theirs._replace(priority=9999, match=fields(in_port=dict(theirs.match)["in_port"]))
    tables["west"][thief.key] = thief
    assert any(problem.startswith("leaks into tm-") for problem in problems(compiler, tables))


def test_the_command_prints_its_verdict_and_takes_a_saved_plan(tmp_path):
    assert backstop("plan", DIAMOND, "--output", tmp_path / "plan.json").returncode == 0
    done = backstop("verify", DIAMOND, "--plan", tmp_path / "plan.json", "--json")
    verdict = json.loads(done.stdout)
    assert (done.returncode, verdict["violations"], verdict["failures"]) == (0, [], 4 + 4 + 2 + 4 + 1)
    assert verdict["unprotected"] == {"office": ["switch:branch", "switch:centre"]}
    wrong = backstop("verify", "mininet_scenarios/scenarios/demo.yaml", "--plan", tmp_path / "plan.json")
    assert (wrong.returncode, wrong.stdout) == (2, "")
    assert "plan.json: does not fit" in wrong.stderr


@given(SEEDS, st.randoms(use_true_random=False))
def test_each_route_tells_senders_the_mtu_of_its_narrowest_link(seed, draw):
    scenario, plan = random_case(seed)
    mtus = {name: draw.choice((1280, 1400)) for name in scenario.network.links if draw.random() < 0.4}
    wiring = replace(Wiring.imagined(scenario, plan), mtus=mtus)
    compiler = Compiler(Routing(scenario, plan), wiring, Style())
    unchecked = {name: compiler.chain(name) for name in plan.chains}
    checked = with_size_checks(compiler, unchecked)
    assert problems(compiler, compiler.tables(checked.values())) == set()
    narrow = set()
    for name, placed in plan.chains.items():
        for number, route in enumerate(placed.routes):
            crossed = [mtus[link] for leg in route.legs for link in leg.links if link in mtus]
            actions = (action for _, rule in checked[name].entries_for(number) for action in rule.actions)
            assert {size for kind, size in actions if kind == "report_above"} == set(sorted(crossed)[:1])
            narrow.update([name] if crossed and not number else ())
    verdict = verify(compiler, compiler.tables(unchecked.values()))
    assert {found.chain for found in verdict.violations if "sender is not told" in found.problem} == narrow


@pytest.mark.parametrize(
    ("is_lost", "problem"),
    [
        (lambda match: match.get("icmpv4_type") == 3, "an ICMP error gets round the NAT"),
        (lambda match: match.get("icmpv6_type") == 2, "an ICMP error gets round the NAT"),
        (lambda match: match.get("in_port") == CONTROLLER, "an ICMP error does not reach the NAT"),
        (lambda match: match.keys() == {"in_port", "eth_dst"}, "an ICMP error does not reach the NAT"),
    ],
)
def test_an_icmp_error_must_cross_the_nat(is_lost, problem):
    scenario = diamond()
    chain = replace(scenario.chains["web"], through=("nat",), match=Match("tcp", dst_port=80))
    functions = {"nat": Function("nat", "nat")}
    compiler, tables = compiled(replace(scenario, functions=functions, chains={"web": chain}))
    assert problems(compiler, tables) == set()
    left = {
        node: {key: rule for key, rule in rules.items() if not is_lost(dict(rule.match))}
        for node, rules in tables.items()
    }
    assert problem in problems(compiler, left)


def test_no_rule_may_stop_an_icmp_error_that_no_chain_claims():
    scenario = diamond()
    chain = replace(scenario.chains["web"], match=Match("tcp", dst_port=80))
    compiler, tables = compiled(replace(scenario, chains={"web": chain}))
    guard = Rule(pipeline.PLAIN, pipeline.GUARD, fields(eth_type=pipeline.IPV4, ip_proto=1, icmpv4_type=3))
    guarded = {node: {**rules, guard.key: guard} for node, rules in tables.items()}
    assert problems(compiler, guarded) == {"an ICMP error that no chain claims is stopped"}
