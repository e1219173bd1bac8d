"""What must hold, judged by packets in the simulated switches and by what the user has been told."""

import math
from dataclasses import dataclass
from functools import cache
from ipaddress import ip_address, ip_network
from itertools import permutations, product

from placement.analysis.checker import check
from tests.controller.simulation import packets
from tests.controller.simulation.fabric import Trace

_WRONG_FOR = 3.0  # seconds for which a reported state may be untrue
_LAPSES = 9.0  # seconds until an address is given up: three unanswered questions, and the time of a fourth
_JUDGED = 1.0  # seconds within which a lost probe is judged
_SAMPLE = 0.5  # seconds between two looks at the reported states
_CLIENT_PORT = 40000
_CONNECTIONS = 8  # that are tried through a chain with copies
_DELIVERING = ("protected", "unprotected", "degraded")


@dataclass
class _Watched:
    """A packet that is sent again after every change that could affect it."""

    sender: object
    packet: dict
    allowed: list | None = None  # the sequences of functions that it may cross; None for a broadcast
    trace: Trace | None = None
    was_handed_over: bool = False  # to the controller, as a real frame


class Oracle:
    """Keeps its own record of what the user was promised, and raises AssertionError on a breach."""

    def __init__(self, world):
        self._world, self._fabric = world, world.fabric
        self._declared = {} if "topology" not in world.file else dict(enumerate(world.fabric.switches, 1))
        self.chains = dict(world.file["chains"])  # as acknowledged
        self._pending = {}  # changes that have no answer yet
        # Earlier forms of each chain, or None for no chain, that a switch may still follow.
        self._earlier = {name: [None] for name in self.chains if not self._is_known_ahead(self.chains[name])}
        self._watched = None
        self._wrong_since = {}
        self._new_macs = set()  # that hosts have taken since the controller last converged
        self._readdressed_at = -math.inf
        self._fabric.on_change, self._fabric.on_relay = self._check_packets, self._check_relayed

    def _is_known_ahead(self, written):
        """A switch's name stands for no address until its hosts are found."""
        return self._declared or self._fabric.switches.keys().isdisjoint((written["from"], written["to"]))

    # What the user was promised

    def changing(self, name, written):
        """Returns the function to call with the answer."""
        self._pending[name], self._watched = written, None
        was_in_touch = self._is_in_touch()

        def answered(call):
            del self._pending[name]
            if not call.error:
                if not (was_in_touch and self._is_in_touch()):
                    self._earlier.setdefault(name, []).append(self.chains.get(name))
                self._accept(name, written)
            self.hosts_changed()

        return answered

    def _accept(self, name, written):
        self.chains = {name: chain for name, chain in {**self.chains, name: written}.items() if chain}

    def is_changing(self, name):
        return name in self._pending

    def _is_in_touch(self):
        """A switch that cannot be told of a change goes on as before."""
        switches = self._world.controller.observer.switches
        return all(
            switch.runs and switch.channel and not switch.tables.is_full and switches.answering(node)
            for node, switch in self._fabric.switches.items()
        )

    def controller_started(self):
        """A change that was never answered may or may not have been stored. Any other must have been."""
        held = {
            name: _summary(chain) for name, chain in self._world.controller.desired.scenario.chains.items()
        }
        for name, written in self._pending.items():
            self._earlier.setdefault(name, []).extend((self.chains.get(name), written))
            if held.get(name) == (written and _written_summary(written)):
                self._accept(name, written)
        self._pending, self._watched, self._wrong_since = {}, None, {}
        self._check_chains()
        self._world.threads.spawn(self._watch_states)

    def _check_chains(self):
        held = {
            name: _summary(chain) for name, chain in self._world.controller.desired.scenario.chains.items()
        }
        promised = {name: _written_summary(written) for name, written in self.chains.items()}
        assert held == promised, f"the chains are not as acknowledged: {held}, and not {promised}"

    def hosts_changed(self):
        self._watched = None
        self._check_packets()

    def readdressed(self, host, old_mac):
        self._new_macs |= {host.mac} - {old_mac}
        self._readdressed_at = self._world.clock.now
        self.hosts_changed()

    def _hosts_at(self, end):
        hosts = self._fabric.hosts
        if end in self._fabric.switches:
            return [hosts[f"h{self._fabric.switches[end].dpid}"]]
        if end in hosts:
            return [hosts[end]]
        return [host for host in hosts.values() if _is_in(host.address, end)]

    def _flows(self, written):
        """Each source, target and port that a chain claims."""
        return [
            (source, target, written["match"]["dst_port"])
            for source in (self._hosts_at(written["from"]) if written else ())
            for target in self._hosts_at(written["to"])
        ]

    # At every step

    def _packets_to_watch(self):
        watched = [_Watched(host, packets.wake_on_lan(host)) for host in self._fabric.hosts.values()]
        for name, written in self.chains.items():
            forms = [written, *self._earlier.get(name, ())]
            forms += [self._pending[name]] if name in self._pending else []
            for flow in self._flows(written):
                if all(flow in self._flows(form) for form in forms):
                    source, target, port = flow
                    request = packets.tcp(source, target, _CLIENT_PORT, port)
                    reply = packets.tcp(target, source, port, _CLIENT_PORT)
                    allowed = [_inline(form["through"]) for form in forms]
                    watched.append(_Watched(source, request, allowed))
                    watched.append(_Watched(target, reply, [through[::-1] for through in allowed]))
        return watched

    def _check_packets(self, switch=None, key=None):
        if self._watched is None:
            self._watched = self._packets_to_watch()
        exact = {value for _, value in key[2] if _is_exact(value)} if key else None
        for watched in self._watched:
            seen = watched.trace.looked_up.get((switch, key[0]), ()) if key and watched.trace else None
            if seen is not None and not any(map(exact.issubset, seen)):
                continue
            trace = watched.trace = self._fabric.trace(watched.sender, watched.packet)
            if watched.allowed is None:
                assert not trace.looped, f"a broadcast loops: {trace.path}"
                continue
            assert len(trace.delivered) <= 1, f"a packet is delivered twice: {trace.path}, {watched.packet}"
            crossings = [crossed for _, _, crossed in trace.delivered]
            if watched.packet["eth_dst"] in self._new_macs:
                self._hand_over(watched)
            else:
                crossings += [()] * len(trace.punted)  # the guards must stop what is for a known address
            crossings += [crossed for _, crossed in trace.merged]  # either copy may be the first
            for crossed in crossings:
                functions = [instance.function for instance in crossed]
                assert functions in watched.allowed, (
                    f"a packet skips a function: it crossed {functions} and not {watched.allowed[0]}, "
                    f"by {trace.path}, {watched.packet}"
                )

    def _hand_over(self, watched):
        """No guard knows a new MAC address, so it is the controller that must not pass the frame on."""
        for switch, table, packet in () if watched.was_handed_over else watched.trace.punted:
            if switch.channel:
                watched.was_handed_over = True
                switch.channel.packet_in(table, packet["in_port"], packets.tcp_frame(packet), 1)

    def _check_relayed(self, host, frame):
        for watched in self._watched or ():
            if watched.allowed and watched.packet["eth_dst"] == host.mac and [] not in watched.allowed:
                assert frame != packets.tcp_frame(watched.packet), (
                    f"the controller passes a claimed packet on: {watched.packet}"
                )

    def _arrival(self, sender, receiver, packet):
        """The packet as it arrives and the instances on its way, or None for both."""
        arrived = (
            (found, way)
            for host, found, way in self._fabric.trace(sender, packet).delivered
            if (host, found["eth_dst"], found["ipv4_dst"]) == (receiver, host.mac, host.address)
        )
        return next(arrived, (None, None))

    def round_trips(self, name, connections=1):
        """For each pair of the chain's hosts that are plugged in, the instances there and back."""
        trips = []
        for (source, target, port), number in product(self._flows(self.chains[name]), range(connections)):
            if source.ports and target.ports:
                sent = packets.tcp(source, target, _CLIENT_PORT + number, port)
                request, there = self._arrival(source, target, sent)
                trips.append((there, request and self._arrival(target, source, packets.reply(request))[1]))
        return trips

    def _taps(self, name):
        """The instances that get a copy of one of the chain's packets."""
        source, target, port = next(flow for flow in self._flows(self.chains[name]) if flow[0].ports)
        trace = self._fabric.trace(source, packets.tcp(source, target, _CLIENT_PORT, port))
        return [instance.name for instance in trace.tapped]

    def delivers(self, name="web"):
        trips = self.round_trips(name)
        return bool(trips) and all(None not in trip for trip in trips)

    def _may_seem_dead(self):
        """Without BFD, a switch that has lost its control channel counts as dead."""
        switches = self._fabric.switches.values()
        return not self._fabric.has_bfd and not all(switch.reaches_controller for switch in switches)

    def _watch_states(self):
        world = self._world
        while True:
            world.threads.sleep(_SAMPLE)
            wrong = {}
            for name, reported in world.operations.status()["chains"].items():
                if name not in self.chains or name in self._pending or name in self._earlier:
                    continue
                state = reported["state"]
                if state == "down" and self._may_seem_dead():
                    continue
                works = [None not in trip for trip in self.round_trips(name)]
                if (state in _DELIVERING and not any(works)) or (state == "down" and works and all(works)):
                    claim = (name, state == "down")
                    wrong[claim] = self._wrong_since.get(claim, world.clock.now)
                    allowed = _WRONG_FOR if self._flows(self.chains[name]) else _WRONG_FOR + _LAPSES
                    assert world.clock.now - wrong[claim] <= allowed, f"an untrue state: {name} {reported}"
            self._wrong_since = wrong
            for event in world.logged("error") if world.events.errors else ():
                assert "Traceback" not in event["text"], event["text"]
                assert "failed verification" not in event["text"], event["text"]

    # At the end

    def await_convergence(self):
        """Call it when every fault has been repaired."""
        world = self._world
        world.run_until(lambda: not self._pending, "an answer")
        world.run(0.05)  # the switches' notices of the last repairs are still on their way
        deadline = world.clock.now + 120
        while problem := self._unconverged() or self._audit():
            assert world.clock.now < deadline, f"it does not converge: {problem}"
            world.run(0.25)
        self._earlier, self._new_macs = {}, set()
        self.hosts_changed()
        self._check_chains()

    def _audit(self):
        """Probes that were lost before the repair may be judged meanwhile, and move a chain."""
        faults = self._world.controller.observer.faults
        differences = self._world.call("audit")["differences"]
        if faults.down or faults.lossy:
            return "a fault was found late"
        assert not differences, f"the rules are not as intended: {differences}"

    def check_converged(self, repaired=None):
        """The same, and the controller must then stay idle."""
        world = self._world
        world.run(max(0, self._readdressed_at + _LAPSES - world.clock.now))
        repaired = repaired or world.clock.now
        self.await_convergence()
        blamed = len(world.logged("lossy"))
        # Late news, such as the agent's next answer, may start one more pass. That must change no rule.
        changes = self._changes_sent()
        is_idle = any(self._stays_idle() for _ in range(3))
        # Probes that were lost just before the repair are judged after it.
        if any(event["time"] < repaired + _JUDGED for event in world.logged("lossy")[blamed:]):
            return self.check_converged(repaired)
        assert is_idle, "the controller is busy though nothing changes"
        assert self._changes_sent() == changes, "rules change though nothing else does"

    def _stays_idle(self):
        passes = self._world.settle(0).controller.passes.count
        self._world.run(2.5)
        return self._world.controller.passes.count == passes

    def _changes_sent(self):
        return [switch.channel.changes for switch in self._fabric.switches.values()]

    def _unconverged(self):
        world = self._world
        if not world.controller.settled:
            return "not settled"
        status, allocation = world.status(), world.controller.installed.allocation
        if (
            status["down"]
            or status["lossy"]
            or not all(now["connected"] for now in status["switches"].values())
        ):
            return f"faults are still reported: {status['down']} {status['lossy']} {status['switches']}"
        if problems := check(allocation.scenario, allocation.plan):
            return f"the plan is not valid: {problems}"
        if world.agent.instances.keys() != allocation.instances.keys():
            return f"instances {list(world.agent.instances)} run, and not {list(allocation.instances)}"
        for instance in map(world.agent.instances.get, allocation.plan.instances):
            wanted = world.controller.desired.declared.functions[instance.function]
            if len(instance.definition["rules"]) != len(wanted.rules):
                return f"{instance.name} runs old settings"
        for name in self.chains:
            state = status["chains"][name]
            lanes = [lane["instances"] for lane in state.get("lanes", [state])]
            trips = self.round_trips(name, _CONNECTIONS if len(lanes) > 1 else 1)
            if state["state"] not in ("protected", "unprotected") or not state["on_primary"]:
                return f"a chain is not back: {name} is {state}"
            for there, back in trips:
                if None in (there, back) or there != back[::-1]:
                    return f"a chain does not deliver through the same instances both ways: {name} {state}"
                crossed = [instance.name for instance in there]
                if crossed not in [[one for one in lane if not one.startswith("tap-")] for lane in lanes]:
                    return f"a chain crosses other instances than it reports: {name} {state}"
            taps = {one for lane in lanes for one in lane if one.startswith("tap-")}
            if taps and trips and not taps.intersection(self._taps(name)):
                return f"no tap that a chain reports gets its packets: {name} {state}"
        return self._plain_problem([host for host in self._fabric.hosts.values() if host.ports])

    def _plain_problem(self, hosts):
        for sender, receiver in permutations(hosts, 2):
            if self._arrival(sender, receiver, packets.tcp(sender, receiver, _CLIENT_PORT, 9))[1] != ():
                return f"plain traffic is lost: from {sender.name} to {receiver.name}"
        for sender in hosts:
            heard = [
                host.name for host, *_ in self._fabric.trace(sender, packets.wake_on_lan(sender)).delivered
            ]
            if sorted(heard) != sorted(host.name for host in hosts if host is not sender):
                return f"a broadcast does not reach each host once: from {sender.name} to {heard}"
        return None


def _inline(through):
    return [function for function in through if function != "tap"]


@cache
def _is_in(address, prefix):
    return ip_address(address) in ip_network(prefix)


def _is_exact(value):
    return isinstance(value, int) or (isinstance(value, str) and "/" not in value)


def _summary(chain):
    return chain.source_hosts or chain.source, chain.target_hosts or chain.target, list(chain.through)


def _written_summary(written):
    return written["from"], written["to"], written["through"]
