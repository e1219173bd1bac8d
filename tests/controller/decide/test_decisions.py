"""`allocate`, its steps and the stored state, with no network and no clock."""

from dataclasses import replace

import pytest

from controller.decide.allocate import allocate
from controller.decide.changes import Conditions, adopt, amend, restore
from controller.decide.start import can_resume, first_desired
from controller.decide.timing import again_after
from controller.model.allocation import Allocation
from controller.model.decision import Situation
from controller.model.desired import Desired
from controller.model.network_state import NetworkState, Running
from controller.model.stored import Stored
from controller.runtime.store import StateFile
from placement.analysis.checker import check
from placement.model.scenario import Chain, Match
from placement.solve import solve
from tests.support import diamond
from topologies.errors import InputError

DNS = Chain("dns", "west", "east", ("tm",), match=Match("udp", dst_port=53))
DESIRED = Desired(diamond())
NETWORK = diamond().network
FOUND = NetworkState(NETWORK, connected=frozenset(NETWORK.nodes), has_agent=True, complete=True)
ENDS = ("switch:east", "switch:west")


@pytest.fixture(scope="module")
def nominal():
    plan = solve(DESIRED.scenario)
    return Allocation(DESIRED.scenario, plan, plan)


def active(allocation, chain="web"):
    return allocation.plan.chains[chain].routes[allocation.routes.get(chain, 0)]


def requested(allocation, desired):
    return allocate(Situation(desired, FOUND, allocation, before=DESIRED)).allocation


def stored(allocation, desired):
    plans = (allocation.scenario, allocation.nominal, allocation.plan)
    return Stored(desired.declared, *plans, edits=desired.edits, drained=desired.drained)


def test_a_whole_network_needs_no_change_and_no_second_look(nominal):
    situation = Situation(DESIRED, FOUND, nominal)
    assert (allocate(situation).allocation, again_after(situation, nominal, True)) == (nominal, None)


def test_until_it_is_ready_it_looks_again_when_discovery_has_rested(nominal):
    searching = replace(FOUND, complete=False, changed_at=4.0, taken_at=5.0)
    waits = [again_after(Situation(DESIRED, searching, nominal), nominal, ready) for ready in (False, True)]
    assert waits == [9.0, None]


def test_a_chain_is_protected_anew_and_reverts_only_after_the_hold_down(nominal):
    dead = f"instance:{active(nominal).instances[0]}"
    away = restore(nominal, Conditions(down=frozenset([dead])))
    assert active(away) == nominal.plan.chains["web"].routes[1]
    assert away.plan.chains["web"].unprotected == ENDS
    assert check(away.scenario, away.plan) == []
    waiting = Situation(DESIRED, replace(FOUND, dampened={dead: 7.0}, taken_at=5.0), away)
    assert (active(allocate(waiting).allocation), again_after(waiting, away, True)) == (active(away), 2.0)
    assert restore(away, Conditions()).plan == nominal.plan


def test_a_chain_across_an_unreachable_switch_is_left_alone(nominal):
    node, standby = active(nominal).path[1], nominal.plan.chains["web"].stages[0][1]
    now = Conditions(down=frozenset([f"instance:{standby}"]), unreachable=frozenset([f"switch:{node}"]))
    assert restore(nominal, now).plan == nominal.plan


def test_a_drain_moves_chains_off_or_is_refused(nominal):
    node = active(nominal).path[1]
    assert (
        node not in active(requested(nominal, replace(DESIRED, drained=frozenset([f"switch:{node}"])))).path
    )
    with pytest.raises(InputError, match="no other way for web"):
        requested(nominal, replace(DESIRED, drained=frozenset(["switch:west"])))


def test_a_chain_added_during_a_failure_stays_when_the_others_revert(nominal):
    now = Conditions(down=frozenset([f"server:{active(nominal).path[1]}"]))
    away = restore(nominal, now)
    added = amend(away, DESIRED.edited({"dns": DNS}).scenario, now)
    assert active(added) == active(away)
    healed = restore(added, Conditions())
    assert (active(healed), active(healed, "dns")) == (active(nominal), active(added, "dns"))
    assert healed.plan.chains["dns"].unprotected == ENDS
    assert check(healed.scenario, healed.plan) == []


@pytest.mark.parametrize(
    ("chain", "cause"),
    [
        (replace(DNS, match=Match()), "web and dns both claim"),
        (replace(DNS, bandwidth=5000), "chain dns: .*Mbit/s"),
        (replace(DNS, through=("ids",)), "no function 'ids'"),
        (replace(DNS, name="web", bandwidth=5000, through=("fw", "tm")), "chain web: .*Mbit/s"),
    ],
)
def test_a_change_that_cannot_be_had_says_why(nominal, chain, cause):
    with pytest.raises(InputError, match=cause):
        requested(nominal, DESIRED.edited({chain.name: chain}))


def test_a_new_plan_takes_over_running_instances_and_never_a_name_in_use_elsewhere(nominal):
    first = nominal.plan.instances["fw-1"]
    running = {"old": Running("fw", first.node, (1, 2)), "tm-1": Running("tm", "elsewhere", (3, 4))}
    plan = adopt(nominal, nominal.plan, Conditions(running=running)).plan
    assert (plan.instances["old"], len(plan.instances)) == (first, 4)
    assert "tm-1" not in plan.instances
    assert check(nominal.scenario, plan) == []


def test_stored_state_opens_whole(nominal, tmp_path):
    desired = replace(DESIRED, drained=frozenset(["server:north"])).edited({"dns": DNS, "web": None})
    state = stored(requested(nominal, desired), desired)
    store = StateFile(tmp_path / "new" / "state.json")
    assert store.load() is None
    store.save(state)
    assert store.load() == state


@pytest.mark.parametrize(
    ("text", "cause"), [("", "not JSON"), ('{"version": 9}', "found 9"), ('{"version": 1}', "declared")]
)
def test_damaged_state_is_named_and_left_in_place(tmp_path, text, cause):
    (path := tmp_path / "state.json").write_text(text)
    with pytest.raises(InputError, match=f"state.json: .*{cause}"):
        StateFile(path).load()
    assert path.read_text() == text


def test_chains_added_at_run_time_outlive_an_edit_of_the_scenario(nominal):
    desired = DESIRED.edited({"dns": DNS})
    state = stored(requested(nominal, desired), desired)
    assert (first_desired(DESIRED, state), can_resume(DESIRED, None, state)) == (desired, True)
    edited = Desired(diamond(bandwidth=20))
    assert (first_desired(edited, state).edits, can_resume(edited, None, state)) == ({"dns": DNS}, False)
