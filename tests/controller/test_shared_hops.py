"""Chains that go to the same instances share their hops and groups."""

from backstop.benchmarks.workloads import scattered
from controller.model.flows import all_groups
from controller.model.rule_set import Style
from controller.model.wiring import Wiring
from controller.rules.compiler import Compiler
from controller.verifier.proof import verify
from placement.model.routing import Routing
from placement.scenario_file import parse_scenario
from placement.solve import solve


def test_chains_share_groups_and_no_label_has_a_second_meaning():
    scenario = parse_scenario(scattered("nsfnet", 20, 20))
    plan = solve(scenario)
    compiler = Compiler(Routing(scenario, plan), Wiring.imagined(scenario, plan), Style())
    rule_sets, hops = list(map(compiler.chain, scenario.chains)), {}
    tables = compiler.tables(rule_sets)
    assert not verify(compiler, tables).violations
    for placed in (placed for rule_set in rule_sets for placed in rule_set.hops):
        assert hops.setdefault(placed[1].match, placed) == placed

    def groups(tables):
        return sum(len(all_groups(list(rules.values()))) for rules in tables.values())

    assert groups(tables) < 0.75 * sum(groups(rule_set.tables(0)) for rule_set in rule_sets)
