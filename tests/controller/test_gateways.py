"""Ends beyond routers, and NATs' addresses: from the hosts' routes to proved rules and traces."""

from dataclasses import replace

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from controller.decide.nat import with_nat_addresses
from controller.decide.unservable import partly_served
from controller.loop.deciding import build_chains
from controller.model.allocation import Allocation
from controller.model.installed import Job
from controller.model.rule_set import Style
from controller.model.wiring import Attachment, Wiring
from controller.rules import guards
from controller.rules.compiler import Compiler
from controller.rules.pipeline import BROADCAST, GROUP_ADDRESS, SOURCE_GUARD
from controller.verifier.proof import verify
from controller.verifier.samples import Flow
from controller.verifier.trace import trace
from controller.verifier.walk import Walker
from placement.model.classifiers import overlaps
from placement.model.ends import locate, missing, unusable, written
from placement.model.gateways import routes_of
from placement.model.routing import Routing
from placement.model.scenario import Chain, Discovery, Match
from placement.scenario_file import parse_scenario
from placement.solve import solve

OFFICE, LAB, WWW = "10.0.1.0/24", "10.0.2.0/24", "198.51.100.7"


def host(name, node, port, address, *routes):
    subnet = (address.rpartition(".")[0] + ".0/24", "")
    return Attachment(node, port, f"02:00:00:00:00:{port}", address, (address,), name, (subnet, *routes))


PC1 = host("pc1", "s1", 51, "10.0.1.11", ("0.0.0.0/0", "10.0.1.1"))
PC2 = host("pc2", "s2", 52, "10.0.1.12", ("0.0.0.0/0", "10.0.1.1"))
GW, SIDE = host("gw", "s3", 53, "10.0.1.1"), host("side", "s4", 54, "10.0.1.2")
GW_IN_LAB = host("gw", "s1", 55, "10.0.2.1")
SERVER = host("server", "s1", 56, "10.0.2.10", ("0.0.0.0/0", "10.0.2.1"))
PRINTER = host("printer", "s3", 57, "10.0.1.50")
HOSTS = (PC1, PC2, GW, SIDE, GW_IN_LAB, SERVER, PRINTER)


def located(source, target, hosts=HOSTS, through=("firewall",), address=None, **more):
    functions = {"firewall": {}, "nat": {"address": address} if address else {}}
    scenario = replace(parse_scenario({"topology": "ring/4", "functions": functions}), discovery=Discovery())
    chain = Chain("c", "", "", through, source_hosts=source, target_hosts=target, **more)
    return replace(scenario, chains={"c": locate(chain, scenario, [one.station for one in hosts])})


class Network:
    def __init__(self, source, target, hosts=HOSTS, scenario=None, **more):
        scenario = scenario or located(source, target, hosts, **more)
        plan = solve(scenario)
        wiring = replace(Wiring.imagined(scenario, plan), hosts=hosts)
        self.compiler = Compiler(Routing(scenario, plan), wiring, Style())
        self.tables = self.compiler.tables((self.compiler.chain("c"), *map(self.compiler.plain, hosts)))
        self.parts = scenario, plan, wiring, self.tables

    def partly_served(self):
        return partly_served(self.parts[0].chains["c"], self.compiler.hosts("c"), self.compiler.wiring)

    def send(self, sender, mac, src, dst):
        """Who gets the frame, and how many functions it has crossed."""
        packet = Flow(4, "tcp", src, dst, 40000, 80).packet(sender.mac, mac)
        journey = Walker(*self.parts).walk(sender, packet)
        return journey.host or journey.plain or None, len(journey.visits)


