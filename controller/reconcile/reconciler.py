"""Tier 3: one pass from what is known and wanted to what the switches hold."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace

from controller.events import Events
from controller.framework import hub
from controller.health import Health
from controller.intent import Intent, edited
from controller.observe.survey import Survey
from controller.openflow.switch import SwitchError
from controller.reconcile import decisions
from controller.reconcile.build import Built, build_chains, build_plain, chain_jobs, inputs_of, is_outdated
from controller.reconcile.decisions import Conditions
from controller.reconcile.install import Installer, politely
from controller.reconcile.instances import Instances, orders_for
from controller.reconcile.steering import Steering
from controller.rules import pipeline
from controller.rules.chain import Style, outer_nat
from controller.rules.compiler import Compiler
from controller.rules.wiring import Wiring
from controller.runtime.store import Store
from controller.runtime.worker import Worker
from placement.model.elements import Element
from placement.model.plan import Plan
from placement.model.routing import Routing
from placement.model.scenario import Scenario
from placement.solve import solve
from topologies.errors import InputError

Change = Callable[[Intent, Conditions], Intent]
_PORT_WAIT = 3.0  # seconds for a new instance's ports to come alive before it counts as dead


class Reconciler:
    def __init__(
        self,
        survey: Survey,
        health: Health,
        steering: Steering,
        instances: Instances,
        worker: Worker,
        store: Store,
        events: Events,
    ) -> None:
        self._survey, self._health, self._steering, self._instances = survey, health, steering, instances
        self._worker, self._store, self._events = worker, store, events
        self.generation = 0
        self.unfinished = False  # the last pass could not store or install everything
        self.solver_seconds = 0.0
        self.given: Plan | None = None  # deployed instead of solving, where it fits
        self._solved: tuple[Scenario, Plan] | None = None
        self._stored: Intent | None = None
        self._restored_for: object = None
        self._plain_links: object = None
        self._decided_in = Conditions()

    def forget(self) -> None:
        """After a pass that broke off: what it decided was not deployed."""
        self._restored_for = None

    def conditions(self) -> Conditions:
        health = self._health
        reachable = {node for node, switch in self._survey.switches.items() if switch.mirrored}
        return Conditions(
            health.down, health.unreachable(reachable), health.shaky(), frozenset(self._instances.running)
        )

    def solve(self, scenario: Scenario) -> Plan:
        """Remembers its last answer, so that the scenario can be solved while the switches connect."""
        if self._solved is None or self._solved[0] != scenario:
            self._solved = (scenario, self._worker.call(solve, scenario))
            self.solver_seconds += self._solved[1].seconds
        return self._solved[1]

    def afresh(self, intent: Intent) -> Intent:
        """Plan every chain on the network as found."""
        wanted = edited(intent.declared, intent.edits)
        network, links = self._survey.network(wanted.network)
        intent = replace(
            intent, scenario=replace(wanted, network=network), wiring=replace(intent.wiring, links=links)
        )
        decisions.validate(intent.scenario)
        given, self.given = self.given, None
        if given:
            try:
                return self._worker.call(decisions.adopt, intent, given, self._instances.running)
            except InputError as error:
                self._events.add("error", f"BACKSTOP_PLAN: {error}; planning anew")
        return self._worker.call(
            decisions.adopt, intent, self.solve(intent.scenario), self._instances.running
        )

    def decide(self, intent: Intent, change: Change | None, may_replan: bool) -> Intent:
        """The intent for the network as it is now. Nothing is touched."""
        network, links = self._survey.network(intent.declared.network)
        if may_replan and (
            network != intent.scenario.network or intent.plan.chains.keys() != intent.scenario.chains.keys()
        ):
            intent = self.afresh(intent)
        if network == intent.scenario.network:
            intent = replace(
                intent, wiring=replace(intent.wiring, links=links), switches=dict(self._survey.seen)
            )
        if self._steering.intent is None:
            self._health.watch(intent.scenario.network, self._wired(intent), intent.plan.instances)
        if change:
            intent = change(intent, self.conditions())
        now = self._decided_in = self.conditions()
        occasion = (now.down, now.shaky, now.unreachable, intent.drained, dict(intent.active), intent.plan)
        if occasion != self._restored_for:
            started = time.perf_counter()
            restored = self._worker.call(decisions.restore, intent, now)
            plan = (
                intent.plan
                if restored.plan == replace(intent.plan, seconds=restored.plan.seconds)
                else restored.plan
            )
            home = restored.home if intent.provisional else intent.home
            intent = replace(
                intent, home=home, plan=plan, active=restored.active, provisional=restored.provisional
            )
            self.solver_seconds += time.perf_counter() - started
            self._restored_for = (*occasion[:-2], dict(intent.active), intent.plan)
        return intent

    def _wired(self, intent: Intent) -> Wiring:
        running = self._instances.running
        ports = {
            name: running[name].ports
            for name, each in intent.plan.instances.items()
            if name in running and (running[name].function, running[name].node) == (each.function, each.node)
        }
        return Wiring(intent.wiring.links, ports, self._survey.hosts.served(Survey.ends_of(intent.scenario)))

    def realise(self, intent: Intent, style: Style, *, requested: bool, notified: float | None) -> None:
        """Deploy an intent. A requested one is refused whole, by InputError, if any of it cannot be had."""
        steering, before, self.unfinished = self._steering, self._steering.intent, False
        routing = steering.routing if before and steering.routing and before.plan is intent.plan else None
        routing = routing or Routing(intent.scenario, intent.plan)
        routes = routing.moves(self._health.down | intent.drained, intent.active)
        active = {
            name: intent.active.get(name, 0) if route is None else route for name, route in routes.items()
        }
        intent = replace(intent, active={name: route for name, route in active.items() if route})
        intent = self._start_instances(intent, requested)
        if gone := self.conditions().unreachable - self._decided_in.unreachable:
            raise SwitchError(f"{min(gone)} disconnected")
        installer = Installer(self._survey.switches, steering)  # those that the rules are compiled for
        chains = self._build(Compiler(routing, intent.wiring, style), intent, requested)
        installer.put((node, rule) for node in installer.switches for rule in pipeline.FIXED)
        installer.put(pipeline.link_rules(intent.scenario.network, intent.wiring))
        for built in chains.values():
            installer.prepare(built.bundle)
        installer.confirm()
        self._save(intent, requested)

        carried, stranded = self._carrying(), set(steering.stranded)
        self._health.watch(intent.scenario.network, intent.wiring, intent.plan.instances)
        steering.adopt(intent, routing, chains, self._health.down)
        self._announce(before, intent)
        try:
            sent = time.time()
            installer.enter()
            self._note_moves(carried, stranded, notified, sent)
            self._finish(intent, installer)
        except (SwitchError, InputError):
            self.unfinished = True  # too late to refuse: the next pass sees it through

    def _finish(self, intent: Intent, installer: Installer) -> None:
        self._instances.watch({link for built in self._steering.chains.values() for link in built.watched})
        installer.stand_by()
        self._forward_plainly(intent, installer)
        self._health.blank -= {node for node, switch in installer.switches.items() if switch.mirrored}
        self._health.review()
        installer.tidy()
        self._instances.deploy(orders_for(intent, self._steering.active), keep_seats=False)
        self._instances.stop_others(intent)

    def _start_instances(self, intent: Intent, requested: bool) -> Intent:
        instances, known = self._instances, set(self._instances.running)
        ports = instances.deploy(orders_for(intent, intent.active), keep_seats=True)
        old = self._steering.intent.plan.instances if self._steering.intent else {}
        if requested and (failed := [name for name in instances.failed if name not in old]):
            raise InputError(f"cannot start {failed[0]}: {instances.failed[failed[0]]}")
        self._events.notice(
            "instances", [f"cannot start instances: {why}" for why in sorted(set(instances.failed.values()))]
        )
        self._survey.instance_ports = {
            (each.node, port) for each in instances.running.values() for port in each.ports
        }
        new = [(instances.running[name].node, port) for name in ports.keys() - known for port in ports[name]]
        deadline = time.monotonic() + _PORT_WAIT
        while time.monotonic() < deadline and not all(
            self._health.is_live(each) or each[0] not in self._health.ports for each in new
        ):
            hub.sleep(0.005)
        return replace(intent, wiring=self._wired(intent), lab=instances.lab)

    def _build(self, compiler: Compiler, intent: Intent, requested: bool) -> dict[str, Built]:
        chains = {name: self._steering.chains.get(name) for name in intent.plan.chains}
        due = chain_jobs(compiler, intent, self._steering.chains, self.conditions())
        jobs = {name: job for name, job in politely(due) if job}
        if jobs:
            built = self._worker.stream(
                build_chains, intent.scenario, intent.plan, intent.wiring, compiler.style, jobs
            )
            for name, fresh in politely(built):
                chains[name] = replace(fresh, inputs=inputs_of(compiler, name))
        for name in jobs:
            if (each := chains[name]) and each.problem:
                if requested:
                    raise InputError(f"the rules failed verification: {each.problem}")
                self._events.add("error", f"rules not installed, as they failed verification: {each.problem}")
        return {name: each for name, each in chains.items() if each}

    def _save(self, intent: Intent, requested: bool) -> None:
        """A request is refused unless it is stored. A recovery goes ahead regardless."""
        if intent != self._stored:
            try:
                self._worker.call(self._store.save, intent)
            except InputError as error:
                self._stored, self.unfinished = None, True  # a write that timed out may still have landed
                if requested:
                    raise
                self._events.notice("store", [str(error)])
            else:
                self._stored = intent
                self._events.notice("store", [])

    def _announce(self, before: Intent | None, intent: Intent) -> None:
        if before and before.plan is intent.plan and before.scenario == intent.scenario:
            return
        self.generation += 1
        plan, scenario = intent.plan, intent.scenario
        self._survey.expect(edited(intent.declared, intent.edits))
        nats = filter(None, (outer_nat(scenario, plan, name) for name in plan.chains))
        self._survey.nat_macs = {
            address: nat.label(True) for nat in nats for address in (nat.nat_ipv4, nat.nat_ipv6)
        }
        refused = [
            f"chain {name} is refused: {chain.reason}"
            for name, chain in plan.chains.items()
            if not chain.admitted
        ]
        self._events.notice("refused", refused)
        admitted = len(plan.chains) - len(refused)
        text = f"plan: {admitted} of {len(plan.chains)} chains on {len(plan.instances)} instances"
        self._events.add("plan", text, seconds=plan.seconds)

    def _carrying(self) -> dict[str, object]:
        chains = self._steering.intent.plan.chains if self._steering.intent else {}
        return {
            name: chain.routes[self._steering.active.get(name, 0)]
            for name, chain in chains.items()
            if chain.admitted
        }

    def _note_moves(
        self, carried: dict[str, object], stranded: set[str], notified: float | None, sent: float
    ) -> None:
        steering = self._steering
        assert steering.intent
        moved = {name: route for name, route in self._carrying().items() if carried.get(name, route) != route}
        if home := [
            name for name, route in moved.items() if route == steering.intent.home.chains[name].routes[0]
        ]:
            self._events.add("revert", f"{', '.join(home)} back on the primary", chains=home)
        if notified and (rescued := [name for name in moved if name in stranded and name not in home]):
            steering.record(rescued, self._health.down, "controller", notified, sent, time.time())

    def _forward_plainly(self, intent: Intent, installer: Installer) -> None:
        now, steering = self.conditions(), self._steering
        settled = not self._health.unreachable(installer.switches)
        down = frozenset(each for each in now.down | intent.drained if Element(each).forwards)
        rewired, self._plain_links = intent.wiring.links != self._plain_links, intent.wiring.links
        plain = {
            host: steering.plain[host]
            for host in intent.wiring.hosts
            if host in steering.plain and not rewired
        }
        # While a switch cannot be told of new hops, the old ones are the better bet.
        due = [
            host
            for host in intent.wiring.hosts
            if host not in plain or (settled and is_outdated(plain[host], down, now.shaky))
        ]
        if due:
            plain.update(
                politely(self._worker.stream(build_plain, intent.scenario, intent.wiring, due, down))
            )
        steering.plain = {}  # if this pass breaks off, the next compiles them all
        for bundle in plain.values():
            installer.prepare(bundle)
        installer.confirm()
        steering.plain = plain
        for bundle in politely(plain.values()):
            installer.put(politely(bundle.entries))
        installer.confirm()
