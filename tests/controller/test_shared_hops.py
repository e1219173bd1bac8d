"""Chains that go to the same instances share their hops and groups."""

from backstop.benchmarks.workloads import scattered
from controller.rules.chain import Style
from controller.rules.compiler import Compiler
from controller.rules.model import all_groups
from controller.rules.wiring import Wiring
from controller.verifier.proof import verify
from placement.model.routing import Routing
from placement.scenario_file import parse_scenario
from placement.solve import solve


def test_sharing_saves_groups_proves_the_same_and_gives_no_label_a_second_meaning():
    scenario = parse_scenario(scattered("nsfnet", 20, 20))
    plan = solve(scenario)
    verdicts, groups, hops = [], [], {}
    for shared in (False, True):
        compiler = Compiler(
            Routing(scenario, plan), Wiring.imagined(scenario, plan), Style(shared_hops=shared)
        )
        rule_sets = list(map(compiler.chain, scenario.chains))
        tables = compiler.tables(rule_sets)
        verdicts.append(verify(compiler, tables))
        groups.append(sum(len(all_groups(list(rules.values()))) for rules in tables.values()))
        for placed in (placed for rule_set in rule_sets for placed in rule_set.hops):
            assert hops.setdefault(placed[1].match, placed) == placed
    assert verdicts[0] == verdicts[1]
    assert not verdicts[1].violations
    assert groups[1] < 0.75 * groups[0]