@pytest.mark.parametrize(
    ("source", "target"),
    [("pc1", "server"), (OFFICE, "any"), ("any", "pc1"), ("pc1", LAB), ("pc1", "0.0.0.0/0"), (OFFICE, LAB)],
)
def test_a_packet_crosses_the_chain_once_and_its_router_too(source, target):
    network = Network(source, target)
    assert verify(network.compiler, network.tables).violations == []
    there, back = (PC1.ipv4, SERVER.ipv4), (SERVER.ipv4, PC1.ipv4)
    assert network.send(PC1, GW.mac, *there) == (GW, 1)
    assert network.send(GW_IN_LAB, SERVER.mac, *there) == (SERVER, 0)
    assert network.send(SERVER, GW_IN_LAB.mac, *back) == (GW_IN_LAB, 0)
    assert network.send(GW, PC1.mac, *back) == (PC1, 1)
    for mac in (SERVER.mac, GW_IN_LAB.mac, SIDE.mac, BROADCAST):
        assert network.send(PC1, mac, *there) == (None, 0)
    for mac in (PC1.mac, BROADCAST):
        assert network.send(SERVER, mac, *back) == (None, 0)


@pytest.mark.parametrize("ends", [("pc1", "server"), ("server", "pc1"), (OFFICE, "any"), ("any", "pc1")])
def test_a_chain_through_a_router_serves_all_its_hosts(ends):
    hosts = tuple(replace(one, addresses=(one.ipv4, f"fe80::{one.port}")) for one in HOSTS)
    assert Network(*ends, hosts).partly_served() is None


def test_the_proof_finds_a_way_round_on_the_routers_other_side():
    network = Network(OFFICE, LAB)
    tables = {
        node: {key: rule for key, rule in rules.items() if dict(rule.match).get("eth_dst") != GROUP_ADDRESS}
        for node, rules in network.tables.items()
    }
    problems = {violation.problem for violation in verify(network.compiler, tables).violations}
    assert problems == {"leaks into plain forwarding in a broadcast frame"}


def test_a_switch_end_hands_its_gateway_the_traffic_for_beyond():
    network = Network("pc2", "s3", (PC2, GW, PRINTER))
    assert network.send(PC2, GW.mac, PC2.ipv4, WWW) == (GW, 1)
    assert network.send(GW, PC2.mac, WWW, PC2.ipv4) == (PC2, 1)
    assert network.send(PC2, PRINTER.mac, PC2.ipv4, PRINTER.ipv4) == (PRINTER, 1)


def test_a_new_address_does_not_get_round_in_a_broadcast_frame():
    assert Network("pc1", "pc2").send(PC1, BROADCAST, "10.0.1.99", PC2.ipv4) == (None, 0)


def test_a_routers_switch_has_no_source_guards(monkeypatch):
    monkeypatch.setattr(guards, "FEW", 0)
    tables = Network("pc1", "pc2").tables
    guarded = {node for node, rules in tables.items() if any(key[1] == SOURCE_GUARD for key in rules)}
    assert guarded == {"s4"}


def test_two_routers_for_one_destination_need_via():
    hosts = (PC1, host("pc2", "s2", 52, "10.0.1.12", ("0.0.0.0/0", "10.0.1.2")), GW, SIDE)
    scenario = located(OFFICE, "any", hosts)
    assert "both through 10.0.1.1 and through 10.0.1.2" in unusable(scenario.chains["c"], scenario)
    assert Network(OFFICE, "any", hosts, via="side").send(hosts[1], SIDE.mac, PC2.ipv4, WWW) == (SIDE, 1)


@pytest.mark.parametrize("ends", [("10.0.1.8/29", "printer"), ("printer", "10.0.1.8/29")])
def test_a_neighbours_address_that_only_some_reach_directly_is_carried_and_skips_no_router(ends):
    second = "10.0.7.50"
    sharing = replace(PC1, routes=(*PC1.routes, ("10.0.7.0/24", "")))
    printer = replace(PRINTER, addresses=(PRINTER.ipv4, second))
    hosts = (sharing, PC2, GW, printer)
    scenario = located(*ends, hosts)
    assert unusable(scenario.chains["c"], scenario) is None
    network = Network(*ends, hosts)
    assert verify(network.compiler, network.tables).violations == []
    assert network.send(sharing, printer.mac, PC1.ipv4, second) == (printer, 1)
    assert network.send(printer, PC1.mac, second, PC1.ipv4) == (sharing, 1)
    assert network.send(PC2, printer.mac, PC2.ipv4, PRINTER.ipv4) == (printer, 1)
    for mac in (GW.mac, BROADCAST):
        assert network.send(PC2, mac, PC2.ipv4, second) == (None, 0)
    assert network.partly_served() is None  # the router has no route to that address either
    for route in (("10.0.7.0/24", ""), ("10.0.7.0/24", PRINTER.ipv4)):
        routing = replace(GW, routes=(*GW.routes, route))
        said = Network(*ends, (sharing, PC2, routing, printer)).partly_served()
        assert "pc2 sends to the router 10.0.1.1" in said and second in said


