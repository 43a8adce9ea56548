"""One run of HiGHS's MILP solver. Its bounds cannot be checked, so it gets only tame numbers."""

import math
from collections.abc import Callable
from typing import Any

import highspy
import numpy as np

from pyomo_ddnorm.hosts.highs.milp.formulation import Formulation
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.highs import check, new_highs, run_watched, set_options
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.ledger import Ledger

_Status = highspy.HighsModelStatus
_WITH_A_BOUND = _Status.kOptimal, _Status.kTimeLimit, _Status.kInterrupt, _Status.kSolutionLimit
_LEAST_CELL, _LARGEST_CELL, _LARGEST_BOUND = 1e-4, 1e5, 1e8
_LEAST_COST, _LARGEST_COST = 1e-2, 1e7  # in the objective's unit

# Whether to stop, given the run's nodes, its bound, and the MILP's value at its best point.
Enough = Callable[[int, float, float], bool]
_SUB_MILPS = [f"mip_heuristic_run_{name}" for name in ("rins", "rens", "root_reduced_cost")]
# They have little to find if the gap is under these shares of the best value and of the plain gap.
_NEAR, _LEFT = 0.005, 0.5
_GLANCE = {"mip_pscost_minreliable": 0, "mip_allow_restart": False}


def solve_briefly(problem: Problem, clock: Clock) -> Floats | None:
    """A point of a linear problem with no scale term, from its root at most. It proves nothing."""
    costs = np.abs(problem.linear[problem.linear != 0])
    options = {"mip_max_nodes": 1, "mip_rel_gap": 1e-2, "mip_allow_restart": False}
    highs = _load(problem, float(np.median(costs)) if len(costs) else 1.0, **options)
    event = highs.cbMipInterrupt if problem.integer.any() else highs.cbSimplexInterrupt
    if clock.expired or not run_watched(highs, clock, event):
        return None
    feasible = highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible
    return np.array(highs.getSolution().col_value) if feasible else None


def is_well_scaled(milp: Problem) -> bool:
    cells, costs = (np.abs(numbers[numbers != 0]) for numbers in (milp.rows.data, milp.linear))
    bounds = np.abs(np.concatenate([milp.lower, milp.upper, milp.row_lower, milp.row_upper]))
    return bool(
        ((_LEAST_CELL <= cells) & (cells <= _LARGEST_CELL)).all()
        and (bounds[bounds < np.inf] <= _LARGEST_BOUND).all()
        and (costs >= _LEAST_COST * _unit(milp)).all()
    )


def _unit(milp: Problem) -> float:
    """Of the objective: its least cost, if that keeps the largest in range."""
    costs = np.abs(milp.linear[milp.linear != 0])
    least = max(costs.min(), costs.max() / _LARGEST_COST) if len(costs) else 1.0
    return 2.0 ** math.floor(math.log2(least))


def _load(milp: Problem, unit: float, **options: Any) -> Any:
    """With its objective in this unit."""
    highs = new_highs(milp.rows, milp.row_lower, milp.row_upper, **options)
    columns = np.arange(milp.size, dtype=np.int32)
    check(highs.changeColsBounds(milp.size, columns, milp.lower, milp.upper))
    check(highs.changeColsCost(milp.size, columns, milp.linear / unit))
    check(highs.changeColsIntegrality(milp.size, columns, milp.integer.astype(np.uint8)))
    check(highs.changeObjectiveOffset(milp.constant / unit))
    return highs


