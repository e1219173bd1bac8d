"""Random histories hold, and the checks notice a controller that has been sabotaged."""

import math
import os
import subprocess
import sys
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import pytest

from controller import status
from controller.dataplane.instances import Deployer
from controller.dataplane.update import Update
from controller.decide import changes
from controller.loop.passes import Passes
from controller.model.network_state import NetworkState
from tests.controller.simulation.histories import IN_A_SERIES
from tests.controller.simulation.recompute import recomputing
from tests.controller.simulation.services import Store
from tests.controller.simulation.world import World, chain


def give_way():
    """Take only idle CPU time. The kernel may divide time between sessions first, so this starts one."""
    os.setsid()
    os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
    with suppress(OSError):
        Path("/proc/self/autogroup").write_text("19")


@pytest.mark.timeout(0 if "BACKSTOP_HISTORIES" in os.environ else 1800)
def test_seeded_histories():
    """BACKSTOP_HISTORIES=50000 makes a long run. They get processes of their own, to fix the hash seed."""
    count = str(math.ceil(int(os.environ.get("BACKSTOP_HISTORIES", "2000")) / IN_A_SERIES))
    command = [sys.executable, "-m", "tests.controller.simulation", "0", count]
    done = subprocess.run(
        command,
        cwd=Path(__file__).parents[3],
        capture_output=True,
        text=True,
        check=False,
        preexec_fn=give_way,
    )
    assert done.returncode == 0, done.stdout + done.stderr


def eventful_history():
    with World().settle() as world:
        world.change("mail", chain(port=25))
        world.restart_controller()
        world.settle().delete_rules("west", classifier_entries(world))
        world.settle().set_link("west,a", carrier=False)
        world.settle().repair()
        world.settle().set_switch("east", powered=False)
        world.run(5)
        world.repair()
        world.settle().change("mail", None)
        world.oracle.check_converged()


def classifier_entries(world):
    built = world.controller.installed.chains.values()
    return [key for rules in built for node, key in rules.classifiers if node == "west"]


def always_protected(installed, name, state, *_):
    return replace(state, state="protected")


def test_the_history_that_is_sabotaged_holds_without_sabotage():
    eventful_history()


@pytest.mark.parametrize(
    ("owner", "name", "sabotage", "complaint"),
    [
        (Update, "put_guards", lambda *_: None, "skips a function"),
        (Update, "remove", lambda *_: None, "broadcast loops|not as intended|each host once"),
        (status, "confirmed", always_protected, "untrue state"),
        (Store, "save", lambda *_: None, "not as acknowledged"),
        (Deployer, "stop", lambda *_: None, "does not converge: instances"),
        (changes, "_revert", lambda allocation, _: allocation, "does not converge: a chain is not back"),
    ],
)
def test_sabotage_is_noticed(monkeypatch, owner, name, sabotage, complaint):
    monkeypatch.setattr(owner, name, sabotage)
    with pytest.raises(AssertionError, match=complaint):
        eventful_history()


def test_a_broadcast_loop_is_noticed(monkeypatch):
    def every_link(network, wiring, *_):
        ends = ((link, wiring.links[name]) for name, link in network.links.items())
        return frozenset(((link.a, ports[0]), (link.b, ports[1])) for link, ports in ends)

    monkeypatch.setattr("controller.decide.plain.spanning_tree", every_link)
    with pytest.raises(AssertionError, match="broadcast loops"):
        eventful_history()


def test_a_busy_loop_is_noticed(monkeypatch):
    with World().settle() as world:
        monkeypatch.setattr(Passes, "is_idle", True)
        monkeypatch.setattr(Passes, "_pass", lambda _: 0.1)
        world.controller.passes.wake()
        with pytest.raises(AssertionError, match="busy"):
            world.oracle.check_converged()


def test_a_cache_with_an_undeclared_input_is_noticed(monkeypatch):
    monkeypatch.setattr(NetworkState, "__eq__", lambda *_: True)
    with (
        World().settle() as world,
        recomputing(),
        pytest.raises(AssertionError, match="cached result is stale"),
    ):
        world.set_link("west,a", carrier=False)
        world.run(0.02)
        world.status()
