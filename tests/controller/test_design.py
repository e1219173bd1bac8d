"""The parts of the controller's design that the import contracts in pyproject.toml cannot express."""

import ast
from pathlib import Path

import pytest

from controller.decide.steps import stages
from controller.model.allocation import Allocation
from controller.model.decision import Situation
from controller.model.desired import Desired
from controller.model.network_state import NetworkState
from controller.model.steps import Step
from tests.controller.simulation.world import World
from tests.support import diamond

SOURCE = Path(__file__).parents[2] / "controller"


def callers(*methods):
    """The modules that call a method with one of these names."""
    return {
        path.relative_to(SOURCE).as_posix()
        for path in SOURCE.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Call) and getattr(node.func, "attr", None) in methods
    }


def test_one_module_writes_to_the_switches_tables():
    encoder = "openflow/ryu_connection.py"  # it turns those calls into messages
    assert callers("add_rule", "delete_rule", "add_group", "delete_group") == {"dataplane/table.py", encoder}


def test_one_module_picks_routes():
    proof = {name for name in callers("moves") if name.startswith("verifier/")}  # it must stay independent
    assert callers("moves") - proof == {"decide/routes.py"}


def test_only_the_loop_and_the_processes_around_it_wait_or_start_threads():
    folders = {
        name.split("/")[0] for name in callers("sleep", "wait", "spawn") - {"openflow/ryu_connection.py"}
    }
    assert "loop" in folders
    assert folders <= {"loop", "runtime", "support", "web"}


def test_neither_decisions_nor_the_status_keep_a_variable_between_calls():
    for path in (*SOURCE.glob("decide/*.py"), SOURCE / "status.py"):
        tree = ast.parse(path.read_text())
        values = [node.value for node in tree.body if isinstance(node, ast.Assign | ast.AnnAssign)]
        assert not any(isinstance(value, ast.List | ast.Dict | ast.Set) for value in values), path
        assert not any(isinstance(node, ast.Global) for node in ast.walk(tree)), path


def test_the_observer_holds_nothing_of_the_loop_to_call_back():
    def modules(value, seen):
        if id(value) not in seen:
            seen.add(id(value))
            owner = getattr(value, "__self__", value)
            yield (module := getattr(owner, "__module__", None) or "")
            for part in vars(owner).values() if module.startswith("controller.observe") else ():
                yield from modules(part, seen)

    with World().settle() as world:
        held = set(modules(world.controller.observer, set()))
    assert "controller.observe.evidence.loss" in held
    assert [name for name in held if name.startswith(("controller.loop", "controller.dataplane"))] == []


def test_taking_a_snapshot_changes_nothing():
    with World().settle() as world:
        observer, events = world.controller.observer, world.events.after(0)
        before = observer.state(), observer.evidence()
        observer.discovery.forget(("west", 1))  # news that only an update takes in
        assert (observer.state(), observer.evidence()) == before
        assert (bool(observer.take_news()), world.events.after(0)) == (False, events)
        observer.update()
        assert observer.state() != before[0]


@pytest.mark.parametrize(
    ("first", "then"),
    [
        (Step.START_INSTANCES, Step.ADD_HOPS),
        (Step.ADD_HOPS, Step.ADD_ENTRIES),
        (Step.ADD_GUARDS, Step.OPEN_HOST_PORTS),
        (Step.PRUNE_TREE, Step.GROW_TREE),
        (Step.ADD_ENTRIES, Step.REMOVE_OLD_RULES),
        (Step.REMOVE_OLD_RULES, Step.STOP_OLD_INSTANCES),
    ],
)
def test_each_step_that_breaks_comes_after_the_step_that_makes(first, then):
    nothing = Allocation.empty(diamond())
    [stage] = stages(
        Situation(Desired(diamond()), NetworkState(diamond().network), nothing), nothing, set(), set()
    )
    between = stage.steps[stage.steps.index(first) : stage.steps.index(then)]
    assert between
    assert Step.CONFIRM in between or first is Step.START_INSTANCES
