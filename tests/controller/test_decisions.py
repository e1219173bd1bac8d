from dataclasses import replace

import pytest

from controller.events import Events
from controller.intent import Intent
from controller.reconcile.decisions import Conditions, adopt, amend, drain, restore
from controller.runtime.startup import starting_point
from controller.runtime.store import StateFile
from controller.vnf_manager import Running
from placement.analysis.checker import check
from placement.model.scenario import Chain, Match
from placement.solve import solve
from tests.support import diamond
from topologies.errors import InputError

DNS = Chain("dns", "west", "east", ("tm",), match=Match("udp", dst_port=53))


@pytest.fixture(scope="module")
def intent():
    scenario = diamond()
    plan = solve(scenario)
    return Intent(scenario, scenario, plan, plan)


def primary(intent, chain="web"):
    return intent.plan.chains[chain].routes[intent.active.get(chain, 0)]


def test_a_chain_is_protected_anew_and_goes_home_only_after_the_hold_down(intent):
    dead = frozenset([f"instance:{primary(intent).instances[0]}"])
    away = restore(intent, Conditions(down=dead))
    assert primary(away) == intent.plan.chains["web"].routes[1]
    assert away.plan.chains["web"].unprotected == ("switch:east", "switch:west")
    assert check(away.scenario, away.plan) == []
    assert primary(restore(away, Conditions(shaky=dead))) == primary(away)
    assert restore(away, Conditions()).plan == intent.home


def test_a_chain_across_an_unreachable_switch_is_left_alone(intent):
    node = primary(intent).path[1]
    standby = intent.plan.chains["web"].stages[0][1]
    now = Conditions(down=frozenset([f"instance:{standby}"]), unreachable=frozenset([f"switch:{node}"]))
    assert restore(intent, now).plan == intent.plan


def test_a_drain_moves_chains_off_or_is_refused(intent):
    node = primary(intent).path[1]
    assert node not in primary(drain(intent, f"switch:{node}", Conditions())).path
    with pytest.raises(InputError, match="no other way for web"):
        drain(intent, "switch:west", Conditions())


def test_a_chain_added_during_a_failure_stays_when_the_others_go_home(intent):
    now = Conditions(down=frozenset([f"server:{primary(intent).path[1]}"]))
    away = restore(intent, now)
    added = amend(away, intent.declared, {"dns": DNS}, now)
    assert primary(added) == primary(away)
    healed = restore(added, Conditions())
    assert (primary(healed), primary(healed, "dns")) == (primary(intent), primary(added, "dns"))
    assert healed.plan.chains["dns"].unprotected == ("switch:east", "switch:west")
    assert check(healed.scenario, healed.plan) == []


@pytest.mark.parametrize(
    ("chain", "cause"),
    [
        (replace(DNS, match=Match()), "web and dns both claim"),
        (replace(DNS, bandwidth=5000), "chain dns: .*Mbit/s"),
        (replace(DNS, through=("ids",)), "no function 'ids'"),
    ],
)
def test_a_change_that_cannot_be_had_says_why(intent, chain, cause):
    with pytest.raises(InputError, match=cause):
        amend(intent, intent.declared, {"dns": chain}, Conditions())


def test_a_new_plan_takes_over_running_instances_and_never_a_name_in_use_elsewhere(intent):
    first = intent.plan.instances["fw-1"]
    running = {"old": Running("fw", first.node, (1, 2)), "tm-1": Running("tm", "elsewhere", (3, 4))}
    plan = adopt(intent, intent.plan, running).plan
    assert plan.instances["old"] == first
    assert len(plan.instances) == 4
    assert "tm-1" not in plan.instances
    assert check(intent.scenario, plan) == []


def test_stored_state_opens_whole(intent, tmp_path):
    changed = amend(
        drain(intent, "server:north", Conditions()), intent.declared, {"dns": DNS, "web": None}, Conditions()
    )
    store = StateFile(tmp_path / "new" / "state.json")
    assert store.load() is None
    store.save(changed)
    assert store.load() == changed


@pytest.mark.parametrize(
    ("text", "cause"), [("", "not JSON"), ('{"version": 9}', "found 9"), ('{"version": 1}', "declared")]
)
def test_damaged_state_is_named_and_left_in_place(tmp_path, text, cause):
    (path := tmp_path / "state.json").write_text(text)
    with pytest.raises(InputError, match=f"state.json: .*{cause}"):
        StateFile(path).load()
    assert path.read_text() == text


def test_chains_added_at_run_time_outlive_an_edit_of_the_scenario(intent):
    stored = amend(intent, intent.declared, {"dns": DNS}, Conditions())
    assert starting_point(diamond(), None, stored, "in-switch", Events()) == (stored, True)
    start, resumed = starting_point(diamond(bandwidth=20), None, stored, "in-switch", Events())
    assert (start.edits, resumed) == ({"dns": DNS}, False)