@pytest.mark.parametrize("ends", [("pc1", "server"), ("server", "pc1"), ("server", "any")])
def test_a_host_with_two_interfaces_has_one_routing_table(ends):
    in_office = host("server", "s2", 58, "10.0.1.60")
    hosts = (PC1, GW, GW_IN_LAB, SERVER, in_office)
    scenario = located(*ends, hosts)
    assert unusable(scenario.chains["c"], scenario) is None
    network = Network(*ends, hosts)
    assert verify(network.compiler, network.tables).violations == []
    assert bool(network.partly_served()) == ("any" in ends)  # then pc1 sends to the other interface by gw
    assert network.send(in_office, PC1.mac, in_office.ipv4, PC1.ipv4) == (PC1, 1)
    assert network.send(PC1, in_office.mac, PC1.ipv4, in_office.ipv4) == (in_office, 1)


def test_a_host_that_some_senders_reach_only_through_a_router_is_refused():
    hosts = (*HOSTS, host("db", "s2", 58, "10.0.2.11"))
    scenario = located("10.0.0.0/16", "db", hosts)
    assert "both directly and through 10.0.1.1" in unusable(scenario.chains["c"], scenario)


def test_without_routes_a_chain_waits_for_via():
    hosts = tuple(replace(one, routes=()) for one in (PC1, GW))
    assert "name the router with `via`" in missing(located(OFFICE, "any", hosts).chains["c"])
    assert "through the router gww" in missing(located(OFFICE, "any", hosts, via="gww").chains["c"])
    network = Network(OFFICE, "any", hosts, via=GW.ipv4)
    assert network.send(hosts[0], GW.mac, PC1.ipv4, WWW) == (hosts[1], 1)


def test_a_host_that_no_agent_sees_is_taken_to_route_as_its_neighbours_do():
    hidden = replace(PC1, routes=(), name=None)
    network = Network("any", PC1.ipv4, (hidden, *HOSTS[1:]))
    assert network.send(SERVER, GW_IN_LAB.mac, SERVER.ipv4, PC1.ipv4) == (GW_IN_LAB, 0)
    assert network.send(GW, PC1.mac, SERVER.ipv4, PC1.ipv4) == (hidden, 1)


@pytest.mark.parametrize("others", [(), (PRINTER,)])
def test_a_host_that_no_agent_sees_does_not_route_to_a_neighbours_loopback_address(others):
    hidden, looped = replace(PC1, routes=(), name=None), replace(PC2, addresses=(PC2.ipv4, "10.0.9.2"))
    others = [replace(one, routes=(*PC2.routes, ("10.0.9.2/32", ""))) for one in others]
    assert routes_of(located(PC1.ipv4, "pc2", (hidden, looped, GW, *others)).chains["c"]) == ()


def test_via_leaves_alone_what_all_senders_route_elsewhere():
    hosts = (replace(PC1, routes=(*PC1.routes, ("203.0.113.0/24", SIDE.ipv4))), GW, SIDE, PRINTER)
    network = Network(OFFICE, "any", hosts, via="gw")
    assert network.send(hosts[0], SIDE.mac, PC1.ipv4, "203.0.113.7") == (SIDE, 1)
    assert network.partly_served() is None


def test_the_state_names_what_a_running_chain_does_not_carry():
    astray = host("pc2", "s2", 52, "10.0.1.12", ("0.0.0.0/0", SIDE.ipv4))
    assert (
        "pc2 sends to the router 10.0.1.2"
        in Network(OFFICE, "any", (PC1, astray, GW, SIDE), via="gw").partly_served()
    )
    beside = replace(PC2, node=PRINTER.node, port=PRINTER.port)
    said = Network("10.0.1.8/29", PRINTER.ipv4, (PC1, beside, PRINTER)).partly_served()
    assert "10.0.1.12 and 10.0.1.50 are both behind port 57 of s3" in said
    unseen = tuple(replace(one, name=None) for one in (PC1, SERVER))
    assert "by a router that has not been found" in Network(PC1.ipv4, SERVER.ipv4, unseen).partly_served()


