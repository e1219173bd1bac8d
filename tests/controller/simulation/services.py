"""What the controller leans on, besides the switches: the agent, the worker and the store."""

import inspect
import pickle
from itertools import count

from controller.loop import deciding
from controller.model.agent import START_AN_AGENT, Inventory, KnownHost, Queues
from controller.model.network_state import Running
from controller.runtime.store import decode, encode
from placement.model.addressing import PathLabel
from tests.controller.simulation.fabric import Instance
from topologies.errors import InputError

_FIRST_PORT = 0x8000


class Agent:
    """Its instances outlive it. Each request takes time before it has its effect, and again after."""

    def __init__(self, fabric):
        self._fabric = fabric
        self.threads = None  # of the controller that calls
        self.instances = {}
        self.identity = None  # None while no agent runs
        self.cannot_start, self.mtu = False, 1500
        self._identities, self._ports = count(1), count(_FIRST_PORT, 2)

    def start(self):
        self.identity = f"agent-{next(self._identities)}"

    def kill(self):
        self.identity = None

    def end(self):
        """An agent that ends in good order takes its instances with it."""
        self.kill()
        while self.instances:
            self._fabric.unplug(self.instances.popitem()[1])

    def _reached(self, seconds=0.002):
        identity = self.identity
        self.threads.sleep(seconds * self._fabric.draw.random())
        return identity is not None and identity == self.identity

    def inventory(self):
        if not self._reached():
            return None
        switches = self._fabric.switches.values()
        found = Inventory(
            self.identity,
            self._fabric.has_bfd,
            [switch.name for switch in switches if not switch.server_up],
            {
                name: Running(instance.function, instance.ports[0].switch.name, _numbers(instance))
                for name, instance in self.instances.items()
            },
            {name: instance.definition for name, instance in self.instances.items()},
            [switch.dpid for switch in switches],
            [
                KnownHost(host.name, port.switch.dpid, port.number, host.mac, (host.address,))
                for host in self._fabric.hosts.values()
                for port in host.ports
            ],
            mtu=self.mtu,
        )
        return found if self._reached() else None

    def deploy(self, requests):
        if self._reached(0.1):
            failed = {request["name"]: why for request in requests if (why := self._deploy(request))}
            self._fabric.on_change()
            names = [request["name"] for request in requests if request["name"] not in failed]
            if self._reached(0.05):
                return {name: _numbers(self.instances[name]) for name in names}, failed
        return {}, {request["name"]: START_AN_AGENT for request in requests}

    def _deploy(self, request):
        name, node = request["name"], request["node"]
        if name not in self.instances:
            switch = self._fabric.switches[node]
            instance = Instance(name, request["function"], definition=request["definition"])
            if self.cannot_start or not (switch.runs and (switch.server_up or instance.merges)):
                return f"nothing can be started at {node}"
            self.instances[name] = instance
            self._fabric.plug(self.instances[name], node, node, first_number=next(self._ports))
        instance = self.instances[name]
        if (instance.function, instance.ports[0].switch.name) != (request["function"], node):
            return f"{name} already runs as another function or elsewhere"
        instance.definition = request["definition"]
        instance.nat_addresses = {
            PathLabel(label["number"]).mac(forward): PathLabel(
                label.get("address_of", label["number"]), tuple(label.get("addresses", ()))
            ).nat_ipv4
            for label in request["path_labels"]
            for forward in (True, False)
        }
        instance.nat_ports = {
            PathLabel(label["number"]).mac(True): label["ports"][0]
            for label in request["path_labels"]
            if "ports" in label
        }
        instance.backends = request["path_labels"][0].get("addresses") if request["path_labels"] else None
        instance.labels = frozenset(instance.nat_addresses)
        return None

    def stop(self, names):
        if not self._reached(0.05):
            raise OSError("no agent")
        for name in names:
            if name in self.instances:
                self._fabric.unplug(self.instances.pop(name))

    def queues(self, ports):
        if not self._reached():
            return None
        at = {switch.dpid: switch.ports for switch in self._fabric.switches.values()}
        plugged = {at[dpid][number].plugged for dpid, number in ports if number in at.get(dpid, ())}
        return Queues(sum(getattr(thing, "dropped", 0) for thing in plugged))

    def tell(self, op, **arguments):
        if not self._reached():
            raise OSError("no agent")


def _numbers(instance):
    return tuple(port.number for port in instance.ports)


class Worker:
    """Takes virtual time, so that events race with it. Answers are copied, as between processes."""

    def __init__(self, draw):
        deciding._indexed_guards.retain(lambda _: False)  # a new worker is a new process
        self._draw = draw
        self.threads = None
        self.is_stuck = False

    def _take_time(self):
        self.threads.sleep(self._draw.choice((0.002, 0.02, 0.15)) * self._draw.random())
        while self.is_stuck:
            self.threads.sleep(0.05)

    def call(self, function, *arguments):
        [result] = self.stream(function, *arguments)
        return result

    def stream(self, function, *arguments):
        if inspect.ismethod(function):  # the store's, which is not pure
            self._take_time()
            results = [function(*arguments)]
        else:
            try:
                result = function(*arguments)
                results = pickle.loads(
                    pickle.dumps(list(result) if inspect.isgenerator(result) else [result])
                )
            finally:
                self._take_time()
        self.threads.sleep(0.001)
        yield from results


class Store:
    """A disk that can be full."""

    def __init__(self):
        self.stored, self.is_full = None, False

    def load(self):
        return self.stored and decode(encode(self.stored), "the simulated state")

    def save(self, stored):
        if self.is_full:
            raise InputError("cannot store the controller's state: No space left on device")
        self.stored = stored
