"""Seeded histories. Each is a random sequence of faults and requests, a full repair, and convergence.

A seed gives a network and a series of histories on it. Each begins where the last one ended, so it meets what
that left behind, and few of them spend their time on a first plan.
"""

import random
from contextlib import ExitStack
from unittest.mock import patch

from controller.observe import routers
from controller.observe.evidence import monitor
from controller.rules import guards
from placement.model.addressing import mac_text
from tests.controller.simulation.recompute import recomputing
from tests.controller.simulation.world import FUNCTIONS, RING, THREE_WAYS, World, chain

_NETWORKS = (THREE_WAYS, RING, RING | {"a,b": 1})
_PORTS = {"web": 80, "mail": 25, "ssh": 22}
_HITLESS_THROUGH = (("fw",), ("fw", "tm"), ("tm", "fw"), ("tm",), ("fw", "nat"), ("nat", "tm"))
_THROUGH = (*_HITLESS_THROUGH, ("tap", "fw"), ("nat", "tap"), ("router",), ("router", "nat"))
# From the middle of a pass, to long after the controller has reacted.
_PAUSES = (0, 0.003, 0.02, 0.06, 0.12, 0.2, 0.4, 1, 1, 4)
_ROAMING = (17, 18)  # the hosts that come, go and move; they are in 10.0.0.16/30
_ADDRESSES = {  # a host's usual address, and another
    "h1": ("10.0.0.1", "10.0.0.71"),
    "h3": ("10.0.0.3", "10.0.0.73"),
    "h17": ("10.0.0.17", "10.0.0.19"),
    "h18": ("10.0.0.18", "10.0.0.78"),
}
_LENGTHS = (*[2] * 8, *[3] * 6, 4, 4, 5, 6, 8, 10)  # the steps of each history in a series
IN_A_SERIES = len(_LENGTHS)