def test_without_an_agent_no_router_is_skipped_while_the_routes_are_unknown():
    hosts = pc1, gw, server = tuple(replace(one, name=None, routes=()) for one in (PC1, GW, SERVER))
    network = Network(PC1.ipv4, SERVER.ipv4, hosts)
    assert network.send(pc1, gw.mac, PC1.ipv4, SERVER.ipv4) == (None, 0)
    assert network.send(pc1, server.mac, PC1.ipv4, SERVER.ipv4) == (server, 1)


def test_without_an_agent_a_router_may_answer_on_one_leg_and_send_from_another():
    hosts = pc1, gw, leg, server = tuple(replace(one, name=None) for one in (PC1, GW, SIDE, SERVER))
    network = Network(PC1.ipv4, SERVER.ipv4, hosts)
    assert verify(network.compiler, network.tables).violations == []
    assert network.send(leg, server.mac, PC1.ipv4, SERVER.ipv4) == (server, 0)
    assert network.send(leg, pc1.mac, SERVER.ipv4, PC1.ipv4) == (pc1, 1)
    assert network.send(leg, gw.mac, PC1.ipv4, SERVER.ipv4) == (None, 0)


@pytest.mark.parametrize("ends", [("pc1", "server"), ("server", "pc1")])
def test_a_named_host_beyond_a_router_does_not_get_round_under_a_new_address(ends):
    network, new = Network(*ends), "10.0.2.99"
    for sender, gateway, leg, receiver in ((PC1, GW, GW_IN_LAB, SERVER), (SERVER, GW_IN_LAB, GW, PC1)):
        for src, dst in ((sender.ipv4, new), (new, receiver.ipv4)):
            before, after = (
                network.send(sender, gateway.mac, src, dst),
                network.send(leg, receiver.mac, src, dst),
            )
            assert (before, after) != ((gateway, 0), (receiver, 0))


def test_nor_does_it_where_the_router_masquerades_or_both_ends_have_new_addresses():
    neighbour, new = host("db", "s1", 58, "10.0.2.11"), "10.0.2.99"
    network = Network("pc1", "server", (*HOSTS, neighbour))
    for near in (GW_IN_LAB.ipv4, "10.0.1.99"):
        assert network.send(GW_IN_LAB, SERVER.mac, near, new) == (None, 0)
        assert network.send(SERVER, GW_IN_LAB.mac, new, near) == (None, 0)
        assert network.send(GW_IN_LAB, SERVER.mac, near, SERVER.ipv4) == (SERVER, 0)
    assert network.send(neighbour, SERVER.mac, neighbour.ipv4, new) == (SERVER, 0)


def test_a_named_router_beyond_a_router_holds_what_it_forwards_and_any_new_address():
    edge, behind = host("edge", "s2", 58, "10.0.2.2", ("0.0.0.0/0", GW_IN_LAB.ipv4)), "10.0.9.7"
    leg = replace(GW_IN_LAB, routes=(*GW_IN_LAB.routes, ("10.0.9.0/24", edge.ipv4)))
    network = Network("pc1", "edge", (PC1, PC2, GW, leg, edge, SERVER))
    assert verify(network.compiler, network.tables).violations == []
    assert network.send(PC1, GW.mac, PC1.ipv4, behind) == (GW, 1)
    assert network.send(PC1, GW.mac, PC1.ipv4, SERVER.ipv4) == (GW, 0)
    for sender in (PC1, PC2):
        assert network.send(leg, edge.mac, sender.ipv4, behind) == (edge, 0)
        assert network.send(edge, leg.mac, behind, sender.ipv4) == (leg, 0)
    assert network.send(edge, leg.mac, SERVER.ipv4, PC1.ipv4) == (leg, 0)
    assert network.send(leg, edge.mac, PC1.ipv4, "10.0.2.99") == (None, 0)
    assert network.send(edge, leg.mac, "10.0.2.99", PC1.ipv4) == (None, 0)


