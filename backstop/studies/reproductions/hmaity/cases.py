"""The paper's experiments as scenarios: NSFNET, and the services of its Table 4."""

from __future__ import annotations

import random
from dataclasses import dataclass, replace
from typing import Literal

from placement.model.plan import Plan
from placement.model.scenario import Chain, Function, Objective, Placement, Scenario
from placement.solvers.admission import UNPROVED
from topologies import load_topology
from topologies.network import Network

# Functions, Mbit/s for each user, and the most delay in ms.
SERVICES = {
    "web": (("nat", "fw", "tm", "woc", "idps"), 0.1, 500),
    "video": (("nat", "fw", "tm", "voc", "idps"), 4.0, 100),
    "voip": (("nat", "fw", "tm", "fw", "nat"), 0.064, 100),
    "gaming": (("nat", "fw", "voc", "woc", "idps"), 0.05, 60),
}
SCHEMES = ("unprotected", "virtual-link", "virtual-node", "end-to-end")

# Table 5: seconds to come within 5 % of the optimum, in the order of SCHEMES.
PUBLISHED_SECONDS = {
    "mixed": (1034, 4812, 3671, 3342),
    "web": (697, 1247, 971, 1037),
    "video": (654, 38067, 36036, 21348),
    "voip": (835, 39225, 30040, 38630),
    "gaming": (832, 49463, 31869, 36481),
}


@dataclass(frozen=True)
class Case:
    """The defaults are those of Table 5. Cases that share a `draw` have the same ends and compression."""

    traffic: str  # a service, or "mixed"
    scheme: str
    draw: int = 0
    capacity: int = 10  # instances on a node
    requests: int = 2  # that one instance serves; the paper does not give its value
    chains: int = 5
    users: int = 2000  # in each chain
    compressed: bool = True
    objective: Objective = "nodes"
    seconds: float = 60.0
    video_users: int = 100  # in place of `users`: 2,000 are 8 Gbit/s, which no link carries
    stretch: float = 1.0  # multiplies every link's delay; the paper gives none

    def scenario(self) -> Scenario:
        rng, nsfnet = random.Random(self.draw), load_topology("nsfnet")
        network = Network.of(
            [replace(node, cpu=self.capacity) for node in nsfnet.nodes.values()],
            [
                replace(link, bandwidth=2500, delay=link.delay * self.stretch)
                for link in nsfnet.links.values()
            ],
        )
        factors = {name: rng.randint(1, 100) / 100 for name in ("nat", "fw", "tm", "woc", "voc", "idps")}
        functions = {
            name: Function(name, max_chains=self.requests, compression=factor if self.compressed else 1.0)
            for name, factor in factors.items()
        }
        chains = {}
        for number in range(1, self.chains + 1):
            (source, target), drawn = rng.sample(list(network.nodes), 2), rng.choice(list(SERVICES))
            service = drawn if self.traffic == "mixed" else self.traffic
            through, rate, delay = SERVICES[service]
            name = f"{service}-{number}"
            users = self.video_users if service == "video" else self.users
            chains[name] = Chain(name, source, target, through, rate * users, delay)
        options = {"context_switching": 4, "at_ends": "never"}
        return Scenario(
            network, functions, chains, Placement(self.scheme, self.objective, self.seconds, 0, options)
        )


def verdict(plan: Plan) -> Literal["optimal", "feasible", "infeasible", "unknown"]:
    """The plan's status in the paper's terms, where one chain refused makes the whole case infeasible."""
    reasons = [chain.reason for chain in plan.chains.values() if chain.reason]
    if not reasons:
        return plan.status
    return "unknown" if all(reason.startswith(UNPROVED) for reason in reasons) else "infeasible"
