"""Running the steps that `decide.steps` has ordered. Each step is the method of the same name."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

from controller.dataplane.table import Table
from controller.dataplane.update import Update, differences
from controller.decide import build, plain, tables
from controller.decide.routes import select
from controller.decide.steps import TIDY
from controller.loop.deciding import Deciding
from controller.loop.failover import Failover
from controller.loop.instances import Instances
from controller.loop.observing import Observing
from controller.loop.reporter import Reporter
from controller.loop.scheduler import Scheduler, answer, run_task
from controller.model.decision import Situation
from controller.model.flows import cookie_of
from controller.model.installed import Installed, Selection
from controller.model.network_state import NetworkState
from controller.model.rule_set import RuleSet, WantedTable
from controller.model.steps import Stage, Step
from controller.model.stored import Stored
from controller.openflow.switch import SwitchError
from controller.rules import pipeline
from controller.rules.broadcast import branch_ports
from controller.rules.order import entering_order, from_other_merge_points
from controller.support.cache import Cache
from controller.support.events import Events
from topologies.errors import InputError

_IN_FLIGHT = 0.3  # seconds for packets and the switches' caches to leave the old rules


class Executor:
    """The only writer of `installed`. It runs one stage at a time."""

    def __init__(
        self,
        observing: Observing,
        deciding: Deciding,
        failover: Failover,
        reporter: Reporter,
        instances: Instances,
        switches: Mapping[str, Table],
        save: Callable[[Stored], None],
        scheduler: Scheduler,
        events: Events,
    ) -> None:
        self._observing, self._deciding, self._failover = observing, deciding, failover
        self._reporter, self._instances, self._tables = reporter, instances, switches
        self._save, self._scheduler, self._events = save, scheduler, events
        self.installed: Installed | None = None
        self.stored: Stored | None = None  # None unless it is sure to be what the store has
        # These tables have all the hops and guards that are installed.
        self._up_to_date: set[Table] = set()
        self._wanted_tables = Cache[dict[str, WantedTable]]()

    def run(self, situation: Situation, stage: Stage) -> None:
        """Raises SwitchError if a switch fails it, and InputError if a requested change cannot be had."""
        self._situation, self._stage = situation, stage
        self._run_steps(stage.steps)

    def _run_steps(self, steps: Iterable[Step]) -> None:
        for step in steps:
            getattr(self, f"_{step.name.lower()}")()

    def tidy(self) -> None:
        """Remove what a stage that failed has left behind."""
        if self.installed:
            self._target, self._update = self.installed, self.reachable()
            self._run_steps(TIDY)

    def reachable(self) -> Update:
        """The switches that the installed rules were compiled for, and that can be given rules."""
        known = self.installed.dpids if self.installed else {}
        return Update((table for node, table in self._tables.items() if node in known), self._scheduler)

    def audit(self) -> list[str]:
        """Read every switch's tables afresh, and say how they differ from what is installed."""
        found, reached = [], self.reachable().tables
        for node, wanted in self._wanted(self.installed).items() if self.installed else ():
            if node in reached:
                found += differences(node, run_task(self._scheduler, reached[node].switch.read()), wanted)
        return found

    def _wanted(self, installed: Installed) -> dict[str, WantedTable]:
        yielding, selection = self._scheduler.yielding, self._failover.selection

        def compute() -> dict[str, WantedTable]:
            layers = list(yielding(tables.layers(installed, selection)))
            return dict(yielding(tables.wanted_tables(installed, layers)))

        return self._wanted_tables.get((tables.inputs_of(installed), selection), compute)

    def _faults_now(self) -> NetworkState:
        """The network and hosts that the allocation was made for, with the failures as they are now."""
        decided_on, now = self._situation.observed, self._observing.snapshot()
        return replace(
            decided_on,
            running=now.running,
            routers=now.routers,
            removed=now.removed.union(set(decided_on.edges).difference(now.edges)),  # a link may have it now
            down=now.down,
            lossy=now.lossy,
            dampened={**decided_on.dampened, **now.dampened},  # the next pass reverts, so it recompiles
        )

    # Make

    def _start_instances(self) -> None:
        situation, allocation = self._situation, self._stage.allocation
        self._instances.start(allocation, situation.observed)
        if situation.before and self.installed:
            self._instances.refuse_failures(self.installed.allocation, allocation)
        self._instances.await_ports()
        self._observed = observed = self._faults_now()
        switches = self._observing.observer.switches
        if gone := [node for node in observed.connected if not switches.answering(node)]:
            raise SwitchError(f"switch {min(gone)} disconnected")
        self._update = Update((self._tables[node] for node in sorted(observed.connected)), self._scheduler)
        self._target = self._draft(observed)
        is_current = self._up_to_date.issuperset(self._update.tables.values())
        self._held = self.installed if is_current else None  # what every switch is known to have

    def _draft(self, observed: NetworkState) -> Installed:
        """What is to be installed, on the ports that the instances have got. It lacks the chains' rules."""
        desired, allocation, before = self._situation.desired, self._stage.allocation, self.installed
        wiring, style = build.wiring_for(allocation, observed), build.style_for(desired, observed)
        compiler = self._deciding.compiler(allocation, wiring, style)
        return Installed(
            desired=desired,
            allocation=allocation,
            routing=compiler.routing,
            wiring=wiring,
            style=style,
            dpids=observed.dpids,
            hosts={name: compiler.hosts(name) for name in self._scheduler.yielding(allocation.plan.chains)},
            contenders=compiler.contenders,
            function_macs=build.function_macs(allocation, wiring),
            guards=self._deciding.guards(compiler, allocation),
            start_failures=self._instances.failures,
            paths=before.paths if before else {},
            broadcast=before.broadcast if before else RuleSet(),
        )

    def _compile_chains(self) -> None:
        target, observed = self._target, self._observed
        earlier = self.installed.chains if self.installed else {}
        planned = Selection(target.allocation.routes)
        selection = select(target.routing, planned, observed.down | target.unusable, observed.lossy)
        chains = self._deciding.chains(target, selection, earlier, observed, self._stage.is_urgent)
        for name, built in chains.items():
            if built.problem and built is not earlier.get(name):
                if self._situation.before:
                    raise InputError(f"the rules failed verification: {built.problem}")
                self._events.add(
                    "error", f"rules not installed, as they failed verification: {built.problem}"
                )
        allocation = replace(target.allocation, routes=selection.routes)
        self._target = replace(target, allocation=allocation, chains=chains)

    def _add_hops(self) -> None:
        target, update = self._target, self._update
        update.put((node, rule) for node in update.tables for rule in pipeline.FIXED)
        update.put(pipeline.link_rules(self._observed.network, target.wiring))
        update.put(pipeline.trap_rules(target.allocation.instances, target.wiring))
        for name, built in target.chains.items():
            if not self._held or self._held.chains.get(name) is not built:
                update.put(built.rule_set.hops, cookie_of(name))
                # No packet comes out of an instance under a new path label yet, so those entries go ahead.
                after_instances = (
                    entry for entry in built.rule_set.entries if entry[1].table != pipeline.CLASSIFY
                )
                update.put(filter(update.lacks, after_instances), cookie_of(name))

    def _store(self) -> None:
        """A request is refused unless it is stored. A recovery goes ahead regardless."""
        observer = self._observing.observer
        stored = Stored.of(self._target, observer.instances.inventory.identity, observer.discovery.interfaces)
        if stored == self.stored:
            return
        self.stored = None  # a write that times out may still have landed
        try:
            self._save(stored)
        except InputError as error:
            if self._situation.before:
                raise
            self._events.notice("store", [str(error)])
        else:
            self.stored = stored
            self._events.notice("store", [])

    def _confirm(self) -> None:
        for reply in self._update.barriers():
            answer(self._scheduler, reply)

    # Switch over

    def _commit(self) -> None:
        self._reporter.announce(self._target, self._observed)
        self.installed, self._up_to_date = self._target, set()
        self._observing.observer.expect(self._target)
        self._record_moves = self._failover.adopt(self._target)

    def _close_merge_points(self) -> None:
        rule_sets = (built.rule_set for built in self._target.chains.values())
        if merges := {label: port for rule_set in rule_sets for label, port in rule_set.merges.items()}:
            for node, table in self._scheduler.yielding(self._update.tables.items()):
                self._update.remove(node, from_other_merge_points(node, table.rules, merges))

    def _add_entries(self) -> None:
        for name in self._scheduler.yielding(
            entering_order(self._target.allocation.scenario.chains.values())
        ):
            entries = self._target.chains[name].rule_set.entries_for(self._failover.selection.route(name))
            self._update.put_together(entries, cookie_of(name))
            self._update.flush()

    def _add_guards(self) -> None:
        if not self._held or self._held.guards is not self._target.guards:
            for node in self._update.tables:
                self._update.put_guards(node, self._target.guards[node])

    def _open_host_ports(self) -> None:
        self._up_to_date = set(self._update.tables.values())
        self._update.put(pipeline.host_rules(self._target.wiring))

    def _report_switchover(self) -> None:
        observer, ports = self._observing.observer, {(at.node, at.port) for at in self._target.wiring.hosts}
        observer.open_ports = {
            port for port in ports if port[0] in self._update.tables or port in observer.open_ports
        }
        self._record_moves()

    # The rest

    def _prepare_backups(self) -> None:
        self._observing.observer.check(self._failover.selection, 0.0, gives_way=False)
        self._observed = self._faults_now()
        self._update.prepare(tables.backup_entries(self._target))

    def _watch_links(self) -> None:
        self._instances.watch(self._target)

    def _add_path_hops(self) -> None:
        self._paths = self._deciding.paths(self._target, self._observed, self._update.tables.keys())
        for paths in self._paths.values():
            self._update.put(paths.hops)

    def _add_path_entries(self) -> None:
        self.installed = self._target = replace(self._target, paths=self._paths)
        self._update.put(entry for paths in self._paths.values() for entry in paths.entries)

    def _prune_tree(self) -> None:
        branches = {node: set(branch_ports(table.rules)) for node, table in self._update.tables.items()}
        observed = replace(self._observed, removed=self._faults_now().removed)
        self._tree = plain.change_tree(self._target, observed, branches)
        for node, rule in self._tree.closed:
            self._update.remove(node, [rule.key])
        self._put_tree(self._tree.pruned)

    def _grow_tree(self) -> None:
        self._put_tree(self._tree.grown)

    def _put_tree(self, rules: RuleSet) -> None:
        self.installed = self._target = replace(self._target, broadcast=rules)
        self._update.put(rules.entries)

    def _report_programmed(self) -> None:
        self._observing.observer.programmed(table.switch for table in self._update.tables.values())
        self._observing.pass_on()

    def _remove_old_rules(self) -> None:
        drained_at = self._scheduler.now() + _IN_FLIGHT
        wanted, update, yielding = self._wanted(self._target), self._update, self._scheduler.yielding
        surplus = {node: update.surplus(node, wanted[node]) for node in yielding(update.tables)}
        if any(surplus.values()):
            delays = (placed.worst_delay_ms or 0 for placed in self._target.allocation.plan.chains.values())
            self._scheduler.sleep(
                max(0.0, drained_at - self._scheduler.now()) + max(delays, default=0) / 1000
            )
        for node in yielding(update.tables):
            update.trim(node, wanted[node], surplus[node])

    def _stop_old_instances(self) -> None:
        self._instances.drop_old_labels(self._target, self._failover.selection.routes)
        self._instances.stop_others(self._target.allocation)
