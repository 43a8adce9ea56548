"""One HiGHS instance, kept warm between solves."""

from enum import Enum
from typing import Any, Protocol

import highspy
import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.highs import (
    RefusedError,
    check,
    new_highs,
    run,
    run_watched,
    set_options,
)
from pyomo_ddnorm.numerics.lp import iteration_limit, set_columns

TOLERANCE = 1e-9
_Status = highspy.HighsModelStatus
_DUAL, _PRIMAL, _EITHER = 1, 4, 0
_OPTIONS: dict[str, Any] = {
    "presolve": "off",
    "solver": "simplex",
    "simplex_strategy": _DUAL,
    "dual_simplex_cost_perturbation_multiplier": 1.0,
    "simplex_scale_strategy": 0,  # the LP comes scaled
    "primal_feasibility_tolerance": TOLERANCE,
    "dual_feasibility_tolerance": TOLERANCE,
}
# After a failure, each of these is tried from a cold start.
_REMEDIES: tuple[dict[str, Any], ...] = (
    {},
    {"simplex_scale_strategy": 2, "simplex_strategy": _PRIMAL},
    {"presolve": "on", "primal_feasibility_tolerance": 1e-7, "dual_feasibility_tolerance": 1e-7},
)
REMEDIES = len(_REMEDIES)
LONG = 20_000  # an LP of this size polls the time as it runs
# After new rows, HiGHS computes steepest-edge weights in quadratic time and ignores the clock.
_TALL, _DEVEX = 3000, 1
_FEW_CELLS = 1000
_LONG_ROW = 10_000  # HiGHS's presolve takes time quadratic in the length of a row
_MOST_GROWTH = 1e30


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


def solve_cost(matrix: Any) -> int:
    """A measure of the work in one warm solve."""
    return int(1000 + matrix.nnz + 10 * sum(matrix.shape))


class Program(Protocol):
    """An LP and its solver. Nothing that it says is trusted: callers check its duals and rays."""

    def set_columns(self, lower: Floats, upper: Floats, cost: Floats) -> None: ...
    def set_row_upper(self, row: int, upper: float) -> None: ...
    def set_cells(self, rows: Ints, columns: Ints, cells: Floats) -> None: ...
    def add_rows(self, upper: Floats, rows: Ints, columns: Ints, cells: Floats) -> bool: ...
    def delete_rows(self, rows: Ints) -> None: ...
    def dual_ray(self) -> Floats | None: ...


