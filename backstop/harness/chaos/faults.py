"""Drawing and injecting a storm's faults."""

from __future__ import annotations

import random
import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

from backstop.harness.deployment import Deployment
from placement.model.elements import Element
from placement.model.scenario import Match
from topologies.errors import InputError

_MOST_AT_ONCE = 3
_MOST_ADDED = 2
_WEIGHTS = {
    "link": 5,
    "silent-link": 3,
    "switch": 3,
    "server": 3,
    "vnf": 3,
    "hang": 2,
    "flap": 2,
    "controller": 1,
}
_GRAY_WEIGHTS = {"loss": 2, "blackhole": 2, "freeze": 1, "rules": 2}  # failures that no switch reports
_LOSS = "10%"


class RandomFaults:
    """The same seed and scenario give the same faults; only their timing against the controller varies."""

    def __init__(self, deployment: Deployment, seed: int, chains: list[str], gray: bool) -> None:
        self._weights = _WEIGHTS | _GRAY_WEIGHTS if gray else _WEIGHTS
        self._deployment, self._lab = deployment, deployment.lab
        self._draw = random.Random(seed)
        self._chains = [deployment.scenario.chains[name] for name in chains]
        self._held: list[str] = []
        self._asked: list[str] = []
        self._serial = 0
        self.added: set[str] = set()  # the chains that the controller has acknowledged
        self.counts: Counter[str] = Counter()
        self.log: list[str] = []

    def _note(self, kind: str, text: str) -> None:
        self.counts[kind] += 1
        self.log.append(text)
        # The next fault comes before, during or after the controller's reaction.
        time.sleep(self._draw.choice((0, 0.02, 0.1, 0.3)))

    def _targets(self, kind: str) -> list[str]:
        network = self._deployment.scenario.network
        stages = [
            f"{chain.name},{stage + 1}" for chain in self._chains for stage in range(len(chain.through))
        ]
        by_kind = {
            **dict.fromkeys(("switch", "freeze", "rules"), network.nodes),
            "loss": [f"{link},{_LOSS}" for link in network.links],
            "server": network.servers,
            "vnf": stages,
            "hang": stages,
            "controller": [""],
        }
        return list(by_kind.get(kind, network.links))

    def inject(self, spare_controller: bool) -> None:
        """Make one fault, perhaps after repairing some earlier ones."""
        while len(self._held) >= _MOST_AT_ONCE or (self._held and self._draw.random() < 0.4):
            spec = self._held.pop(self._draw.randrange(len(self._held)))
            self._lab.repair(spec)
            self._note("repair", f"repair {spec}")
        kinds = [
            kind
            for kind in self._weights
            if self._targets(kind) and not (spare_controller and kind == "controller")
        ]
        [kind] = self._draw.choices(kinds, [self._weights[kind] for kind in kinds])
        target = self._draw.choice(self._targets(kind))
        if kind == "controller":
            self._deployment.controller.kill()
        elif kind == "flap":
            for pause in self._draw.choices((0.01, 0.05, 0.2), k=3):
                for act in (self._lab.fail, self._lab.repair):
                    act(Element.link(target))
                    time.sleep(pause)
            self._held = [spec for spec in self._held if spec != Element.link(target)]
        else:
            self._held.append(f"{kind}:{target}")
            try:
                self._lab.fail(self._held[-1])
            except InputError:  # the chain has no instance left to fail
                kind = "missed"
        self._note(kind, f"{kind} {target}".strip())

    def change_chains(self) -> None:
        """Add a chain, or remove one that was added. The controller may refuse."""
        if len(self._asked) >= _MOST_ADDED:
            name = self._asked.pop(0)
            if name in self.added:
                self._change(f"remove {name}", remove=[name])
        elif self._chains:
            self._serial += 1
            match = Match("udp", dst_port=20000 + self._serial)
            chain = replace(
                self._draw.choice(self._chains), name=f"storm-{self._serial}", match=match, availability=None
            )
            self._asked.append(chain.name)
            self._change(f"add {chain.name}", put=[asdict(chain)])

    def _change(self, text: str, put: Sequence[dict[str, Any]] = (), remove: Sequence[str] = ()) -> None:
        try:
            self._deployment.call("change", put=put, remove=remove)
        except InputError as error:
            self.counts["refused change"] += 1
            self.log.append(f"{text}: refused: {error}")
        else:
            self.added = self.added.union(chain["name"] for chain in put).difference(remove)
            self.counts["change"] += 1
            self.log.append(text)
