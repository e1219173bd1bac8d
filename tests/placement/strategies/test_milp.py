"""The solver wrapper: truthful status, warm start, progress and Ctrl-C."""

import doctest
import logging
import random
import signal

import pytest
from pulp import lpSum

from placement.solvers import milp
from placement.solvers.budget import Budget
from placement.solvers.milp import Model


def market_split():
    """Cornuéjols and Dawande's problem: solutions are easy to find, and a proof takes years."""
    rng, model = random.Random(1), Model("split")
    picks, misses = [model.binary() for _ in range(70)], []
    for _ in range(8):
        weights = [rng.randrange(100) for _ in picks]
        misses += [model.real(), model.real()]
        total = lpSum(weight * pick for weight, pick in zip(weights, picks, strict=True))
        model.add(total + misses[-1] - misses[-2] == sum(weights) // 2)
    return model, lpSum(misses)


def test_the_documented_example():
    assert doctest.testmod(milp) == (0, 5)


def test_a_search_cut_short_is_never_optimal():
    model, misses = market_split()
    result = model.minimise(misses, Budget.of(250), start={}, mip_max_nodes=1)
    assert result.status == "feasible"
    assert result.bound < result.objective == pytest.approx(result[misses])
    assert 0 < result.gap <= 1
    assert model.minimise(misses, Budget.of(0.2)).status in ("feasible", "unknown")
    assert model.minimise(misses, Budget.of(0)).status == "unknown"


def test_reaching_a_known_bound_is_a_proof():
    model, misses = market_split()
    model.add(misses >= 5000)
    assert model.minimise(misses, Budget.of(250), bound=5000).status == "optimal"


def test_ctrl_c_keeps_the_best_solution_and_progress_is_logged(monkeypatch, caplog):
    def press_once_there_is_a_solution(record):
        if "best" in record.getMessage() and budget.left:
            signal.raise_signal(signal.SIGINT)
        return True

    (model, misses), budget = market_split(), Budget.of(1e6)
    monkeypatch.setattr("placement.solvers.budget._REPORT_EVERY", 0)
    monkeypatch.setattr(logging.getLogger("backstop.progress"), "filters", [press_once_there_is_a_solution])
    monkeypatch.setattr(logging.getLogger("backstop.progress"), "propagate", True)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    try:
        with caplog.at_level(logging.INFO, "backstop.progress"):
            result = model.minimise(misses, budget)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
        with pytest.raises(KeyboardInterrupt), budget.interruptible():
            signal.raise_signal(signal.SIGINT)
    finally:
        signal.signal(signal.SIGINT, before)
    assert (result.status, budget.ending) == ("feasible", "Ctrl-C")
    assert "split" in caplog.text and "gap" in caplog.text


def test_models_with_no_solution_or_no_variables():
    model = Model("empty")
    assert model.minimise(3, Budget.of(250)).objective == 3
    model.add(lpSum([]) == 1)
    assert model.minimise(0, Budget.of(250)).status == "infeasible"
    model = Model("odd")
    model.add(2 * model.integer(0, 9) == 3)
    assert model.minimise(0, Budget.of(250)).status == "infeasible"


def test_building_stops_when_its_budget_is_gone():
    model = Model("late", building=Budget.of(0))
    with pytest.raises(TimeoutError):
        model.add(model.binary() <= 1)
