"""Integer programs, written with PuLP and solved by HiGHS on one thread.

PuLP's own bridge to HiGHS calls a solve that ran out of time "Optimal", and has no warm start and no
bound, so the matrix is handed over here.

>>> model = Model("example")
>>> small, large = model.integer(0, 9), model.integer(0, 9)
>>> model.add(3 * small + 5 * large >= 11)
>>> result = model.minimise(2 * small + 3 * large, Budget.of(60))
>>> result.status, result.objective, result[small]
('optimal', 7.0, 2.0)
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

import highspy
import numpy as np
from pulp import LpAffineExpression, LpConstraint, LpContinuous, LpInteger, LpProblem, LpVariable

from placement.model.tolerance import TOLERANCE
from placement.solvers.budget import Budget
from placement.solvers.highs import Ending, SolverError, new_highs, run_highs

__all__ = ["Model", "Result", "gap"]


def gap(objective: float, bound: float) -> float:
    """How far a minimum may lie below `objective`, as a share of it."""
    return min(1.0, max(0.0, objective - bound) / abs(objective)) if objective else 0.0


@dataclass(frozen=True)
class Result:
    """`optimal` and `infeasible` are proved. Cut short, it is `feasible` with a solution, else `unknown`."""

    status: Literal["optimal", "feasible", "infeasible", "unknown"]
    objective: float = math.inf
    bound: float = 0.0
    values: Mapping[str, float] = field(default_factory=dict, repr=False)

    @property
    def found(self) -> bool:
        return self.status in ("optimal", "feasible")

    @property
    def gap(self) -> float:
        return gap(self.objective, self.bound) if self.found else 1.0

    def __getitem__(self, term: LpVariable | LpAffineExpression | float) -> float:
        """The value of a variable or an expression. Integer variables are whole numbers."""
        if isinstance(term, LpVariable):
            return self.values[term.name]
        if isinstance(term, LpAffineExpression):
            return term.constant + sum(self.values[variable.name] * times for variable, times in term.items())
        return term


class Model:
    """A minimisation. It may be solved again, with further constraints or another objective.

    Merely writing down a large one takes long, so `add` raises TimeoutError once `building` is used up.
    """

    def __init__(self, title: str, seed: int = 0, building: Budget | None = None) -> None:
        self.title, self.seed, self.building = title, seed, building
        self._problem = LpProblem()
        self._variables: list[LpVariable] = []
        self._column: dict[str, int] = {}
        self._constraints: list[LpConstraint] = []
        self._contradictory = False

    def binary(self) -> LpVariable:
        return self.integer(0, 1)

    def integer(self, low: float = 0, high: float = math.inf) -> LpVariable:
        return self._variable(low, high, LpInteger)

    def real(self, low: float = 0, high: float = math.inf) -> LpVariable:
        return self._variable(low, high, LpContinuous)

    def _variable(self, low: float, high: float, kind: str) -> LpVariable:
        name = f"x{len(self._variables)}"  # PuLP rewrites users' names, which can then collide
        limits = (None if math.isinf(limit) else limit for limit in (low, high))
        self._column[name] = len(self._variables)
        self._variables.append(self._problem.add_variable(name, *limits, kind))
        return self._variables[-1]

    def add(self, constraint: LpConstraint | bool) -> None:
        """Require something. A comparison that has no variable left in it may be a plain bool."""
        if self.building and not self.building.left:
            raise TimeoutError(f"no time is left to build {self.title}")
        if isinstance(constraint, LpConstraint):
            self._constraints.append(constraint)
        elif not constraint:
            self._contradictory = True

    def minimise(
        self,
        objective: LpAffineExpression | LpVariable | float,
        budget: Budget,
        *,
        start: Mapping[LpVariable, float] | None = None,
        bound: float = 0.0,
        first: bool = False,
        **options: Any,
    ) -> Result:
        """Solve until proved or out of budget.

        `start` is a known solution: integer variables left out are 0, and real ones are worked out.
        `bound` is a value that no solution can be below; one that reaches it is optimal. With `first`,
        any solution ends the search. `options` go to HiGHS as they are. If HiGHS fails, this raises
        SolverError.
        """
        goal, self.building = LpAffineExpression(objective), None
        if self._contradictory or not (self._variables or all(c.valid(TOLERANCE) for c in self._constraints)):
            return Result("infeasible")
        if not self._variables:
            return Result("optimal", goal.constant, goal.constant)
        if not budget.left:
            return Result("unknown", bound=bound)
        target = math.inf if first else bound + TOLERANCE
        highs = new_highs(self.seed, **{"objective_target": target, **options})
        if (matrix := self._matrix(goal, budget)) is None:
            return Result("unknown", bound=bound)
        if highs.passModel(matrix) == highspy.HighsStatus.kError:
            raise SolverError(f"{self.title}: the solver HiGHS refused the model; a number may be too large")
        if start is not None:
            known = {variable.name: value for variable, value in start.items()}
            given = [
                i
                for i, variable in enumerate(self._variables)
                if variable.cat == LpInteger or variable.name in known
            ]
            values = [known.get(self._variables[i].name, 0.0) for i in given]
            highs.setSolution(len(given), np.array(given, np.int32), np.array(values, float))
        highs.cbMipInterrupt += partial(_report, self.title, budget, bound)
        return self._result(highs, run_highs(highs, budget, self.title), goal, bound)

    def _matrix(self, goal: LpAffineExpression, budget: Budget) -> highspy.HighsLp | None:
        """The model as HiGHS takes it, or None if the budget ran out first."""
        lp, column = highspy.HighsLp(), self._column
        lp.num_col_, lp.num_row_ = len(self._variables), len(self._constraints)
        cost = np.zeros(lp.num_col_)
        cost[[column[variable.name] for variable in goal]] = list(goal.values())
        lp.col_cost_, lp.offset_ = cost, goal.constant
        lp.col_lower_ = [_limit(variable.lowBound, -math.inf) for variable in self._variables]
        lp.col_upper_ = [_limit(variable.upBound, math.inf) for variable in self._variables]
        kinds = {LpInteger: highspy.HighsVarType.kInteger, LpContinuous: highspy.HighsVarType.kContinuous}
        lp.integrality_ = [kinds[variable.cat] for variable in self._variables]
        lp.row_lower_ = [_limit(row.getLb(), -math.inf) for row in self._constraints]
        lp.row_upper_ = [_limit(row.getUb(), math.inf) for row in self._constraints]
        starts, columns, values = [0], [], []
        for constraint in self._constraints:
            if not budget.left:
                return None
            for variable, times in constraint.items():
                if times:
                    columns.append(column[variable.name])
                    values.append(times)
            starts.append(len(columns))
        matrix = lp.a_matrix_
        matrix.format_ = highspy.MatrixFormat.kRowwise
        matrix.start_, matrix.index_, matrix.value_ = starts, columns, values
        return lp

    def _result(self, highs: highspy.Highs, ending: Ending, goal: LpAffineExpression, bound: float) -> Result:
        info = highs.getInfo()
        if ending == "infeasible":
            return Result("infeasible")
        if math.isfinite(info.mip_dual_bound) and info.mip_node_count >= 0:
            bound = max(bound, info.mip_dual_bound)
        if info.primal_solution_status != highspy.SolutionStatus.kSolutionStatusFeasible:
            return Result("unknown", bound=bound)
        values = {
            variable.name: float(round(value)) if variable.cat == LpInteger else value
            for variable, value in zip(self._variables, highs.getSolution().col_value, strict=True)
        }
        objective = Result("feasible", values=values)[goal]
        if ending == "optimal" or objective <= bound + TOLERANCE:
            return Result("optimal", objective, objective, values)
        return Result("feasible", objective, bound, values)


def _limit(value: float | None, default: float) -> float:
    return default if value is None else value


def _report(title: str, budget: Budget, bound: float, event: highspy.HighsCallbackEvent) -> None:
    if not budget.report_due:
        return
    best, bound = event.data_out.mip_primal_bound, max(bound, event.data_out.mip_dual_bound)
    budget.report(title, f"best {best:g}, gap {gap(best, bound):.1%}" if math.isfinite(best) else "solving")
