"""One HiGHS instance, kept warm between solves."""

from enum import Enum
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.simplex import iteration_limit

TOLERANCE = 1e-9
_Status = highspy.HighsModelStatus
_DUAL, _PRIMAL, _EITHER = 1, 4, 0
_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "presolve": "off",
    "solver": "simplex",
    "simplex_strategy": _DUAL,
    "dual_simplex_cost_perturbation_multiplier": 1.0,
    "simplex_scale_strategy": 0,  # the LP comes scaled
    "primal_feasibility_tolerance": TOLERANCE,
    "dual_feasibility_tolerance": TOLERANCE,
    "small_matrix_value": 1e-12,
}
# After a failure, each of these is tried from a cold start.
_REMEDIES: tuple[dict[str, Any], ...] = (
    {},
    {"simplex_scale_strategy": 2, "simplex_strategy": _PRIMAL},
    {"presolve": "on", "primal_feasibility_tolerance": 1e-7, "dual_feasibility_tolerance": 1e-7},
)
REMEDIES = len(_REMEDIES)
_LONG = 20_000  # an LP of this size polls the time as it runs


class Outcome(Enum):
    SOLVED = "solved"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    FAILED = "failed"


_OUTCOMES = {
    _Status.kOptimal.value: Outcome.SOLVED,
    _Status.kModelEmpty.value: Outcome.SOLVED,
    _Status.kInfeasible.value: Outcome.INFEASIBLE,
    _Status.kUnbounded.value: Outcome.UNBOUNDED,
}


def new_highs(matrix: Any, row_lower: Floats, row_upper: Floats, **options: Any) -> Any:
    """An instance with these rows, over columns that are fixed at zero and cost nothing."""
    highs: Any = highspy.Highs()
    for name, value in ({"output_flag": False} | options).items():
        highs.setOptionValue(name, value)
    highs.addVars(matrix.shape[1], np.zeros(matrix.shape[1]), np.zeros(matrix.shape[1]))
    rows = sparse.csr_array(matrix)
    highs.addRows(
        len(row_lower), row_lower, row_upper, rows.nnz, rows.indptr, rows.indices, rows.data
    )
    return highs


def solve_cost(matrix: Any) -> int:
    """A measure of the work in one warm solve."""
    return int(1000 + matrix.nnz + 10 * sum(matrix.shape))


class HighsProgram:
    """Nothing that HiGHS says is trusted here: callers check its duals and rays."""

    tableau = None

    def __init__(self, matrix: Any, row_lower: Floats, row_upper: Floats, often_cut: bool) -> None:
        self.highs = new_highs(matrix, row_lower, row_upper, **_OPTIONS)
        self.highs.setOptionValue("simplex_iteration_limit", iteration_limit(sum(matrix.shape)))
        self.all_columns = np.arange(matrix.shape[1], dtype=np.int32)
        self._long = solve_cost(matrix) > _LONG
        self._cold = self._long
        # A warm solve takes few pivots, and one after new chords is often primal feasible.
        self._warm: dict[str, Any] = {"simplex_strategy": _DUAL if often_cut else _EITHER}
        self._warm |= {} if self._long else {"dual_simplex_cost_perturbation_multiplier": 0.0}
        self._set(self._warm)

    def set_columns(self, lower: Floats, upper: Floats, cost: Floats) -> None:
        self.highs.changeColsBounds(len(cost), self.all_columns, lower, upper)
        self.highs.changeColsCost(len(cost), self.all_columns, cost)

    def add_rows(self, upper: Floats, rows: Ints, columns: Ints, cells: Floats) -> bool:
        """Cells come in the order of their rows. False if HiGHS refuses numbers so large."""
        count, before = len(upper), self.highs.getNumRow()
        starts, lower = np.searchsorted(rows, np.arange(count)), np.full(count, -np.inf)
        self.highs.addRows(count, lower, upper, len(cells), starts, columns, cells)
        return bool(self.highs.getNumRow() > before)

    def delete_rows(self, rows: Ints) -> None:
        self.highs.deleteRows(len(rows), rows)

    def set_row_upper(self, row: int, upper: float) -> None:
        self.highs.changeRowBounds(row, -np.inf, upper)

    def set_cells(self, rows: Ints, columns: Ints, cells: Floats) -> None:
        for cell in zip(rows.tolist(), columns.tolist(), cells.tolist()):
            self.highs.changeCoeff(*cell)

    def solve(self, clock: Any, remedy: int = 0) -> Outcome:
        """Warm, or with remedy number 1 to REMEDIES. `clock` has `remaining` and `expired`."""
        options = _REMEDIES[remedy - 1] if remedy else {"presolve": "on"} if self._cold else None
        if options is None:
            return self._run(clock)
        self._cold = False
        self.highs.clearSolver()
        self._set(_OPTIONS | options)
        outcome = self._run(clock)
        self._set(_OPTIONS | self._warm)
        return outcome

    def _set(self, options: dict[str, Any]) -> None:
        for name, value in options.items():
            self.highs.setOptionValue(name, value)

    def _run(self, clock: Any) -> Outcome:
        if self._long:
            run_watched(self.highs, clock, self.highs.cbSimplexInterrupt)
        else:
            self.highs.run()
        return _OUTCOMES.get(self.highs.getModelStatus().value, Outcome.FAILED)

    def solution(self) -> tuple[Floats, Floats]:
        """The columns' values and the rows' duals."""
        solution = self.highs.getSolution()
        return np.array(solution.col_value, float), np.array(solution.row_dual, float)

    def dual_ray(self) -> Floats | None:
        _, found, ray = self.highs.getDualRay()
        return np.array(ray, float) if found else None

    def primal_ray(self) -> Floats | None:
        if not self.highs.getNumNz():  # HiGHS solves this by inspection, and keeps no ray
            lp = self.highs.getLp()
            down = -np.sign(lp.col_cost_)
            return np.where(np.isinf(np.where(down > 0, lp.col_upper_, lp.col_lower_)), down, 0.0)
        _, found, ray = self.highs.getPrimalRay()
        return np.array(ray, float) if found else None


def run_watched(highs: Any, clock: Any, event: Any) -> None:
    """Run until the clock expires. The callback also gives Python the chance to see Ctrl-C."""

    def poll(call: Any) -> None:
        call.data_in.user_interrupt = clock.expired

    highs.setOptionValue("time_limit", highs.getRunTime() + clock.remaining)
    event.subscribe(poll)
    try:
        highs.run()
    finally:
        event.unsubscribe(poll)
