"""A lab with no controller: two switches, two links between them, and rules written by hand."""

from placement.model.addressing import PathLabel
from placement.model.scenario import Chain, Function, Scenario
from topologies.network import Link, Network, Node, Region
from vnf_agent.requests import PathLabelRequest

DIAMOND = "mininet_scenarios/scenarios/diamond.yaml"
SLOW_BFD = 150  # ms: no stall of a busy machine is taken for a failure
FUNCTIONS = {
    "fw": Function("fw", "firewall"),
    "tm": Function("tm"),
    "open": Function("open", fail_open=True),
}


def pair(*chains, **link):
    network = Network.of(
        [Node("a"), Node("b", 8)],
        [Link("a", "b", **link), Link("a", "b", **link)],
        [Region("storm", 0.1, links={"a,b": 1.0, "a,b#2": 0.5})],
    )
    return Scenario(
        network, FUNCTIONS, {chain.name: chain for chain in chains or [Chain("web", "a", "b", ())]}
    )


def start(lab, *functions):
    """Start an instance of each function at b, for the chain `web`, and return their ports."""
    path_labels = [
        PathLabelRequest("web", stage, PathLabel.of("web", functions, stage).number, True)
        for stage in range(len(functions))
    ]
    answer = lab.deploy(
        [
            lab.request(name, name, "b", (path_label,))
            for name, path_label in zip(functions, path_labels, strict=True)
        ]
    )
    assert answer["failed"] == {}
    return answer["ports"]


def steer(lab, *through):
    """Join the hosts by the first live link, and at b by the instances named."""
    for node, switch in lab.switches.items():
        ports = [lab.link_port(node, link) for link in lab.wires]
        switch.ofctl("del-flows")
        switch.ofctl("del-groups")
        switch.ofctl(
            "add-group", "group_id=1,type=ff," + ",".join(f"bucket=watch_port:{p},output:{p}" for p in ports)
        )
        rules = []
        for forward, sources, last in ((True, ports, "output:1"), (False, [1], "group:1")):
            own = lab.host("a" if forward else "b").mac
            for name in (through if forward else through[::-1]) if node == "b" else ():
                instance = lab.instances.running[name]
                entry, leaving = instance.ports if forward else instance.ports[::-1]
                label = PathLabel(instance.path_labels[0].number).mac(forward)
                rules += [f"in_port={port},actions=mod_dl_src:{label},output:{entry}" for port in sources]
                sources = [leaving]
            restore = f"mod_dl_src:{own}," if node == "b" else ""
            rules += [f"in_port={port},actions={restore}{last}" for port in sources]
        switch.ofctl("add-flows", "-", input="\n".join(rules))
        switch.appctl("revalidator/purge")


def pings(lab, target=None, seconds=1):
    target = target or lab.host("b").ipv4
    return " 0 received" not in lab.run("a", "ping", "-c1", f"-W{seconds}", target, check=False)