class Series:
    """Each method whose name begins with `do_` is one kind of step. It returns what it did, if anything."""

    def __init__(self, seed):
        draw = self._draw = random.Random(seed)
        self._hitless = 0.6 * (seed % 4 == 3)  # the share of chains
        self._has_copies = seed % 4 == 1
        self._as_if_large = seed % 3 == 2  # guarded and checked as with many chains
        self._discovered = draw.random() < 0.5
        self._links = draw.choice(_NETWORKS)
        settings = {
            "chains": {name: self._chain(name) for name in list(_PORTS)[: draw.randint(1, 2)]},
            "discovered": self._discovered,
            "bfd": draw.random() < 0.85,
            "recovery": draw.choice(("in-switch", "in-switch", "controller", "reactive")),
        }
        self.world = World(self._links, seed=seed, **settings)
        for name in ("fw", "nat", "router") if self._has_copies else ():
            self._set_copies(name)
        self.world.hold_down = draw.choice((0.1, 0.3, 1.0))
        self.world.add_host(_ROAMING[0], "west")
        self.world.oracle.hosts_changed()
        self.steps = [(self.world.clock.now, f"{list(self._links)} {settings}")]
        self._drained, self._recabled, self._deleted = set(), set(), {}

    def run(self):
        world, draw = self.world, self._draw
        with world, ExitStack() as patches:
            for module, limit in ((guards, "FEW"), (monitor, "_MANY")) if self._as_if_large else ():
                patches.enter_context(patch.object(module, limit, 0))
            patches.enter_context(patch.object(routers, "_INTERVAL", 0.15))  # fewer probes to simulate
            self._recompute = patches.enter_context(recomputing())
            world.start_controller()
            if draw.random() < 0.5:
                world.settle()
            for length in draw.sample(_LENGTHS, IN_A_SERIES):
                self._history(length)
            world.oracle.check_converged()

    def _history(self, length):
        world, draw = self.world, self._draw
        # Each history has only some kinds of step, so that those meet one another often.
        kinds = draw.sample([name for name in dir(self) if name.startswith("do_")], draw.randint(2, 7))
        for _ in range(length):
            kind = draw.choice([*kinds, "do_repair"] if length > 4 else kinds)
            self.steps.append((world.clock.now, kind[3:]))  # first, as the step itself may fail
            done = getattr(self, kind)()
            self.steps[-1:] = [(self.steps[-1][0], f"{kind[3:]} {done}")] if done else []
            self._recompute()
            world.run(draw.choice(_PAUSES) if done else 0)
        self._restore()
        self._recompute()
        world.oracle.await_convergence()
        self._deleted.clear()

    def _restore(self):
        world = self.world
        self.steps.append((world.clock.now, "repair everything"))
        world.repair()
        for name in self._links:
            if name not in world.fabric.cables:
                world.add_link(name)
        if not world.fabric.hosts[f"h{_ROAMING[0]}"].ports:
            world.move_host(f"h{_ROAMING[0]}", "west")
        for host in map(world.fabric.hosts.get, ("h1", "h3")):  # a chain may name their addresses
            if host.address != _ADDRESSES[host.name][0]:
                world.change_address(host.name, _ADDRESSES[host.name][0], host.mac)
        world.run_until(lambda: world.controller.ready, "the controller to be ready")
        for element in sorted(self._drained):
            world.settle()
            if element in world.controller.desired.drained:
                world.call("undrain", element=element)
        self._drained.clear()
        world.run_until(lambda: not any(map(world.oracle.is_changing, _PORTS)), "an answer")
        if not world.oracle.chains:
            world.settle()
            self.steps.append((world.clock.now, f"put_chain {self.do_put_chain()}"))

    def _chain(self, name):
        source = self._draw.choice(("h1", "10.0.0.1", "10.0.0.16/30", "h17" if self._discovered else "west"))
        target = self._draw.choice(("h3", "10.0.0.3", "h3" if self._discovered else "east"))
        if not self._discovered and self._draw.random() < 0.5:
            source, target = "west", "east"
        more = {"protection": "hitless"} if self._hitless and self._draw.random() < self._hitless else {}
        return chain(source, target, self._through(more), _PORTS[name], **more)

    def _through(self, written):
        return self._draw.choice(_HITLESS_THROUGH if "protection" in written else _THROUGH)

    def _node(self):
        return self._draw.choice(list(self.world.fabric.switches))

    def _link(self, **condition):
        name = self._draw.choice(list(self.world.fabric.cables))
        self.world.set_link(name, **condition)
        return name

    def _switch(self, **condition):
        self.world.set_switch(node := self._node(), **condition)
        return node

    # Faults in the network

    def do_repair(self):
        self.world.repair()
        return "all"

    def do_cut_link(self):
        return self._link(carrier=False)

    def do_silence_link(self):
        """Only a link that is known: one that is silent from the start looks like a port for hosts."""
        name, stored = self._draw.choice(list(self.world.fabric.cables)), self.world.store.stored
        nodes = name.split(",")
        known = stored and stored.scenario.network.nodes.keys() >= set(nodes) and name not in self._recabled
        if known and stored.scenario.network.between(*nodes):
            self.world.set_link(name, silent=True)
            return name

    def do_black_hole(self):
        return self._link(black_hole=True)

    def do_lose_packets(self):
        return self._link(loss=0.1)

    def do_flap_link(self):
        name = self._link(carrier=False)
        self.world.run(self._draw.choice(_PAUSES[:7]))
        self.world.set_link(name, carrier=True)
        return name

    def do_power_off(self):
        return self._switch(powered=False)

    def do_freeze(self):
        return self._switch(frozen=True)

    def do_fail_server(self):
        return self._switch(server_up=False)

    def do_crash_instance(self):
        if names := list(self.world.agent.instances):
            self.world.set_instance(name := self._draw.choice(names), False)
            return name

    def do_delete_all_rules(self):
        self.world.delete_rules(node := self._node())
        return node

    def do_delete_one_rule(self):
        """Any rule, with all others that use its group. The switch must have got the last one back."""
        switch = self.world.fabric.switches[self._node()]
        rules = switch.tables.rules
        if rules and self._deleted.get(switch.name, set()) <= rules.keys():
            key = self._draw.choice(sorted(rules, key=repr))
            sharing = (
                other for group in rules[key].numbers.values() for other in switch.tables.users_of(group)
            )
            self._deleted[switch.name] = keys = {key, *sharing}
            self.world.delete_rules(switch.name, sorted(keys, key=repr))
            return f"{switch.name} {key}"

    # Faults around the controller

    def do_cut_channel(self):
        return self._switch(reaches_controller=False)

    def do_reconnect(self):
        node = self._switch(reaches_controller=False)
        self.world.set_switch(node, reaches_controller=True)
        return node

    def do_fill_table(self):
        self.world.fabric.switches[node := self._node()].tables.is_full = True
        return node

    def do_fill_disk(self):
        self.world.store.is_full = True
        return "now"

    def do_restart_controller(self):
        self.world.restart_controller()
        return "now"

    def do_kill_controller(self):
        self.world.kill_controller()
        return "now"

    def do_kill_agent(self):
        self.world.agent.kill()
        return "now"

    def do_end_agent(self):
        self.world.agent.end()
        return "now"

    def do_restart_agent(self):
        self.world.agent.start()
        return "now"

    def do_break_agent(self):
        self.world.agent.cannot_start = True
        return "now"

    # Changes to the network

    def do_move_host(self):
        number, node = self._draw.choice(_ROAMING), self._draw.choice((self._node(), self._node(), None))
        if f"h{number}" in self.world.fabric.hosts:
            self.world.move_host(f"h{number}", node)
        else:
            self.world.add_host(number, node)
            self.world.oracle.hosts_changed()
        return f"h{number} to {node}"

    def do_change_address(self):
        """A host takes its other IP address, and perhaps a new MAC address. It may say so late."""
        name = self._draw.choice([name for name in _ADDRESSES if name in self.world.fabric.hosts])
        host = self.world.fabric.hosts[name]
        [address] = set(_ADDRESSES[name]) - {host.address}
        mac = mac_text(self._draw.getrandbits(32) | 2 << 40) if self._draw.random() < 0.3 else host.mac
        self.world.change_address(name, address, mac, silent_for=self._draw.choice(_PAUSES[:8]))
        return f"{name} to {address} and {mac}"

    def do_recable(self):
        name = self._draw.choice([*self._links, "west,east"])
        self._recabled.add(name)
        if name not in self.world.fabric.cables:
            self.world.add_link(name)
            return f"add {name}"
        if len(self.world.fabric.cables) > 1:
            self.world.remove_link(name)
            return f"remove {name}"

    # Requests

    def do_put_chain(self):
        name = self._draw.choice(list(_PORTS))
        if self.world.controller and not self.world.oracle.is_changing(name):
            self.world.begin_change(name, written := self._chain(name))
            return f"{name} {written}"

    def do_change_functions(self):
        name, chains = self._draw.choice(list(_PORTS)), self.world.oracle.chains
        if self.world.controller and name in chains and not self.world.oracle.is_changing(name):
            through = list(self._through(chains[name]))
            self.world.begin_change(name, chains[name] | {"through": through})
            return f"{name} {through}"

    def do_remove_chain(self):
        name = self._draw.choice(list(_PORTS))
        if self.world.controller and not self.world.oracle.is_changing(name):
            self.world.begin_change(name, None)
            return name

    def do_drain(self):
        link = self._draw.choice(list(self._links))
        element = self._draw.choice((f"link:{link}", f"server:{self._node()}", f"switch:{self._node()}"))
        if self.world.controller:
            self.world.begin("drain", element=element)
            self._drained.add(element)
            self._drained.add("link:" + ",".join(sorted(link.split(","))))  # its name if it was discovered
            return element

    def do_reload(self):
        if self.world.controller:
            rules = [{"action": "drop", "protocol": "udp"}] * self._draw.randint(0, 3)
            self.world.file["functions"]["fw"] = self.world.file["functions"]["fw"] | {"rules": rules}
            copies = self._has_copies and self._set_copies(self._draw.choice(list(FUNCTIONS)))
            self.world.begin("reload")
            return f"with {len(rules)} firewall rules, and copies {copies}"

    def _set_copies(self, name):
        functions, copies = self.world.file["functions"], self._draw.randint(1, 3)
        functions[name] = functions[name] | {"copies": copies}
        return name, copies

    def story(self):
        """The steps and the controller's events, in the order of their times."""
        events = [
            (event["time"], f"    {event['kind']}: {event['text']}") for event in self.world.events.after(0)
        ]
        lines = sorted([*self.steps, *events], key=lambda line: line[0])
        return "\n".join(f"{when - self.steps[0][0]:8.3f} {text}" for when, text in lines)
