"""One controller in a simulated network, and all that a test can do to the two."""

import random
from dataclasses import dataclass

from controller.loop.controller import Controller, Setup
from controller.model.desired import Desired
from controller.runtime.operations import Operations
from controller.support.events import Events
from placement.model import addressing
from placement.scenario_file.loader import parse_chain, parse_scenario
from tests.controller.simulation.channel import Channel
from tests.controller.simulation.clock import Clock, Threads
from tests.controller.simulation.fabric import Cable, Fabric, Host, Switch
from tests.controller.simulation.oracle import Oracle
from tests.controller.simulation.services import Agent, Store, Worker
from tests.controller.simulation.tables import Tables
from topologies.errors import InputError

# Links with their delays. Three ways lead from west to east, so a chain can be protected again.
THREE_WAYS = {"west,a": 1, "a,east": 1, "west,b": 2, "b,east": 2, "west,c": 3, "c,east": 3}
RING = {"west,a": 1, "a,east": 1, "west,b": 2, "b,east": 2}
FUNCTIONS = {
    "fw": {"kind": "firewall"},
    "tm": {"kind": "monitor"},
    "nat": {"kind": "nat"},
    "tap": {"kind": "monitor", "tap": True},
    "router": {"kind": "command", "attach": "routed", "command": ["true"]},
}
_SOUND_LINK = {"carrier": True, "silent": False, "black_hole": False, "loss": 0.0}
_SOUND_SWITCH = {"powered": True, "frozen": False, "reaches_controller": True, "server_up": True}


def chain(source="west", target="east", through=("fw", "tm"), port=80, **more):
    """A chain as the scenario file has it. Each has a TCP port of its own, so that none overlap."""
    match = {"protocol": "tcp", "dst_port": port}
    return {"from": source, "to": target, "through": list(through), "match": match, **more}


@dataclass
class Call:
    """A request to the controller. If the controller dies first, it is never answered."""

    answered: bool = False
    result: object = None
    error: str | None = None


