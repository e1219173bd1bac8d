"""What `backstop init` makes of Mininet's hosts, and its generated chains."""

from dataclasses import replace

import pytest

from backstop.commands.init import init
from placement.scenario_file import load_scenario
from placement.solve import solve
from topologies.sources import read_source

TRIANGLE = """
a, b, c = (self.addSwitch(f"s{n}") for n in (1, 2, 3))
for x, y in ((a, b), (b, c), (c, a)):
    self.addLink(x, y, bw=100, delay="1ms", loss=5)
"""
MIDDLEBOXES = """
for name, switch in (("h1", a), ("h2", b), ("h3", c)):
    self.addLink(self.addHost(name), switch)
for name, switch in (("fw1", a), ("fw2", b)):
    self.addHost(name)
    self.addLink(name, switch, port2=10)
    self.addLink(name, switch, port2=11)
"""
SLOW_HOSTS = """
self.addLink(self.addHost("h1"), a, bw=2, delay="40ms")
self.addLink(self.addHost("h2"), c, bw=2, delay="40ms")
"""
ROUTER = """
gateway = self.addHost("r1", ip="10.1.0.254/24")
for n in (1, 2):
    switch = self.addSwitch(f"s{n}")
    self.addLink(gateway, switch, params1={"ip": f"10.{n}.0.254/24"})
    self.addLink(self.addHost(f"h{n}", ip=f"10.{n}.0.1/24", defaultRoute=f"via 10.{n}.0.254"), switch)
"""


@pytest.fixture
def started(tmp_path):
    """From a topology's name, or the body of a Mininet `build`, to the scenario and its text."""

    def start(source, **options):
        if "\n" in source:
            head = "from mininet.topo import Topo\nclass Mine(Topo):\n  def build(self):"
            (tmp_path / "t.py").write_text(head + source.replace("\n", "\n    "))
            source = str(tmp_path / "t.py")
        output = tmp_path / "s.yaml"
        output.unlink(missing_ok=True)
        init(source, output, run_scripts=True, **options)
        return load_scenario(output), output.read_text()

    return start


def addresses(scenario, chain):
    return {scenario.network.nodes[end].hosts[0] for end in (chain.source, chain.target)}


@pytest.mark.parametrize("chains", [None, 4])
def test_middleboxes_become_appliances_between_real_hosts(started, chains):
    scenario, _ = started(TRIANGLE + MIDDLEBOXES, chains=chains)
    cabled = {box.name: (box.function, box.node, box.ports) for box in scenario.appliances.values()}
    assert cabled == {"fw1": ("fw", "s1", (10, 11)), "fw2": ("fw", "s2", (10, 11))}
    assert [len(node.hosts) for node in scenario.network.nodes.values()] == [1, 1, 1]
    assert all(len(addresses(scenario, chain)) == 2 for chain in scenario.chains.values())
    assert [len(chain.stages[0]) for chain in solve(scenario).chains.values()] == [2] * (chains or 1)


def test_a_middlebox_that_routes_is_a_routed_appliance_unless_it_is_a_nat(started):
    routing = 'self.addLink(self.addHost("nat1", cls=Forwarder), a)\n'
    forwarder = (
        "from mininet.node import Node\nclass Forwarder(Node):\n  def config(self, **options):\n"
        '    super().config(**options)\n    self.cmd("sysctl net.ipv4.ip_forward=1")\n'
    )
    scenario, text = started(TRIANGLE + SLOW_HOSTS + forwarder + routing)
    assert "not used: nat1" in text and not scenario.appliances
    assert solve(scenario).chains["web"].admitted
    scenario, _ = started(TRIANGLE + SLOW_HOSTS + forwarder + routing.replace("nat1", "fw1"))
    first, second = scenario.appliances["fw1"].ports
    assert (scenario.functions["fw"].attach, first) == ("routed", second)
    assert solve(scenario).chains["web"].stages == (("fw-1",),)


def test_hosts_links_keep_their_delay_and_bandwidth(started):
    scenario, _ = started(TRIANGLE + SLOW_HOSTS)
    web = scenario.chains["web"]
    assert {web.source, web.target} == {"h1", "h2"} and not {"h1", "h2"} & set(scenario.network.servers)
    assert scenario.network.links["s1,s2"].loss == 0.05

    def placed(**changes):
        return solve(replace(scenario, chains={"web": replace(web, **changes)})).chains["web"]

    assert placed().delay_ms == 81
    assert placed(bandwidth=2).admitted and not placed(bandwidth=2.1).admitted


def test_of_very_many_hosts_only_those_at_the_ends_get_switches(started):
    scenario, text = started(
        TRIANGLE + 'for n in range(90):\n    self.addLink(self.addHost(f"h{n}"), (a, b)[n % 2], bw=2)'
    )
    assert len(scenario.network.nodes) < 10 and "other hosts' links are not used" in text
    assert {scenario.chains["web"].source, scenario.chains["web"].target} == {"h0", "h1"}


def test_a_router_is_named_and_crossed(started):
    scenario, text = started(ROUTER)
    assert addresses(scenario, scenario.chains["web"]) == {"10.1.0.1", "10.2.0.1"}
    assert "r1" in solve(scenario).chains["web"].routes[0].path
    assert any("r1" in line and "router" in line for line in text.splitlines())


@pytest.mark.parametrize(
    "hosts",
    [
        'for n in (1, 2):\n    edge = self.addSwitch(f"s{n + 3}")\n    self.addLink(edge, (a, b)[n - 1])\n'
        '    self.addLink(self.addHost(f"h{n}"), edge)\n',
        'for n in (1, 2):\n    self.addLink(self.addHost(f"h{n}"), a, bw=2)\n',
    ],
    ids=["off the ring", "on one switch"],
)
def test_the_chain_joins_real_hosts_wherever_they_are(started, hosts):
    scenario, _ = started(TRIANGLE + hosts)
    assert addresses(scenario, scenario.chains["web"]) == {"10.0.0.1", "10.0.0.2"}
    assert solve(scenario).chains["web"].admitted


@pytest.mark.parametrize(("source", "count"), [("nsfnet", 40), ("grid/1x1", 2), ("waxman/100", 5)])
def test_generated_chains_can_all_be_placed_and_told_apart(started, source, count):
    scenario, text = started(source, chains=count)
    assert [chain.admitted for chain in solve(scenario).chains.values()] == [True] * count
    assert f"vnf:{next(iter(scenario.chains))},1" in text


def test_generated_chains_follow_the_seed_and_sndlibs_demands(started, tmp_path):
    chains = started("sndlib/pdh", chains=30)[0].chains
    demands = read_source("sndlib/pdh", tmp_path, False).demands
    assert {(chain.source, chain.target) for chain in chains.values()} <= demands.keys()
    assert (
        started("sndlib/pdh", chains=30)[0].chains
        == chains
        != started("sndlib/pdh", chains=30, seed=1)[0].chains
    )