@pytest.mark.parametrize("ends", [("s2", "any"), ("any", "s2")])
def test_a_switch_and_any(ends):
    third = host("pc3", "s2", 58, "10.0.1.13", *PC2.routes[1:])
    scenario = located(*ends, (*HOSTS, third))
    assert unusable(scenario.chains["c"], scenario) is None
    network = Network(*ends, (*HOSTS, third))
    assert verify(network.compiler, network.tables).violations == []
    assert network.send(third, GW.mac, third.ipv4, WWW) == (GW, 1)
    assert network.send(GW, PC2.mac, WWW, PC2.ipv4) == (PC2, 1)
    assert network.send(third, PRINTER.mac, third.ipv4, PRINTER.ipv4) == (PRINTER, 1)
    assert network.send(third, PC2.mac, third.ipv4, PC2.ipv4) == (PC2, 0)


def test_a_declared_node_beyond_a_router():
    nodes = {"s1": {"hosts": [PC1.ipv4]}, "s2": {"hosts": [SERVER.ipv4]}, "s3": {}, "s4": {"cpu": 8}}
    topology = {"nodes": nodes, "links": [["s1", "s2"], ["s2", "s3"], ["s3", "s4"], ["s4", "s1"]]}
    scenario = parse_scenario(
        {"topology": topology, "chains": {"c": {"from": "s1", "to": "s2", "through": ["firewall"]}}}
    )
    hosts = (PC1, GW, GW_IN_LAB, server := replace(SERVER, node="s2"))
    chain = locate(scenario.chains["c"], scenario, [one.station for one in hosts])
    assert (written(chain), chain.target, unusable(chain, scenario)) == (("s1", "s2"), GW.node, None)
    network = Network(None, None, hosts, replace(scenario, chains={"c": chain}))
    assert verify(network.compiler, network.tables).violations == []
    assert network.send(PC1, GW.mac, PC1.ipv4, SERVER.ipv4) == (GW, 1)
    assert network.send(GW_IN_LAB, SERVER.mac, PC1.ipv4, SERVER.ipv4) == (server, 0)
    assert network.send(GW, PC1.mac, SERVER.ipv4, PC1.ipv4) == (PC1, 1)


def test_a_host_named_any_is_a_host():
    chain = located("pc1", "any", (PC1, GW, replace(PC2, name="any"))).chains["c"]
    assert (chain.target_prefixes, chain.target_routes) == (("10.0.1.12/32",), ())


@pytest.mark.parametrize(
    ("source", "target", "last"), [("pc1", WWW, "gw"), (WWW, "pc1", "pc1"), ("server", "pc1", "pc1")]
)
def test_a_trace_leads_to_the_router_or_from_it(source, target, last):
    answer = trace(*Network(OFFICE, "any").parts, source=source, target=target)
    assert (answer["chain"], len(answer["functions"])) == ("c", 1)
    assert "through the router gw" in answer["steps"][1]["text"]
    assert answer["steps"][-1]["text"] == f"It is delivered to {last}."


def nat_of(target, hosts=HOSTS, current=None, **more):
    scenario = located("pc1", target, hosts, ("nat",), **more)
    chains, problems = with_nat_addresses(scenario, hosts, current or Allocation.empty(scenario))
    return problems.get("c") or chains["c"].nat_addresses


def test_a_nat_takes_a_free_address_that_the_far_end_can_answer():
    assert nat_of("printer") == nat_of("any") == ("10.0.1.254",)
    assert nat_of("printer", (*HOSTS, host("late", "s2", 58, "10.0.1.254"))) == ("10.0.1.253",)
    assert nat_of("printer", address="10.0.1.200") == ("10.0.1.200",)
    assert "hosts or other chains hold all of 10.0.1.12/32" in nat_of("printer", address=PC2.ipv4)
    assert "printer has no route to 192.0.2.1/32" in nat_of("printer", address="192.0.2.1")


