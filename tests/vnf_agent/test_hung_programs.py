"""Telling a hung program from a busy one. These tests count the detector's rounds, and no time."""

import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.support import wait_for
from vnf_agent.drops import EVERYTHING, Drops
from vnf_agent.heartbeat.paths import Interfaces, ProgramPath
from vnf_agent.heartbeat.programs import Program
from vnf_agent.journal import Journal
from vnf_agent.netns import NO_IPV6, Namespace, veth

pytestmark = pytest.mark.lab

PATIENCE = 20  # rounds
FORWARDER = """
import signal, socket, sys
def spin(*_):
    print(flush=True)
    while True: pass
def sleep(*_):
    print(flush=True)
    sys.stdin.readline()
signal.signal(signal.SIGUSR1, spin)
signal.signal(signal.SIGUSR2, sleep)
port = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
port.bind(("first", 3))
print(flush=True)
while True: port.sendto(port.recv(99), ("second", 3))
"""


class Rig:
    def __init__(self, outside, inside):
        for namespace in (outside, inside):
            namespace.sysctl(NO_IPV6)
        for outer, inner in (("in", "first"), ("out", "second")):
            inside.ip(veth(inside, inner, outside, outer))
            outside.set_link(outer, up=True)
            inside.set_link(inner, up=True)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
        self.process = inside.spawn(sys.executable, "-I", "-S", "-c", FORWARDER, **pipes)
        self.process.stdout.readline()
        self.outside, self.ends = outside, Interfaces(outside.path)
        self.path = ProgramPath(self.ends, "in", self.ends, "out", PATIENCE, Program(inside.path))
        for _ in range(25):
            self.await_heartbeat()

    def await_heartbeat(self):
        self.path.send()
        self.ends.packets.settimeout(20)
        assert self.ends.packets.recv(50) == self.path.frame
        self.path.hear()

    def await_state(self, state):
        wait_for(lambda: f"State:\t{state}" in Path(f"/proc/{self.process.pid}/status").read_text(), state)

    def hang(self, number, state):
        self.process.send_signal(number)
        if number != signal.SIGSTOP:
            self.process.stdout.readline()
        self.await_state(state)

    def rounds_until_failed(self):
        for rounds in range(1, 2 * PATIENCE):
            self.path.send()
            time.sleep(0.002)
            if self.path.miss():
                return rounds
        return None


@pytest.fixture
def rig():
    with Namespace() as outside, Namespace() as inside:
        made = Rig(outside, inside)
        with made.process.stdin, made.process.stdout, made.ends.packets, made.ends._kernel:
            yield made


@pytest.mark.parametrize(
    ("number", "state", "rounds"),
    [(signal.SIGSTOP, "T", 4), (signal.SIGUSR2, "S", 4), (signal.SIGUSR1, "R", PATIENCE + 3)],
    ids=["stopped", "asleep", "runnable"],
)
def test_only_a_program_that_wants_a_core_is_waited_for(rig, number, state, rounds):
    rig.hang(number, state)
    assert rig.rounds_until_failed() == rounds


def test_heartbeats_that_never_reach_the_program_are_not_waited_for(rig):
    rig.hang(signal.SIGUSR1, "R")
    Drops(Journal()).set(rig.outside, "in", "test", EVERYTHING)
    assert rig.rounds_until_failed() == 4


def test_a_program_that_has_slept_and_gone_on_is_waited_for_when_it_sleeps_again(rig):
    rig.hang(signal.SIGUSR2, "S")
    assert rig.rounds_until_failed() == 4
    rig.process.stdin.write(b"\n")
    rig.await_heartbeat()
    rig.await_state("S")
    rig.hang(signal.SIGUSR2, "S")
    assert rig.rounds_until_failed() == PATIENCE + 3
