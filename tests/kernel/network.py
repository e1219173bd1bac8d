"""The one lab that the kernel's tests share. Emulation is slow, so it is small and its plan is given."""

import re

from backstop.harness.deployment import Deployment
from placement.model.plan import ChainPlan, Instance, Leg, Plan, Route
from tests.support import wait_for

BFD_MS = 400
DELAY_MS, MEGABITS = 20, 2  # of the link from branch to upper
COPIES = ("tm-1", "tm-2", "tm-3")
NATS, OUTSIDE = ("nats-1", "nats-2"), ("tms-1", "tms-2")  # copies of a NAT, and of a monitor beyond it
# The servers are full, so a failure leaves only the planned instances.
SCENARIO = f"""
topology:
  nodes: {{branch: {{}}, upper: {{cpu: 2}}, lower: {{cpu: 2}}, centre: {{cpu: 7}}}}
  links:
    - {{between: [branch, upper], delay: {DELAY_MS}, bandwidth: {MEGABITS}}}
    - {{between: [upper, centre]}}
    - {{between: [branch, lower]}}
    - {{between: [lower, centre]}}
  regions:
    upper: {{probability: 0.01, links: [[upper, centre]]}}
    lower: {{probability: 0.01, links: [[lower, centre]]}}
functions:
  fw: {{kind: firewall}}
  nat: {{kind: nat}}
  nats: {{kind: nat, copies: 2}}
  tm: {{kind: monitor}}
  tms: {{kind: monitor, copies: 2}}
chains:
  office: {{from: branch, to: centre, through: [fw, nat]}}
  video: {{from: lower, to: centre, through: [tm]}}
  out: {{from: upper, to: centre, through: [nats, tms]}}
"""


def deployment(folder):
    def leg(a, b):
        return Leg((a, b), (f"{a},{b}",))

    instances, routes = {name: Instance("tm", "centre", 1) for name in COPIES}, []
    for node in ("upper", "lower"):
        names = (f"fw-{node}", f"nat-{node}")
        instances |= {name: Instance(name.split("-")[0], node, 1) for name in names}
        routes.append(Route(names, (leg("branch", node), Leg((node,)), leg(node, "centre"))))
    shared = Route(COPIES[:1], (leg("lower", "centre"), Leg(("centre",))))
    instances |= {name: Instance("nats" if name in NATS else "tms", "centre", 1) for name in NATS + OUTSIDE}
    legs = (leg("upper", "centre"), Leg(("centre",)), Leg(("centre",)))
    chains = {
        "out": ChainPlan(tuple(Route(lane, legs) for lane in zip(NATS, OUTSIDE, strict=True)), lanes=(0, 1)),
        "office": ChainPlan(tuple(routes)),
        "video": ChainPlan((shared,), pools={COPIES[0]: COPIES[1:]}),
    }
    (folder / "scenario.yaml").write_text(SCENARIO)
    plan = Plan("auto", "feasible", instances, chains)
    return Deployment(folder / "scenario.yaml", plan=plan, bfd_ms=BFD_MS, bandwidth=True, delay=True)


def round_trips(lab, count=1):
    """The times, in ms, of the pings through `office` that were answered. They are all sent at once."""
    printed = lab.run(
        "branch", "ping", "-n", f"-c{count}", f"-l{count}", "-W0.3", lab.host("centre").ipv4, check=False
    )
    assert "transmitted" in printed
    return [float(ms) for ms in re.findall(r"time=([\d.]+)", printed)]


def wait_on(deployed, node):
    """Wait until `office` delivers through the functions at this node."""
    deployed.wait_until(
        lambda status: status["chains"]["office"]["instances"] == [f"fw-{node}", f"nat-{node}"], f"on {node}"
    )
    wait_for(lambda: round_trips(deployed.lab), f"pings through {node}")