def test_a_nat_before_a_router_with_one_leg_takes_an_address_in_the_senders_subnet():
    stick = replace(GW, addresses=(GW.ipv4, "10.0.2.1"), routes=((LAB, ""), (OFFICE, "")))
    assert nat_of("server", (PC1, stick, SERVER)) == ("10.0.1.254",)


def test_a_nat_takes_an_address_in_the_subnet_of_a_host_that_no_agent_sees():
    hosts = (SERVER, PC1, replace(PRINTER, routes=(), name=None))
    assert nat_of(PRINTER.ipv4, hosts) == ("10.0.1.254",)
    assert nat_of(PRINTER.ipv4, hosts, address="192.0.2.1") == ("192.0.2.1",)


@pytest.mark.parametrize(("target", "addresses"), [("pc2", ()), ("printer", ("10.0.1.254",))])
def test_a_running_nat_keeps_its_default_address_if_that_can_be_answered(target, addresses):
    scenario = located("pc1", target, through=("nat",))
    plan = solve(scenario)
    assert nat_of(target, current=Allocation(scenario, plan, plan)) == addresses


def chain(source, target, through=("firewall",), protocol=None, priority=0):
    ends = {"source_hosts": source, "target_hosts": target}
    return Chain("", "", "", through, match=Match(protocol), priority=priority, **ends)


def problems_of(chains, hosts=HOSTS, narrow=()):
    """Why the controller would refuse some of the usable chains. None if they overlap by address."""
    scenario, stations = located("pc1", "pc2"), [one.station for one in hosts]
    found = (locate(replace(one, name=f"c{n}"), scenario, stations) for n, one in enumerate(chains))
    usable = {one.name: one for one in found if not (missing(one) or unusable(one, scenario))}
    if not usable or overlaps(scenario := replace(scenario, chains=usable)):
        return None
    translated, problems = with_nat_addresses(scenario, hosts, Allocation.empty(scenario))
    plan = solve(scenario := replace(scenario, chains=usable | translated))
    wiring = replace(Wiring.imagined(scenario, plan), hosts=hosts, mtus=dict.fromkeys(narrow, 1400))
    built = build_chains(scenario, plan, wiring, Style(), dict.fromkeys(usable, Job(0, frozenset())))
    return problems | {name: rules.problem for name, rules in built if rules.problem}


def test_a_nat_serves_hosts_that_no_agent_sees():
    hosts = tuple(replace(one, routes=(), name=None) for one in HOSTS)
    assert problems_of([chain(PC1.ipv4, PC2.ipv4, ("nat",))], hosts) == {}


@pytest.mark.parametrize(
    "to_router", [chain("pc1", "gw", protocol="udp"), chain("pc1", "gw"), chain("pc1", "gw", priority=2)]
)
def test_a_chain_to_a_router_runs_beside_one_that_goes_through_it(to_router):
    assert problems_of([to_router, chain("pc1", "server", protocol="tcp", priority=1)]) == {}


def test_a_chain_to_a_router_takes_no_other_chains_traffic_unasked():
    problems = problems_of([chain("pc1", "gw"), chain(OFFICE, "server")])
    assert problems.keys() == {"c0", "c1"}
    assert all("chain c0 takes traffic of chain c1" in problem for problem in problems.values())


ENDS = st.sampled_from(("pc1", "pc2", "server", "printer", "gw", "s3", OFFICE, LAB, "any"))
CHAINS = st.builds(
    lambda ends, *more: chain(*ends, *more),
    st.lists(ENDS, min_size=2, max_size=2, unique=True),
    st.sampled_from([("firewall",), ("nat",), ("firewall", "nat")]),
    st.sampled_from([None, "icmp", "tcp", "udp"]),
)


@given(st.lists(CHAINS, min_size=1, max_size=3), st.sets(st.sampled_from(["s1,s2", "s2,s3", "s3,s4"])))
@settings(max_examples=60)
def test_any_chains_among_routers_and_narrow_links_are_proved(chains, narrow):
    problems = problems_of([replace(one, priority=n) for n, one in enumerate(chains)], narrow=narrow)
    assume(problems is not None)
    assert problems == {}
