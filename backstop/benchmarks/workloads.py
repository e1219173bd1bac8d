"""Seeded scenarios for the benchmarks, and labs that run them."""

from __future__ import annotations

import json
import random
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from backstop.harness.deployment import Deployment
from backstop.harness.lab_options import DEMO
from topologies import load_topology

Document = dict[str, Any]
EXAMPLES = DEMO.parent
SLOW_BFD = 200  # ms, where BFD is not what is measured: no false alarms, and a lost carrier is seen as soon


def _document(
    topology: str, ends: list[tuple[str, str]], per_instance: int, serverless: set[str]
) -> Document:
    return {
        "topology": {
            "from": topology,
            "node_defaults": {"cpu": 32, "availability": 0.999},
            "nodes": {name: {"cpu": 0} for name in sorted(serverless)},
        },
        "functions": {
            "firewall": {"kind": "firewall", "max_chains": per_instance},
            "monitor": {"kind": "monitor", "max_chains": per_instance},
        },
        "chains": {
            f"c{number}": {
                "from": source,
                "to": target,
                "through": ["firewall", "monitor"],
                "match": {"protocol": "udp", "dst_port": 10000 + number},
            }
            for number, (source, target) in enumerate(ends)
        },
    }


def scattered(topology: str, chains: int, per_instance: int = 1) -> Document:
    """Chains between random nodes. The first has no server at its ends, so its functions' switch can fail."""
    network, draw = load_topology(topology), random.Random(1)
    nodes = [name for name, links in network.adjacent.items() if len(links) > 1]
    ends = [(a, b) for a, b in (draw.sample(nodes, 2) for _ in range(chains))]
    return _document(topology, ends, per_instance, set(ends[0]))


def bundled(chains: int) -> Document:
    """Chains across NSFNET that all share their ends and instances, and so their links."""
    return _document("nsfnet", [("seattle", "pittsburgh")] * chains, chains, {"seattle", "pittsburgh"})


@contextmanager
def on_disk(document: Document) -> Iterator[Path]:
    with TemporaryDirectory(prefix="backstop-bench-") as folder:
        path = Path(folder) / "scenario.yaml"
        path.write_text(json.dumps(document))
        yield path


@contextmanager
def lab(scenario: Document | Path, **options: Any) -> Iterator[Deployment]:
    """Nothing starts until it is entered. The options are `Deployment`'s."""
    stored = nullcontext(scenario) if isinstance(scenario, Path) else on_disk(scenario)
    with stored as file, Deployment(file, **options) as live:
        yield live