class Run:
    """Offers its points to the ledger as it goes, and keeps them, the best for the MILP last."""

    def __init__(
        self, ledger: Ledger, form: Formulation, milp: Problem, enough: Enough, plain: float
    ) -> None:
        """`plain` is the bound of an LP without HiGHS's cuts."""
        self._plain = plain
        self._ledger, self._form, self._milp, self._enough = ledger, form, milp, enough
        self._unit, self._nodes_before = _unit(milp), ledger.nodes
        self.points, self.was_stopped = list[Floats](), False

    def glance(self) -> None:
        """For a small MILP that is only meant to give points."""
        self.search(1.0, math.inf, False, **_GLANCE)

    def search(self, gap: float, limit: float, may_nest: bool = True, **options: Any) -> float:
        """Look for points under `limit`, until `gap` of the tolerance is left. Returns a bound.

        HiGHS nests when it solves sub-MILPs in search of points.
        """
        self._may_nest = self._nests = may_nest
        options |= dict.fromkeys(_SUB_MILPS, may_nest)
        ledger = self._ledger
        self._highs = highs = self._start(gap, limit, options)
        highs.cbMipImprovingSolution.subscribe(lambda call: self._offer(call.data_out.mip_solution))
        if not run_watched(highs, ledger.clock, highs.cbMipInterrupt, self._has_enough):
            return -math.inf
        status, info, solution = highs.getModelStatus(), highs.getInfo(), highs.getSolution()
        ledger.nodes = self._nodes_before + max(info.mip_node_count, 0)
        bound = math.inf if status == _Status.kInfeasible else -math.inf
        if status in _WITH_A_BOUND and info.valid and self._milp.integer.any():
            bound = info.mip_dual_bound * self._unit
        if solution.value_valid:
            self._repair(highs, np.array(solution.col_value))
        return min(bound, limit)

    def _start(self, gap: float, limit: float, options: dict[str, Any]) -> Any:
        milp, ledger, settings = self._milp, self._ledger, self._ledger.settings
        highs = _load(
            milp,
            self._unit,
            threads=settings.threads,
            mip_feasibility_tolerance=1e-7,
            mip_heuristic_effort=0.1,
            mip_rel_gap=gap * settings.rel_gap,
            mip_abs_gap=gap * settings.abs_gap / self._unit,
            mip_max_nodes=int(min(settings.node_limit - ledger.nodes, 2**31 - 1)),
            **options,
        )
        if ledger.point is not None:
            start = self._form.lift(ledger.point)
            start = np.pad(start, (0, milp.size - len(start)))
            if milp.is_feasible(start):
                check(highs.setSolution(milp.size, np.arange(milp.size, dtype=np.int32), start))
            elif limit < math.inf:  # the domain has dropped the incumbent
                set_options(highs, {"objective_bound": limit / self._unit})
        return highs

    def _offer(self, values: Floats) -> None:
        self.points.append(self._form.point(values))
        self._ledger.offer(self.points[-1])

    def _repair(self, highs: Any, values: Floats) -> None:
        """Offer the last solution, and solve again with its integers fixed, in case any leaked."""
        self._offer(values)
        milp, whole = self._milp, np.round(values)
        if (whole != values)[milp.integer].any():
            columns = np.arange(milp.size, dtype=np.int32)
            ends = (np.where(milp.integer, whole, bound) for bound in (milp.lower, milp.upper))
            check(highs.changeColsBounds(milp.size, columns, *ends))
            check(highs.changeColsIntegrality(milp.size, columns, np.zeros(milp.size, np.uint8)))
            ran = run_watched(highs, self._ledger.clock, highs.cbSimplexInterrupt)
            if ran and highs.getModelStatus() == _Status.kOptimal:
                self._ledger.offer(self._form.point(highs.getSolution().col_value))

    def _has_enough(self, state: Any) -> bool:
        nodes = max(state.mip_node_count, 0)
        self._ledger.nodes = self._nodes_before + nodes
        self._ledger.prove(-math.inf)
        bounds = state.mip_dual_bound * self._unit, state.mip_primal_bound * self._unit
        # At the root, sub-MILPs have no limit and take most of the time. Later they have one.
        best = self._ledger.best
        is_near = best - bounds[0] < min(_NEAR * abs(best), _LEFT * (best - self._plain))
        if self._may_nest and self._nests != (nodes > 0 or not is_near):
            self._nests = not self._nests
            set_options(self._highs, dict.fromkeys(_SUB_MILPS, self._nests))
        self.was_stopped |= self._enough(nodes, *bounds)
        return self.was_stopped