class HighsProgram:
    """A `Program` that HiGHS solves."""

    tableau, pivots = None, 0  # those of the last solve

    def __init__(self, matrix: Any, row_lower: Floats, row_upper: Floats, often_cut: bool) -> None:
        self.highs = new_highs(matrix, row_lower, row_upper, **_OPTIONS)
        set_options(self.highs, {"simplex_iteration_limit": iteration_limit(sum(matrix.shape))})
        self._width = matrix.shape[1]
        self._long = solve_cost(matrix) > LONG
        longest = np.diff(sparse.csr_array(matrix).indptr).max(initial=0)
        self._cold = self._long and longest < _LONG_ROW
        self._check_basis = False
        if matrix.shape[0] > _TALL:
            set_options(self.highs, {"simplex_dual_edge_weight_strategy": _DEVEX})
        # A warm solve takes few pivots, and one after new chords is often primal feasible.
        self._warm: dict[str, Any] = {"simplex_strategy": _DUAL if often_cut else _EITHER}
        self._warm |= {} if self._long else {"dual_simplex_cost_perturbation_multiplier": 0.0}
        set_options(self.highs, self._warm)

    def set_columns(self, lower: Floats, upper: Floats, cost: Floats) -> None:
        set_columns(self.highs, lower, upper, cost)

    def add_rows(self, upper: Floats, rows: Ints, columns: Ints, cells: Floats) -> bool:
        """Cells come in the order of their rows. False if HiGHS refuses numbers so large."""
        count = len(upper)
        before = self.highs.getNumRow()
        starts = np.searchsorted(rows, np.arange(count))
        lower = np.full(count, -np.inf)
        self.highs.addRows(count, lower, upper, len(cells), starts, columns, cells)
        return bool(self.highs.getNumRow() > before)

    def delete_rows(self, rows: Ints) -> None:
        check(self.highs.deleteRows(len(rows), rows))

    def set_row_upper(self, row: int, upper: float) -> None:
        check(self.highs.changeRowBounds(row, -np.inf, upper))

    def set_cells(self, rows: Ints, columns: Ints, cells: Floats) -> None:
        """Each call to HiGHS takes time in the LP's size, so many cells go in as a new matrix."""
        if len(cells) <= _FEW_CELLS:
            for cell in zip(rows.tolist(), columns.tolist(), cells.tolist()):
                check(self.highs.changeCoeff(*cell))
            return
        old = self.rows()[0]
        is_changed = sparse.csc_array((np.ones(len(cells)), (rows, columns)), old.shape)
        new = old - old * is_changed + sparse.csc_array((cells, (rows, columns)), old.shape)
        lp, basis = self.highs.getLp(), self.highs.getBasis()
        matrix = lp.a_matrix_
        matrix.start_, matrix.index_, matrix.value_ = new.indptr, new.indices, new.data
        check(self.highs.passModel(lp))
        if basis.valid:
            basis.alien = True  # it may now be singular
            check(self.highs.setBasis(basis))

    def solve(self, clock: Any, remedy: int = 0) -> Outcome:
        """Warm, or with remedy number 1 to REMEDIES. `clock` has `remaining` and `expired`."""
        options = _REMEDIES[remedy - 1] if remedy else {"presolve": "on"} if self._cold else None
        if options is None:
            if self._check_basis and not self._basis_is_sound():
                check(self.highs.clearSolver())
            self._check_basis = False
            return self._run(clock)
        self._cold = False
        self._check_basis = True
        check(self.highs.clearSolver())
        set_options(self.highs, _OPTIONS | options)
        outcome = self._run(clock)
        set_options(self.highs, _OPTIONS | self._warm)
        return outcome

    def _run(self, clock: Any) -> Outcome:
        highs = self.highs
        ran = run_watched(highs, clock, highs.cbSimplexInterrupt) if self._long else run(highs)
        self.pivots = max(highs.getInfo().simplex_iteration_count, 0)
        self._check_basis |= highs.getNumRow() > _TALL
        return _OUTCOMES.get(highs.getModelStatus().value if ran else -1, Outcome.FAILED)

    def _basis_is_sound(self) -> bool:
        """A recursion that is solved backward grows without limit, and postsolve may leave one.

        If a value's square overflows, HiGHS's dual simplex calls itself until the process dies.
        """
        highs = self.highs
        error = highspy.HighsStatus.kError
        if not highs.getBasis().valid or not highs.getNumNz():
            return True
        if highs.getBasicVariables()[0] == error:
            return False
        status, values = highs.getBasisSolve(1.5 + np.sin(np.arange(highs.getNumRow())))
        return status != error and bool(np.abs(values).max(initial=0.0) < _MOST_GROWTH)

    def rows(self) -> tuple[Any, Floats, Floats]:
        """The matrix, and its rows' lower and upper limits."""
        check(self.highs.ensureColwise())
        lp = self.highs.getLp()
        cells = lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_
        matrix = sparse.csc_array(cells, (lp.num_row_, lp.num_col_), float)
        return matrix, np.array(lp.row_lower_), np.array(lp.row_upper_)

    def solution(self) -> tuple[Floats, Floats]:
        """The columns' values and the rows' duals."""
        solution = self.highs.getSolution()
        values, duals = np.array(solution.col_value, float), np.array(solution.row_dual, float)
        if (len(values), len(duals)) != (self._width, self.highs.getNumRow()):
            raise RefusedError("HiGHS gave a solution of the wrong size")  # kernels do not look
        return values, duals

    def dual_ray(self) -> Floats | None:
        return _ray(self.highs.getDualRayExist, self.highs.getDualRay)

    def primal_ray(self) -> Floats | None:
        if not self.highs.getNumNz():  # HiGHS solves this by inspection, and keeps no ray
            lp = self.highs.getLp()
            down = -np.sign(lp.col_cost_)
            return np.where(np.isinf(np.where(down > 0, lp.col_upper_, lp.col_lower_)), down, 0.0)
        return _ray(self.highs.getPrimalRayExist, self.highs.getPrimalRay)


def _ray(exists: Any, fetch: Any) -> Floats | None:
    """Asked for a ray that it does not have, HiGHS would solve again, with no eye on the clock."""
    if not exists()[1]:
        return None
    status, found, ray = fetch()
    return np.array(ray, float) if found and status != highspy.HighsStatus.kError else None
