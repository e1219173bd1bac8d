"""Carrying out an allocation: instances, rules, stored state, and only then the traffic."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import chain

from controller.dataplane.instances import Deployer, requests_for
from controller.dataplane.update import Installer
from controller.decide.build import Job, build_chains, chain_jobs, inputs_of
from controller.decide.jobs import Worker
from controller.decide.plain import PlainForwarding, avoidable
from controller.decide.routes import choose_routes
from controller.loop.failover import Failover
from controller.model.allocation import Allocation
from controller.model.desired import Desired
from controller.model.flows import Placed, Rule, cookie_of
from controller.model.installed import Built, Installed, unusable
from controller.model.network_state import NetworkState
from controller.model.rule_set import Guards, Style, Tables
from controller.model.wiring import Wiring
from controller.observe.agent import Request
from controller.observe.observer import Observer
from controller.openflow.switch import SwitchError
from controller.rules import pipeline
from controller.rules.compiler import Compiler, add_to, base_tables
from controller.runtime.store import Store, Stored
from controller.support.events import Events
from controller.support.scheduler import Scheduler
from placement.model.elements import Element
from placement.model.routing import Routing
from topologies.errors import InputError

_NO_FAILURE: Job = (0, frozenset())


def style_for(recovery: str, observed: NetworkState) -> Style:
    """The switches fail over by themselves only where they have the groups for it, and BFD."""
    detours = recovery == "in-switch" and observed.has_groups and observed.has_bfd
    return Style(detours, observed.has_groups)


class Applier:
    """The only writer of `Installed`. A pass runs `prepare`, `enter` and `finish` in turn."""

    def __init__(
        self,
        observer: Observer,
        failover: Failover,
        worker: Worker,
        store: Store,
        scheduler: Scheduler,
        events: Events,
    ) -> None:
        self._observer, self._failover, self._worker = observer, failover, worker
        self._store, self._scheduler, self._events = store, scheduler, events
        self.installed: Installed | None = None
        self._deployer = Deployer(observer.instances)
        self._plain = PlainForwarding(worker, scheduler)
        self._guards: dict[str, Guards] = {}
        self._before_failure: dict[str, Built] = {}  # so that a repair needs no compiling and no proof
        self._stored: Stored | None = None
        self._entered_by: Installer | None = None  # the one that gave the switches what is installed

    @property
    def has_work_left(self) -> bool:
        """An instance could not be started, or the state could not be stored.

        Nothing is tried again while the agent, or the instance's server, is away. Its return wakes the loop.
        """
        if not self.installed:
            return False
        planned, down = self.installed.allocation.instances, self._observer.down
        nodes = (planned[name].node for name in self._deployer.failures.keys() & planned.keys())
        can_retry = any(down.isdisjoint((Element.server(node), Element.switch(node))) for node in nodes)
        return (can_retry and self._observer.instances.answers) or self._stored is None

    def read_unknown_tables(self) -> None:
        """After a refusal nobody knows which change the switch lacks."""
        for switch in list(self._observer.switches.values()):
            if switch.responsive and not switch.cached:
                switch.refresh_cache()

    def prepare(
        self,
        desired: Desired,
        allocation: Allocation,
        decided_on: NetworkState,
        requested: bool,
        urgent: bool = False,
    ) -> tuple[Installed, Installer]:
        """This moves no traffic. It raises InputError if a requested change cannot be had.

        An `urgent` step leaves old detours as they are, and is not stored: the rest of the pass does both.
        """
        before = self.installed
        same_plan = before and before.allocation.plan is allocation.plan
        same_scenario = before and before.allocation.scenario is allocation.scenario
        routing = (
            before.routing
            if before and same_plan and same_scenario
            else Routing(allocation.scenario, allocation.plan)
        )
        chosen = choose_routes(
            routing, decided_on.down | desired.drained, decided_on.lossy, allocation.routes
        )
        routes = {
            name: allocation.routes.get(name, 0) if route is None else route for name, route in chosen.items()
        }
        allocation = replace(allocation, routes={name: route for name, route in routes.items() if route})
        self._deployer.name_network(decided_on)
        # Until it knows what else to watch, the agent gives active instances its fastest BFD. Switches that
        # are taking all their rules cannot keep up with that, so a first start activates them afterwards.
        requests = requests_for(allocation, allocation.routes, decided_on.dpids)
        is_cold = not (before or decided_on.running)
        self._start_instances(allocation, _standing_by(requests) if is_cold else requests, requested)
        # The network and its hosts are as the allocation knows them. What is up may have changed since.
        now = self._observer.state()
        observed = replace(
            decided_on,
            running=now.running,
            routers=now.routers,
            down=now.down,
            lossy=now.lossy,
            dampened={**decided_on.dampened, **now.dampened},  # the next pass reverts, so it recompiles
        )
        if gone := decided_on.connected - now.connected:
            raise SwitchError(f"switch {min(gone)} disconnected")
        switches = self._observer.switches
        installer = Installer((switches[node] for node in sorted(decided_on.connected)), self._scheduler)
        compiler = Compiler(routing, _wiring(allocation, observed), style_for(desired.recovery, observed))
        if before and (routing, compiler.wiring, compiler.style) == (
            before.routing,
            before.wiring,
            before.compiler.style,
        ):
            compiler = before.compiler
        if not before:
            self._guard_ahead(installer, compiler, allocation)
        chains = self._build(
            compiler, unusable(desired, allocation, compiler.wiring), allocation, observed, requested, urgent
        )
        installed = Installed(desired, allocation, compiler, chains, observed.dpids, self._deployer.failures)
        installer.put((node, rule) for node in installer.switches for rule in pipeline.FIXED)
        installer.put(pipeline.link_rules(observed.network, installed.wiring))
        installer.put(pipeline.trap_rules(allocation.instances, installed.wiring))
        held = before.chains if before and self._entered_by and installer.continues(self._entered_by) else {}
        for name, built in chains.items():
            if held.get(name) is not built:
                installer.prepare(built.rule_set, cookie_of(name))
        installer.confirm()
        if is_cold:
            self._watch(chains)
            self._deployer.deploy(requests, keep_old_labels=False)
        if not urgent:
            self._save(installed, requested)
        return installed, installer

    def _guard_ahead(self, installer: Installer, compiler: Compiler, allocation: Allocation) -> None:
        """Empty switches can take their guards while the chains are being proved."""
        if all(len(switch.rules) <= len(pipeline.FIXED) for switch in installer.switches.values()):
            installer.put_guards(compiler.guards(allocation.waiting.values()))

    def _start_instances(
        self, allocation: Allocation, requests: Mapping[str, Request], requested: bool
    ) -> None:
        """Every instance gets its new function and path labels before any packet comes for them."""
        deployer, before = self._deployer, self.installed
        deployer.deploy(requests, keep_old_labels=True)
        for name, reason in deployer.failures.items() if requested and before else ():
            function = allocation.instances[name].function
            if before and name not in before.allocation.instances:
                raise InputError(f"cannot start {name}: {reason}")
            if before and allocation.scenario.functions.get(
                function
            ) != before.allocation.scenario.functions.get(function):
                raise InputError(f"cannot change {name}: {reason}")
        idle = {
            reason
            for name, reason in deployer.failures.items()
            if name not in self._observer.instances.inventory.instances
        }
        self._events.notice("instances", [f"cannot start instances: {reason}" for reason in sorted(idle)])
        self._observer.await_new_instances()

    def _build(
        self,
        compiler: Compiler,
        shunned: frozenset[str],
        allocation: Allocation,
        observed: NetworkState,
        requested: bool,
        urgent: bool,
    ) -> dict[str, Built]:
        earlier = self.installed.chains if self.installed else {}
        due = chain_jobs(compiler, allocation.routes, shunned, earlier, observed, avoidable(observed), urgent)
        jobs = {name: job for name, job in self._scheduler.yielding(due) if job}
        fresh = {
            name: known
            for name, job in jobs.items()
            if job == _NO_FAILURE and (known := self._before_failure.get(name))
            if known.inputs == inputs_of(compiler, name)
        }
        if jobs := {name: job for name, job in jobs.items() if name not in fresh}:
            arguments = (allocation.scenario, allocation.plan, compiler.wiring, compiler.style, jobs)
            for name, built in self._scheduler.yielding(self._worker.stream(build_chains, *arguments)):
                fresh[name] = replace(built, inputs=inputs_of(compiler, name))
        for problem in filter(None, (built.problem for built in fresh.values())):
            if requested:
                raise InputError(f"the rules failed verification: {problem}")
            self._events.add("error", f"rules not installed, as they failed verification: {problem}")
        for name in self._before_failure.keys() - allocation.plan.chains.keys():
            del self._before_failure[name]
        for name, job in jobs.items():
            is_nominal = allocation.plan.chains[name].routes == allocation.nominal.chains[name].routes
            if job == _NO_FAILURE and is_nominal and not fresh[name].problem:
                self._before_failure[name] = fresh[name]
        return {name: fresh.get(name) or earlier[name] for name in allocation.plan.chains}

    def _save(self, installed: Installed, requested: bool) -> None:
        """A request is refused unless it is stored. A recovery goes ahead regardless."""
        observer = self._observer
        stored = Stored.of(installed, observer.instances.inventory.identity, observer.discovery.interfaces)
        if stored != self._stored:
            self._stored = None  # a write that times out may still have landed
            try:
                self._worker.call(self._store.save, stored)
            except InputError as error:
                if requested:
                    raise
                self._events.notice("store", [str(error)])
            else:
                self._stored = stored
                self._events.notice("store", [])

    def enter(self, installed: Installed, installer: Installer) -> None:
        """Turn traffic onto the new rules. Hosts are let in only once all that filters them is in force."""
        self.installed, self._entered_by = installed, installer
        confirm_moves = self._failover.adopt(installed)
        merges = (merge for built in installed.chains.values() for merge in built.rule_set.merges.items())
        installer.close_other_merges(dict(merges))
        self._guards = installed.compiler.guards(installed.allocation.waiting.values())
        for name, built in self._scheduler.yielding(installed.chains.items()):
            entries = built.rule_set.entries_for(self._failover.routes.get(name, 0))
            installer.put_together(entries, cookie_of(name))
            installer.flush()
        installer.put_guards(self._guards)
        installer.confirm()
        installer.put(pipeline.host_rules(installed.wiring))
        installer.confirm()
        confirm_moves()

    def finish(self, installed: Installed, installer: Installer, decided_on: NetworkState) -> None:
        """Plain forwarding, the backups' messages, and the removal of what is no longer used."""
        observer, allocation = self._observer, installed.allocation
        observer.check()
        now = observer.state()
        observed = replace(decided_on, down=now.down, lossy=now.lossy, dampened=now.dampened)
        installer.stand_by(_backup_entries(installed.chains))
        self._plain.install(installer, observed, installed.wiring, installed.desired.drained)
        self._watch(installed.chains)
        if returned := [switch for switch in installer.switches.values() if switch.blank or switch.refusal]:
            for switch in returned:
                if switch.cached:
                    switch.programmed()
            observer.review()
        installer.hand_over((cookie_of(name), self._rules_of(installed, name)) for name in installed.chains)
        self.tidy(installer)
        self._deployer.deploy(
            requests_for(allocation, self._failover.routes, installed.dpids), keep_old_labels=False
        )
        self._deployer.stop_others(allocation)

    def _watch(self, chains: Mapping[str, Built]) -> None:
        self._deployer.watch({link for built in chains.values() for link in built.watched})

    def tidy(self, installer: Installer) -> None:
        if self.installed:
            delays = (placed.worst_delay_ms or 0 for placed in self.installed.allocation.plan.chains.values())
            installer.tidy(*self._intended(self.installed), max(delays, default=0))

    def installer(self) -> Installer:
        """For the switches that the installed rules were compiled for."""
        known = self.installed.dpids if self.installed else {}
        return Installer(
            (switch for switch in self._observer.switches.values() if switch.node in known), self._scheduler
        )

    def audit(self) -> list[str]:
        return self.installer().audit(*self._intended(self.installed)) if self.installed else []

    def _intended(self, installed: Installed) -> tuple[Tables, Mapping[str, list[Rule]]]:
        """Each switch's rules, and the entries that a failover may send it."""
        yielding, wiring = self._scheduler.yielding, installed.wiring
        tables = base_tables(installed.allocation.scenario.network, wiring, self._guards)
        add_to(tables, pipeline.trap_rules(installed.allocation.instances, wiring))
        chains = (self._rules_of(installed, name) for name in installed.chains)
        for more in yielding(chain(self._plain.tables(), chains)):
            for node in more.keys() & tables.keys():
                tables[node] |= more[node]
        standing_by = defaultdict(list)
        for node, rule in yielding(_backup_entries(installed.chains)):
            standing_by[node].append(rule)
        return tables, standing_by

    def _rules_of(self, installed: Installed, name: str) -> Tables:
        return installed.chains[name].rule_set.tables(self._failover.routes.get(name, 0))


def _standing_by(requests: Mapping[str, Request]) -> dict[str, Request]:
    return {
        name: {**request, "path_labels": [{**label, "active": False} for label in request["path_labels"]]}
        for name, request in requests.items()
    }


def _wiring(allocation: Allocation, observed: NetworkState) -> Wiring:
    running = observed.running
    ports = {
        name: running[name].ports
        for name, instance in allocation.instances.items()
        if name in running and running[name][:2] == (instance.function, instance.node)
    }
    routers = {name: macs for name, macs in observed.routers.items() if name in ports}
    return Wiring(
        observed.links,
        ports,
        observed.hosts,
        observed.edges,
        allocation.nat_origins,
        routers,
        observed.strays,
    )


def _backup_entries(chains: Mapping[str, Built]) -> Iterator[Placed]:
    for built in chains.values():
        yield from {id(entry): entry for move in built.rule_set.moves.values() for entry in move}.values()
