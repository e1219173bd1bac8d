"""The one place where HiGHS is run: on one thread, within a budget, and with its errors raised.

>>> highs = new_highs()
>>> _ = highs.addVariable(lb=2, obj=3)
>>> run_highs(highs, Budget.of(60), "example"), highs.getObjectiveValue()
('optimal', 6.0)
"""

from __future__ import annotations

from typing import Any, Literal

import highspy

from placement.solvers.budget import Budget
from topologies.errors import InputError

__all__ = ["Ending", "SolverError", "new_highs", "run_highs"]

# "stopped": by the budget or by a limit among the options. There may or may not be a solution.
Ending = Literal["optimal", "infeasible", "stopped"]

_Status = highspy.HighsModelStatus
_ENDINGS: dict[highspy.HighsModelStatus, Ending] = {
    _Status.kOptimal: "optimal",
    _Status.kModelEmpty: "optimal",
    _Status.kInfeasible: "infeasible",
    _Status.kUnboundedOrInfeasible: "infeasible",  # every objective here has a lower bound
    _Status.kTimeLimit: "stopped",
    _Status.kInterrupt: "stopped",
    _Status.kIterationLimit: "stopped",
    _Status.kSolutionLimit: "stopped",
    _Status.kObjectiveBound: "stopped",
    _Status.kObjectiveTarget: "stopped",
}


class SolverError(InputError):
    """HiGHS failed. This says nothing about the problem, and more time would not help."""


def new_highs(seed: int = 0, **options: Any) -> highspy.Highs:
    """A silent solver that calls a solution optimal only when it is. `options` go to HiGHS as they are."""
    highs = highspy.Highs()
    settings = {
        "output_flag": False,
        "threads": 1,
        "random_seed": seed % 2**31,
        "mip_rel_gap": 0.0,  # the default would call a solution within 0.01 % optimal
        "mip_feasibility_tolerance": 1e-7,  # stricter than the plan checker
    }
    for name, value in (settings | options).items():
        if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise ValueError(f"HiGHS does not take {name}={value!r}")
    return highs


def run_highs(highs: highspy.Highs, budget: Budget, title: str) -> Ending:
    """Solve a linear or integer program. The same object may be changed and run again.

    Raises SolverError, which names `title`, if HiGHS fails twice.
    """
    ending = _run(highs, budget)
    if ending is None:
        # Numerical trouble mostly comes from presolve or from an old basis.
        highs.clearSolver()
        highs.setOptionValue("presolve", "off")
        ending = _run(highs, budget)
    if ending is None:
        status = highs.modelStatusToString(highs.getModelStatus())
        raise SolverError(f"{title}: the solver HiGHS failed, with the status {status!r}")
    return ending


def _run(highs: highspy.Highs, budget: Budget) -> Ending | None:
    def stop_if_due(event: highspy.HighsCallbackEvent) -> None:
        # Python handles a pending Ctrl-C here, as no other Python code runs during a solve.
        event.interrupt(not budget.left)

    # The clock of a linear program counts the object's earlier runs too. That of an integer one does not.
    spent = highs.getRunTime()
    if spent and highspy.HighsVarType.kInteger in highs.getLp().integrality_:
        spent = 0.0
    highs.setOptionValue("time_limit", spent + budget.left)
    highs.cbMipInterrupt.subscribe(stop_if_due)
    # Each thread keeps the pool of workers of its first solve, and HiGHS refuses any other thread count.
    # The user's program may solve before or after us, so the pool is dropped on both sides.
    highspy.Highs.resetGlobalScheduler(True)
    try:
        with budget.interruptible():
            failed = highs.run() == highspy.HighsStatus.kError
    finally:
        highspy.Highs.resetGlobalScheduler(True)
        highs.cbMipInterrupt.unsubscribe(stop_if_due)
    return None if failed else _ENDINGS.get(highs.getModelStatus())
