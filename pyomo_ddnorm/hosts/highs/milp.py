"""Hand a MILP to HiGHS's own branch-and-cut, for the sake of its cuts."""

import math
from typing import Any

import highspy
import numpy as np

from pyomo_ddnorm.hosts.highs.indicators import is_milp, with_indicators
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.highs import check, new_highs, run_watched, set_options
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.ledger import Ledger

_Status = highspy.HighsModelStatus
_WITH_A_BOUND = _Status.kOptimal, _Status.kTimeLimit, _Status.kInterrupt, _Status.kSolutionLimit
# Its bounds cannot be checked, so HiGHS gets only numbers that its tolerances are made for.
_LEAST_CELL, _LARGEST_CELL, _LARGEST_BOUND, _COST_RANGE = 1e-4, 1e5, 1e8, 1e7


def may_hand_over(ledger: Ledger) -> bool:
    """Whether the problem suits it, and the user asks for nothing that needs our own tree."""
    settings = ledger.settings
    hooked = settings.cut_callback or settings.record_tree or settings.executor is not None
    ours = hooked or settings.method == "paper" or settings.diagram == "on"
    return not ours and is_milp(ledger.problem)


def hand_over(ledger: Ledger, domain: Domain, outside: float) -> None:
    """Search a domain, outside which no point is worth less than `outside`.

    The ledger is left open if the numbers are unsafe, HiGHS fails, or the MILP is unbounded.
    """
    milp = with_indicators(ledger.problem, domain)
    if milp is not None and _is_well_scaled(milp):
        _Run(ledger, milp, outside).search()


def _is_well_scaled(milp: Problem) -> bool:
    cells, costs = (np.abs(numbers[numbers != 0]) for numbers in (milp.rows.data, milp.linear))
    bounds = np.abs(np.concatenate([milp.lower, milp.upper, milp.row_lower, milp.row_upper]))
    return bool(
        ((_LEAST_CELL <= cells) & (cells <= _LARGEST_CELL)).all()
        and (bounds[bounds < np.inf] <= _LARGEST_BOUND).all()
        and costs.max(initial=0.0) <= _COST_RANGE * costs.min(initial=np.inf)
    )


class _Run:
    """One run of HiGHS's MILP solver, which reports to the ledger as it goes."""

    def __init__(self, ledger: Ledger, milp: Problem, outside: float) -> None:
        self._ledger, self._milp, self._outside = ledger, milp, outside
        self._counted, self._nodes = np.unique(ledger.problem.entries.variable), ledger.nodes
        costs = np.abs(milp.linear[milp.linear != 0])
        self._unit = 2.0 ** math.floor(math.log2(costs.min())) if len(costs) else 1.0
        self._columns = np.arange(milp.size, dtype=np.int32)

    def search(self) -> None:
        ledger, highs = self._ledger, self._load()
        highs.cbMipImprovingSolution.subscribe(
            lambda event: self._offer(event.data_out.mip_solution)
        )
        highs.cbMipInterrupt.subscribe(self._show_progress)
        if not run_watched(highs, ledger.clock, highs.cbMipInterrupt):
            return
        status, info, solution = highs.getModelStatus(), highs.getInfo(), highs.getSolution()
        ledger.nodes = self._nodes + max(info.mip_node_count, 0)
        bound = (
            info.mip_dual_bound * self._unit
            if status in _WITH_A_BOUND and info.valid
            else -math.inf
        )
        if solution.value_valid:
            self._repair(highs, np.array(solution.col_value))
        bound = min(math.inf if status == _Status.kInfeasible else bound, self._outside)
        if (
            bound <= ledger.best + 1e-7 * abs(ledger.best) + ledger.settings.abs_gap
        ):  # else it erred
            ledger.prove(bound)

    def _load(self) -> Any:
        milp, ledger, settings = self._milp, self._ledger, self._ledger.settings
        highs = new_highs(
            milp.rows,
            milp.row_lower,
            milp.row_upper,
            threads=settings.threads,
            mip_feasibility_tolerance=1e-7,
            mip_rel_gap=0.9 * settings.rel_gap,
            mip_abs_gap=0.9 * settings.abs_gap / self._unit,
            mip_max_nodes=int(min(settings.node_limit - self._nodes, 2**31 - 1)),
        )
        check(highs.changeColsBounds(milp.size, self._columns, milp.lower, milp.upper))
        check(highs.changeColsCost(milp.size, self._columns, milp.linear / self._unit))
        check(highs.changeColsIntegrality(milp.size, self._columns, milp.integer.astype(np.uint8)))
        check(highs.changeObjectiveOffset(milp.constant / self._unit))
        if ledger.point is not None:
            start = np.append(ledger.point, ledger.point[self._counted] != 0)
            if milp.is_feasible(start):
                check(highs.setSolution(milp.size, self._columns, start))
            elif self._outside < math.inf:  # the domain has dropped the incumbent
                set_options(highs, {"objective_bound": self._outside / self._unit})
        return highs

    def _offer(self, values: Floats) -> None:
        x, indicators = np.split(np.array(values), [self._ledger.problem.size])
        x[self._counted[indicators < 0.5]] = 0.0
        self._ledger.offer(x)

    def _repair(self, highs: Any, values: Floats) -> None:
        """Offer the last solution, and solve again with its integers fixed, in case any leaked."""
        self._offer(values)
        milp, whole = self._milp, np.round(values)
        if (whole != values)[milp.integer].any():
            ends = (np.where(milp.integer, whole, bound) for bound in (milp.lower, milp.upper))
            check(highs.changeColsBounds(milp.size, self._columns, *ends))
            check(
                highs.changeColsIntegrality(milp.size, self._columns, np.zeros(milp.size, np.uint8))
            )
            ran = run_watched(highs, self._ledger.clock, highs.cbSimplexInterrupt)
            if ran and highs.getModelStatus() == _Status.kOptimal:
                self._offer(highs.getSolution().col_value)

    def _show_progress(self, event: Any) -> None:
        self._ledger.nodes = self._nodes + max(event.data_out.mip_node_count, 0)
        self._ledger.prove(-math.inf)
