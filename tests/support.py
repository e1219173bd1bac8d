"""Helpers that tests of every part share."""

import subprocess
import sys
import time

from placement.model.scenario import Chain, Function, Scenario
from topologies.network import Link, Network, Node


def backstop(*arguments, **options):
    """Run the command as a user would."""
    command = [sys.executable, "-m", "backstop", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False, **options)


def wait_for(condition, what="the condition", seconds=60):
    """Return the condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.02)
    return value


def diamond(**chain):
    """West to east through a firewall and a monitor, with servers at north and south."""
    nodes = [Node("west"), Node("north", 16, 0.99), Node("south", 16, 0.99), Node("east")]
    pairs = [("west", "north"), ("north", "east"), ("west", "south"), ("south", "east")]
    return Scenario(
        Network.of(nodes, [Link(a, b) for a, b in pairs]),
        {"fw": Function("fw", "firewall", cpu=2, availability=0.999), "tm": Function("tm")},
        {"web": Chain("web", "west", "east", **{"through": ("fw", "tm"), "bandwidth": 10, **chain})},
    )
