"""All the machines' agents as one. Each request goes to the machines that hold what it names."""

from __future__ import annotations

import time
import uuid
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any

from pydantic import TypeAdapter, validate_call

from placement.model.addressing import peer_mac
from placement.model.failures import Failure, parse_failures
from placement.model.scenario import Function, Scenario
from topologies.errors import InputError
from topologies.network import Region
from vnf_agent.fabric import Cable, Elsewhere, Fabric, Host, Port
from vnf_agent.instances import Holder, active, chains_of
from vnf_agent.journal import Journal
from vnf_agent.machines.machine import Machine
from vnf_agent.names import Names
from vnf_agent.service import Operations
from vnf_agent.site import Site

__all__ = ["Proxy"]

_POLL = 0.25  # seconds
_FUNCTION, _REGION = TypeAdapter(Function), TypeAdapter(Region)


class Proxy(Site):
    """The proxy's `fabric` mirrors the machines' fabrics. A machine's number is its place in the list."""

    def __init__(self, machines: Sequence[Machine]) -> None:
        self.machines = machines
        self.fabric = Fabric(Journal())
        self.names = Names(self.fabric)
        self._id = uuid.uuid4().hex
        self._fence: dict[str, Any] = {}
        self._network: dict[str, Any] = {}  # as the controller has named it
        self._watched: list[str] = []
        self._placed: dict[str, Machine | None] = {}  # where each instance was last asked for, if anywhere

    def operations(self, *more: Operations) -> Operations:
        own: dict[str, Callable[..., Any]] = {
            "status": self.status,
            "network": self._name_network,
            "watch": self._watch,
            "deploy": self._deploy,
            "stop": self._stop,
            "queues": self._queues,
            "fail": self.fail,
            "repair": self.repair,
            "hit_by": self._hit_by,
            "stats": self._stats,
            "conditions": self._conditions,
            "wait_live": self._wait_live,
        }
        return {name: validate_call(call) for group in (own, *more) for name, call in group.items()}

    def follow_leader(self, generation: int) -> None:
        """The agents refuse us once another controller leads. That one may change all that we have said."""
        self._fence, self._network, self._placed = {"generation": generation}, {}, {}
        for machine in self.machines:
            machine.told = {}

    # Keeping up with the machines

    def follow(self, machine: Machine) -> None:
        while True:
            machine.refresh()
            self._instruct(machine)
            time.sleep(_POLL)

    def _instruct(self, machine: Machine) -> None:
        """Tell an agent what it has not heard yet. It may be new, or have been out of reach."""
        if not (self._network and machine.answers):
            return
        with machine.lock, suppress(ConnectionError, InputError):  # the next round tries again
            for op, arguments in self._messages_for(machine).items():
                if machine.told.get(op) != arguments:
                    machine.call(op, **arguments, **self._fence)
                    machine.told[op] = arguments
            if strays := [name for name in machine.status["instances"] if not self._belongs(name, machine)]:
                machine.call("stop", names=strays, **self._fence)
                machine.refresh()

    def _messages_for(self, machine: Machine) -> dict[str, dict[str, Any]]:
        network, owners = self._network, self.owners()
        nodes = {dpid: node for node, dpid in network["nodes"].items()}
        tunnels = [
            # BFD on one end alone would take a working link down.
            [
                near,
                far,
                nodes[far[0]],
                all(one.answers and one.status["liveness"] for one in (machine, other)),
            ]
            for ends in network["links"].values()
            for near, far in (ends, ends[::-1])
            if owners.get(near[0]) is machine and (other := owners.get(far[0], machine)) is not machine
        ]
        share = (self.machines.index(machine), len(self.machines))
        return {
            "network": network | {"machines": self._machine_names()},
            "join": {"share": share, "tunnels": tunnels},
            "watch": {"links": self._watched},
        }

    def _machine_names(self) -> dict[str, str]:
        owners, nodes = self.owners(), self._network.get("nodes", {})
        return {node: owners[dpid].name for node, dpid in nodes.items() if dpid in owners}

    def _belongs(self, instance: str, machine: Machine) -> bool:
        return self._placed.get(instance, machine) is machine

    def answering(self) -> list[Machine]:
        return [machine for machine in self.machines if machine.answers]

    def owners(self) -> dict[int, Machine]:
        """The machine of each switch, by datapath id. A machine that answers wins over a silent one."""
        ranked = sorted(self.machines, key=lambda machine: machine.answers)
        return {dpid: machine for machine in ranked for dpid in machine.status.get("switches", ())}

    def _instances(self) -> dict[str, dict[str, Any]]:
        owners = self.owners()
        return {
            name: instance | {"machine": machine.name}
            for machine in self.machines
            for name, instance in machine.status.get("instances", {}).items()
            if self._belongs(name, machine) and owners.get(instance["dpid"]) is machine
        }

    def status(self) -> dict[str, Any]:
        """The status asks no machine, so that a machine which hangs cannot delay the controller."""
        owners, answering = self.owners(), self.answering()
        serving = [machine for machine in self.machines if machine in owners.values()]
        broken: dict[str, list[str]] = defaultdict(list)
        for machine in answering:
            for spec, elements in machine.status["broken"].items():
                broken[spec] += (element for element in elements if element not in broken[spec])
        self._draw()
        return {
            "lab": ",".join([self._id, *(one.status["lab"] for one in serving)]) if answering else None,
            "liveness": all(machine.status["liveness"] for machine in serving) if serving else None,
            "servers_down": sorted(_joined(serving, "servers_down")),
            "instances": self._instances(),
            "failed": list(broken),
            "broken": broken,
            "switches": sorted(owners),
            "narrow_ports": _joined(serving, "narrow_ports"),
            "mtu": min((machine.status["mtu"] for machine in serving), default=1500),
            "hosts": self._hosts(),
            "notices": self._notices(),
            "scenario": None,
            "machines": [(dpid, machine.name) for dpid, machine in sorted(owners.items())],
            "tunnels": _joined(serving, "tunnels"),
            "peers": [
                (dpid, peer_mac(number))
                for number, machine in enumerate(self.machines)
                if owners.get(dpid := machine.status.get("peer", 0)) is machine
            ],
        }

    def _hosts(self) -> list[dict[str, Any]]:
        """Each machine's Mininet has an h1. Under one name, they would pass for the legs of one router."""
        names = ({host["name"] for host in machine.status.get("hosts", ())} for machine in self.machines)
        holders = Counter(name for own in names for name in own)
        return [
            host | {"name": f"{host['name']}@{machine.name}"} if holders[host["name"]] > 1 else host
            for machine in self.answering()
            for host in machine.status["hosts"]
        ]

    def _notices(self) -> list[str]:
        answering = self.answering()
        served = Counter(_joined(answering, "switches"))
        return [
            *(f"{one.name}: {notice}" for one in answering for notice in one.status["notices"]),
            # The controller's own machine needs no agent if it has no switches.
            *(one.trouble for one in self.machines if not one.answers and (one.status or one.url)),
            *(
                f"several machines have a switch with datapath id {dpid}"
                for dpid in served
                if served[dpid] > 1
            ),
        ]

    def _draw(self) -> None:
        """Bring `fabric` and `names` up to date. Hosts on a machine that is out of reach are left out."""
        known = self.fabric.bridges
        bridges = {dpid: known.get(dpid) or Elsewhere(f"{dpid:x}", dpid) for dpid in self.owners()}
        hosts = []
        for told in self._hosts():
            hosts.append(host := Host())
            host.name, host.mac, host.addresses = told["name"], told["mac"], tuple(told["addresses"])
            host.routes = tuple(map(tuple, told["routes"]))
            host.port = Port(bridges.get(told["dpid"]) or Elsewhere("", told["dpid"]), "", told["port"])
        self.fabric.cables = [
            Cable((Port(bridges[a], "", port_a), Port(bridges[b], "", port_b)), self.fabric.drops)
            for (a, port_a), (b, port_b) in self._network.get("links", {}).values()
            if a in bridges and b in bridges
        ]
        self.fabric.bridges, self.fabric.hosts = bridges, hosts
        self.names.machines = dict(self._machine_names())

    # For the controller

    def _name_network(self, nodes: dict[str, int], links: dict[str, Any], regions: dict[str, Any]) -> None:
        self.names.learn(
            nodes,
            {name: (tuple(one), tuple(other)) for name, (one, other) in links.items()},
            {name: _REGION.validate_python(region) for name, region in regions.items()},
        )
        self._network = {"nodes": nodes, "links": links, "regions": regions}
        _at_once(partial(self._instruct, machine) for machine in self.answering())

    def _watch(self, links: list[str]) -> None:
        self._watched = links

    def _deploy(self, instances: list[dict[str, Any]]) -> dict[str, Any]:
        owners, shares = self.owners(), defaultdict[Machine, list[Any]](list)
        ports, failed = {}, {}
        for request in instances:
            if machine := owners.get(request["dpid"]):
                self._placed[request["name"]] = machine
                shares[machine].append(request)
            else:
                failed[request["name"]] = f"no agent serves switch {request['node']}"

        def deploy(machine: Machine) -> None:
            self._instruct(machine)  # a NAT must have its share of the ports before it gives one out
            try:
                answer = machine.call("deploy", 600, instances=shares[machine], **self._fence)
            except (ConnectionError, InputError) as error:
                failed.update((request["name"], str(error)) for request in shares[machine])
            else:
                ports.update(answer["ports"])
                failed.update(answer["failed"])
                machine.refresh()

        _at_once(partial(deploy, machine) for machine in shares)
        return {"ports": ports, "failed": failed}

    def _stop(self, names: list[str]) -> None:
        """A machine that is out of reach is told when it is back."""
        self._placed |= dict.fromkeys(names)
        _at_once(partial(self._instruct, machine) for machine in self.answering())

    def _queues(self, ports: list[tuple[int, int]]) -> Any:
        machine, *others = {self.owners().get(dpid) for dpid, _ in ports}
        if others or not machine:
            raise InputError("no agent can see the queues between two machines")
        return machine.call("queues", 2, ports=ports)

    # For the commands

    def ask_all(self, op: str, **arguments: Any) -> list[Any]:
        """The answers of the machines that answer. A machine may have gone since it was last polled."""
        answers = {}

        def ask(machine: Machine) -> None:
            with suppress(ConnectionError):
                answers[machine] = machine.call(op, **arguments)

        _at_once(partial(ask, machine) for machine in self.answering())
        return [answers[machine] for machine in self.machines if machine in answers]

    def functions(self) -> dict[str, Function]:
        running = self._instances().values()
        return {one["function"]: _FUNCTION.validate_python(one["definition"]) for one in running}

    def _stats(self) -> dict[str, Any]:
        return {name: own for stats in self.ask_all("stats") for name, own in stats.items()}

    def _conditions(self) -> dict[str, Any]:
        each = [found for found in self.ask_all("conditions") if found["switches"]]
        if not each:
            raise InputError("no agent serves a switch")
        datapaths = sorted({name for found in each for name in found["datapath"].split(" and ")})
        return dict(each[0]) | {
            "switches": sum(found["switches"] for found in each),
            "datapath": " and ".join(datapaths),
            "machines": len(each),
        }

    def _wait_live(self, seconds: float = 60) -> None:
        self.ask_all("wait_live", seconds=seconds)

    def false_alarms(self) -> list[str]:
        return [name for names in self.ask_all("false_alarms") for name in names]

    def audit(self) -> Callable[[], str | None]:
        self.ask_all("audit")
        return lambda: next(filter(None, self.ask_all("doubt")), None)

    def _hit_by(self, spec: str) -> list[str]:
        asked = (partial(machine.call, "hit_by", spec=part) for machine, part in self._split(spec).items())
        return sorted({element for elements in _at_once(asked) for element in elements})

    def fail(self, spec: str) -> float:
        """Returns the time by this machine's clock, just before the agents were asked."""
        parts, moment = self._split(spec), time.time()
        held = {machine: machine.status["failed"] for machine in parts}
        try:
            _at_once(partial(self._change, machine, "fail", part) for machine, part in parts.items())
        except (ConnectionError, InputError):  # no half of a failure is left in force
            for machine, before in held.items():
                for made in set(machine.status["failed"]).difference(before):
                    self._change(machine, "repair", made)
            raise
        return moment

    def repair(self, spec: str | None = None) -> None:
        held = {machine: machine.status["failed"] for machine in self.answering()}
        named = set(_joined(held, "failed"))
        if spec is not None:
            named = {spec} & named or set(map(str, self._parse(spec, self._holders())))
        _at_once(
            partial(self._change, machine, "repair", "+".join(own))
            for machine, failed in held.items()
            if (own := named.intersection(failed))
        )

    def _change(self, machine: Machine, op: str, spec: str) -> None:
        machine.call(op, spec=spec)
        machine.refresh()

    def _holders(self) -> list[Holder]:
        return [Holder(*holder) for holders in self.ask_all("holders") for holder in holders]

    def _parse(self, spec: str, holders: Iterable[Holder]) -> tuple[Failure, ...]:
        self._draw()
        return parse_failures(spec, Scenario(self.names.network(), {}, chains_of(holders)))

    def _split(self, spec: str) -> dict[Machine, str]:
        """Each machine's part of a failure."""
        holders, parts = self._holders(), defaultdict[Machine, list[str]](list)
        for failure in self._parse(spec, holders):
            for machine in self._struck_by(failure, holders):
                parts[machine].append(str(failure))
        return {machine: "+".join(own) for machine, own in parts.items()}

    def _struck_by(self, failure: Failure, holders: Iterable[Holder]) -> set[Machine]:
        owners, name = self.owners(), failure.name
        if failure.kind in ("controller", "region"):
            return set(self.answering())
        if failure.kind == "machine":
            return {machine for machine in self.machines if machine.name == name}
        if failure.stage or failure.kind == "instance":
            chosen = active(holders, name, failure.stage - 1) if failure.stage else name
            if not (instance := self._instances().get(chosen or "")):
                raise InputError(f"failure {str(failure)!r}: no such instance is running")
            return {owners[instance["dpid"]]}
        if failure.element and failure.element.kind == "link":
            return {owners[port.bridge.datapath_id] for port in self.names.cables()[name].ports}
        return {owners[self.names.bridges()[name].datapath_id]}


def _joined(machines: Iterable[Machine], key: str) -> list[Any]:
    return [item for machine in machines for item in machine.status[key]]


def _at_once(calls: Iterable[Callable[[], Any]]) -> list[Any]:
    """Run the calls in parallel, and return their results. An error is raised once all have ended."""
    with ThreadPoolExecutor(128) as pool:
        return [future.result() for future in list(map(pool.submit, calls))]
