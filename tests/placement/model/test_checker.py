from dataclasses import replace

import pytest

from placement.analysis.assess import assess
from placement.analysis.checker import check
from placement.model.plan import ChainPlan, Instance, Leg, Plan, Route
from placement.model.routing import Routing
from placement.model.scenario import Chain
from tests.support import diamond


def via(node, *instances):
    first, last = Leg(("west", node), (f"west,{node}",)), Leg((node, "east"), (f"{node},east",))
    return Route(instances, (first, *[Leg((node,))] * (len(instances) - 1), last))


INSTANCES = {
    "fw-1": Instance("fw", "north", 2),
    "tm-1": Instance("tm", "north", 1),
    "fw-2": Instance("fw", "south", 2),
    "tm-2": Instance("tm", "south", 1),
}
ROUTES = (via("north", "fw-1", "tm-1"), via("south", "fw-2", "tm-2"))
PLAN = Plan("by hand", "feasible", INSTANCES, {"web": ChainPlan(ROUTES)})


def routed(*routes):
    return replace(PLAN, chains={"web": ChainPlan(routes)})


def running(**instances):
    return replace(PLAN, instances={**INSTANCES, **{k.replace("_", "-"): v for k, v in instances.items()}})


def test_a_right_plan_passes_and_gets_its_figures():
    assert check(diamond(), PLAN) == []
    plan = assess(diamond(), PLAN)
    assert (plan.cost.cpu, plan.cost.nodes, plan.cost.bandwidth) == (6, 2, 40)
    assert plan.chains["web"].unprotected == ("switch:east", "switch:west")
    assert plan.chains["web"].availability == pytest.approx(1 - (1 - 0.99 * 0.999) ** 2)


@pytest.mark.parametrize(
    ("scenario", "plan", "problem"),
    [
        (diamond(), routed(via("north", "tm-1", "fw-1")), "it crosses tm, fw, not fw, tm"),
        (diamond(), routed(via("north", "fw-1")), "it crosses fw, not fw, tm"),
        (diamond(), routed(via("north", "fw-1", "tm-2")), "its legs do not join"),
        (diamond(), routed(via("north", "fw-1", "tm-9")), "unknown instances: tm-9"),
        (diamond(), routed(), "either routes or a reason"),
        (diamond(), replace(PLAN, chains={}), "in only one of"),
        (diamond(), running(fw_3=Instance("fw", "west", 2)), "west cannot run fw"),
        (diamond(), running(fw_1=Instance("fw", "north", 1)), "less CPU than fw needs"),
        (diamond(), running(fw_3=Instance("fw", "north", 14)), "north needs 17 cpu and has 16"),
        (diamond(max_delay=3), running(fw_2=Instance("fw", "south", 2, 2)), "route 2 takes 4 ms"),
        (diamond(bandwidth=1001), PLAN, "needs 1001 Mbit/s and has 1000"),
        (
            diamond(),
            routed(replace(ROUTES[0], legs=(Leg(("west", "north"), ("west,south",)), *ROUTES[0].legs[1:]))),
            "its links do not join west, north",
        ),
    ],
)
def test_each_kind_of_wrong_plan_is_named(scenario, plan, problem):
    assert problem in "; ".join(check(scenario, plan))


def two_sharing(shared, priority=0):
    scenario = diamond(through=("fw",))
    scenario = replace(
        scenario,
        chains={**scenario.chains, "mail": Chain("mail", "west", "east", ("fw",), priority=priority)},
    )
    plan = running(fw_2=Instance("fw", "south", 2, shared=shared), fw_3=Instance("fw", "north", 2))
    chains = {
        name: ChainPlan((via("north", own), via("south", "fw-2")))
        for name, own in (("web", "fw-1"), ("mail", "fw-3"))
    }
    return scenario, replace(plan, chains=chains)


def test_only_a_shared_standby_may_wait_for_more_chains_than_it_serves():
    assert check(*two_sharing(False)) == ["instance fw-2 serves 2 chains, over its 1"]
    assert check(*two_sharing(True)) == []


def test_a_contended_standby_goes_to_its_holder_and_otherwise_by_priority():
    down = {"server:north"}
    assert Routing(*two_sharing(True)).moves(down) == {"web": 1, "mail": None}
    routing = Routing(*two_sharing(True, priority=1))
    assert routing.moves(down) == {"web": None, "mail": 1}
    assert routing.moves(down, holding={"web": 1}) == {"web": 1, "mail": None}