class World:
    """Switch number N, in the order of `links`, has the host hN at 10.0.0.N. West and east have no server."""

    def __init__(
        self, links=THREE_WAYS, chains=None, *, seed=0, discovered=False, bfd=True, recovery="in-switch"
    ):
        self.draw, self.clock = random.Random(seed), Clock()
        self.fabric = Fabric(self.clock, self.draw)
        self.fabric.has_bfd = bfd
        self.agent, self.worker, self.store = Agent(self.fabric), Worker(self.draw), Store()
        self.recovery, self.hold_down = recovery, 1.0
        self.controller = self.operations = None
        self.events = Events(lambda: self.clock.now)
        self._channels = []
        nodes = list(dict.fromkeys(node for name in links for node in name.split(",")))
        topology = {
            "nodes": {node: {"cpu": 0 if node in ("west", "east") else 16} for node in nodes},
            "links": [{"between": name.split(","), "delay": delay} for name, delay in links.items()],
        }
        self.file = {"functions": dict(FUNCTIONS), "chains": {"web": chain()} if chains is None else chains}
        self.file |= {} if discovered else {"topology": topology}
        for number, node in enumerate(nodes, 1):
            self.fabric.switches[node] = Switch(node, number)
            self.add_host(number, node)
        for name in links:
            self.add_link(name)
        self.oracle = Oracle(self)
        self.agent.start()
        self._keep_connecting()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill_controller()

    # The controller

    def start_controller(self):
        self.threads = self.agent.threads = self.worker.threads = Threads(self.clock, self.draw)
        self.events.notices.clear()
        setup = Setup(Desired(parse_scenario(self.file), recovery=self.recovery), self.hold_down)
        self.controller = Controller(setup, self.threads, self.events, self.worker, self.store, self.agent)
        self.operations = Operations(self.controller, lambda: parse_scenario(self.file))
        self.controller.start()
        self.oracle.controller_started()

    def kill_controller(self):
        if self.controller:
            self.threads.close()
            while self._channels:
                self._channels.pop().abandon()
            self.controller = self.operations = None

    def restart_controller(self):
        self.kill_controller()
        self.start_controller()

    def _keep_connecting(self):
        for switch in self.fabric.switches.values() if self.controller else ():
            if switch.runs and switch.reaches_controller and not switch.channel and self.draw.random() < 0.7:
                switch.channel = Channel(self.fabric, switch, self.controller)
                self._channels.append(switch.channel)
                self.controller.connected(switch.channel)
        self.clock.after(0.1, self._keep_connecting)

    # Requests

    def begin(self, op, on_answer=lambda call: None, **arguments):
        """Make a request, and go on without waiting for its answer."""
        call, method = Call(), getattr(self.operations, op)

        def run():
            try:
                call.result = method(**arguments)
            except InputError as error:
                call.error = str(error)
            call.answered = True
            on_answer(call)

        self.threads.spawn(run)
        return call

    def finish(self, call):
        self.run_until(lambda: call.answered, "an answer")
        if call.error:
            raise InputError(call.error)
        return call.result

    def call(self, op, **arguments):
        return self.finish(self.begin(op, **arguments))

    def begin_change(self, name, written):
        """Put a chain, or remove it if `written` is None."""
        put = [parse_chain(name, written, parse_scenario(self.file))] if written else []
        answered = self.oracle.changing(name, written)
        return self.begin("change", answered, put=put, remove=[] if written else [name])

    def change(self, name, written):
        return self.finish(self.begin_change(name, written))

    def status(self):
        """Asked in a thread, as a client's request is."""
        call = self.begin("status")
        self.clock.run(0)
        return self.finish(call)

    def state(self, name="web"):
        return self.status()["chains"][name]

    def logged(self, kind):
        return [event for event in self.events.after(0) if event["kind"] == kind]

    # Time

    def run(self, seconds):
        self.clock.run(seconds)

    def run_until(self, condition, what="the condition", seconds=90, step=0.05):
        deadline = self.clock.now + seconds
        while not condition():
            assert self.clock.now < deadline, f"waited {seconds} s for {what}"
            self.clock.run(step)

    def settle(self, seconds=0.3):
        """Give the controller time to notice what has happened, and wait until it has nothing left to do."""
        if not self.controller:
            self.start_controller()
        self.run(seconds)
        self.run_until(lambda: self.controller.settled, "the controller to settle")
        return self

    # The network

    def add_host(self, number, node):
        host = Host(f"h{number}", addressing.mac_text(number), f"10.0.0.{number}")
        self.fabric.hosts[host.name] = host
        self.move_host(host.name, node)

    def move_host(self, name, node):
        """With no node it leaves."""
        host = self.fabric.hosts[name]
        self.fabric.unplug(host)
        if node:
            self.fabric.plug(host, node)
            self.clock.after(0.05, self.fabric.announce, host)

    def change_address(self, name, address, mac, silent_for=0.05):
        host = self.fabric.hosts[name]
        old_mac, host.address, host.mac = host.mac, address, mac
        self.oracle.readdressed(host, old_mac)
        self.clock.after(silent_for, self.fabric.announce, host)

    def add_link(self, name):
        self.fabric.cables[name] = self.fabric.plug(Cable(), *name.split(","))

    def remove_link(self, name):
        self.fabric.unplug(self.fabric.cables.pop(name))

    def set_link(self, name, **condition):
        vars(self.fabric.cables[name]).update(condition)
        self.fabric.changed()

    def set_instance(self, name, alive):
        self.agent.instances[name].alive = alive
        self.fabric.changed()

    def set_switch(self, node, **condition):
        switch = self.fabric.switches[node]
        vars(switch).update(condition)
        if not switch.powered:
            switch.tables = Tables()
        if switch.channel and not (switch.powered and switch.reaches_controller):
            switch.channel.close()
        self.fabric.changed()
        if switch.channel:
            switch.channel.resume()

    def delete_rules(self, node, keys=None):
        """As somebody else would. Without `keys`, all rules and groups go."""
        switch = self.fabric.switches[node]
        for key in sorted(switch.tables.rules, key=repr) if keys is None else keys:
            (switch.channel.remove_rule if switch.channel else switch.tables.delete_rule)(key)
        if keys is None:
            switch.tables.groups.clear()
        self.fabric.on_change()

    def repair(self):
        """End every fault."""
        for name, cable in self.fabric.cables.items():
            if not _SOUND_LINK.items() <= vars(cable).items():
                self.set_link(name, **_SOUND_LINK)
        for name, instance in self.agent.instances.items():
            if not instance.alive:
                self.set_instance(name, True)
        for node, switch in self.fabric.switches.items():
            switch.tables.is_full = False
            if not _SOUND_SWITCH.items() <= vars(switch).items():
                self.set_switch(node, **_SOUND_SWITCH)
        self.agent.cannot_start = self.store.is_full = self.worker.is_stuck = False
        if not self.agent.identity:
            self.agent.start()
        if not self.controller:
            self.start_controller()
