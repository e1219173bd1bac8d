"""All that each switch should hold once an allocation is in force."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence

from controller.model.flows import Placed, Rule, cookie_of
from controller.model.installed import Installed, Selection
from controller.model.rule_set import Tables, WantedTable
from controller.rules import pipeline
from controller.rules.compiler import add_to, base_tables

Layer = tuple[int, Tables]  # a cookie, and the rules that have it


def inputs_of(installed: Installed) -> object:
    """All that the wanted tables depend on, but for the selection."""
    allocation = installed.allocation
    chains = [(name, built.rule_set) for name, built in installed.chains.items()]
    places = (allocation.scenario.network, installed.wiring, allocation.instances)
    return places, installed.guards, chains, installed.paths, installed.broadcast


def layers(installed: Installed, selection: Selection) -> Iterator[Layer]:
    """Every rule but the guards. The first chain comes last, so that shared rules have its cookie."""
    tables = base_tables(installed.allocation.scenario.network, installed.wiring)
    add_to(tables, pipeline.trap_rules(installed.allocation.instances, installed.wiring))
    yield 0, tables
    for rule_set in (installed.broadcast, *installed.paths.values()):
        yield 0, rule_set.tables(None)
    for name, built in reversed(list(installed.chains.items())):
        yield cookie_of(name), built.rule_set.tables(selection.route(name))


def wanted_tables(installed: Installed, stacked: Sequence[Layer]) -> Iterator[tuple[str, WantedTable]]:
    standby: dict[str, list[Rule]] = defaultdict(list)
    for node, rule in backup_entries(installed):
        standby[node].append(rule)
    for node, guards in installed.guards.items():
        rules = {key: rule for key, (rule, _) in guards.items()}
        cookies = {key: cookie for key, (_, cookie) in guards.items() if cookie}
        for cookie, tables in stacked:
            if table := tables.get(node):
                rules |= table
                if cookie:
                    cookies |= dict.fromkeys(table, cookie)
        yield node, WantedTable(rules, cookies, standby[node])


def backup_entries(installed: Installed) -> Iterator[Placed]:
    """The entries that a failover may send."""
    for built in installed.chains.values():
        yield from {id(entry): entry for move in built.rule_set.moves.values() for entry in move}.values()
