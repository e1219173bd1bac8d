"""The solver wrapper: truthful status, warm start, progress and Ctrl-C."""

import doctest
import logging
import random
import signal

import highspy
import pytest
from pulp import lpSum

from placement.solvers import highs, milp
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
    assert doctest.testmod(highs) == (0, 3)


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


def small_model():
    model = Model("small")
    few, many = model.integer(0, 9), model.integer(0, 9)
    model.add(3 * few + 5 * many >= 11)
    return model, 2 * few + 3 * many


def test_the_users_own_solves_with_another_thread_count_work_before_and_after_ours():
    def users_solve(threads):
        own = highs.new_highs(threads=threads)
        own.addVariable(lb=1, obj=1)
        return own.run()

    model, cost = small_model()
    for threads in (2, 3):
        assert users_solve(threads) == highspy.HighsStatus.kOk
        result = model.minimise(cost, Budget.of(250))
        assert (result.status, result.objective) == ("optimal", 7)


@pytest.mark.parametrize("status", [highspy.HighsStatus.kError, highspy.HighsStatus.kWarning])
def test_a_solver_error_is_not_a_time_out(monkeypatch, status):
    model, cost = small_model()
    monkeypatch.setattr(highspy.Highs, "run", lambda _: status)
    with pytest.raises(highs.SolverError, match="small: the solver HiGHS failed"):
        model.minimise(cost, Budget.of(250))


def test_a_model_that_the_solver_refuses_is_an_error():
    model, cost = small_model()
    model.add(1e30 * model.binary() + cost <= 5)
    with pytest.raises(highs.SolverError, match="refused the model"):
        model.minimise(cost, Budget.of(250))


def test_a_linear_program_run_again_gets_its_whole_budget(monkeypatch):
    solver = highs.new_highs()
    solver.addVariable(lb=1, obj=1)
    monkeypatch.setattr(highspy.Highs, "getRunTime", lambda _: 1000.0)
    assert highs.run_highs(solver, Budget.of(250), "again") == "optimal"
    assert solver.getOptionValue("time_limit")[1] > 1000
