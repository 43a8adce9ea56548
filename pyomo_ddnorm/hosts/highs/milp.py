"""Hand a MILP to HiGHS's own branch-and-cut, for the sake of its cuts and its heuristics."""

import math
from collections.abc import Sequence
from typing import Any

import highspy
import numpy as np

from pyomo_ddnorm.cuts.callbacks import Cut
from pyomo_ddnorm.hosts.highs.segments import Segments, is_milp, is_straight
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.highs import check, new_highs, run_watched, set_options
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.ledger import Ledger

_Status = highspy.HighsModelStatus
_WITH_A_BOUND = _Status.kOptimal, _Status.kTimeLimit, _Status.kInterrupt, _Status.kSolutionLimit
# Its bounds cannot be checked, so HiGHS gets only numbers that its tolerances are made for.
_LEAST_CELL, _LARGEST_CELL, _LARGEST_BOUND, _COST_RANGE = 1e-4, 1e5, 1e8, 1e7
# These take half of HiGHS's time, and find little once our own tree has found a good point.
_SUB_MILPS = [f"mip_heuristic_run_{name}" for name in ("rins", "rens", "root_reduced_cost")]
_SEARCHED, _NEAR = 50, 0.05  # nodes, and the relative gap
_ROUND_GAP = 0.1  # of the gap that is left: chords that will change deserve no more care


def may_hand_over(ledger: Ledger) -> bool:
    """Whether the problem suits it, and the user asks for nothing that needs our own tree."""
    settings = ledger.settings
    hooked = settings.cut_callback or settings.record_tree or settings.executor is not None
    ours = hooked or settings.method == "paper" or settings.diagram == "on"
    return not ours and is_milp(ledger.problem)


def hand_over(ledger: Ledger, domain: Domain, outside: float, cuts: Sequence[Cut] = ()) -> None:
    """Search a domain, outside which no point is worth less than `outside`.

    Curved terms get a knot at each solution, until the gap closes. The ledger is left open if a
    scale variable has no bound, the numbers are unsafe, HiGHS fails, or the MILP is unbounded.
    """
    segments = Segments(ledger.problem, domain)
    if not segments.is_bounded:
        return
    if ledger.point is not None:
        segments.add_knots(ledger.point)
    while not ledger.done:
        milp = segments.milp(cuts)
        if cuts and not _is_well_scaled(milp):
            milp = segments.milp()
        if not _is_well_scaled(milp):
            return
        bound, points = ledger.bound, _Run(ledger, segments, milp, outside).search()
        refined = [segments.add_knots(x) for x in points[-3:]]
        if is_straight(ledger.problem) or not (any(refined) or ledger.bound > bound):
            return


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


def _is_well_scaled(milp: Problem) -> bool:
    cells, costs = (np.abs(numbers[numbers != 0]) for numbers in (milp.rows.data, milp.linear))
    bounds = np.abs(np.concatenate([milp.lower, milp.upper, milp.row_lower, milp.row_upper]))
    return bool(
        ((_LEAST_CELL <= cells) & (cells <= _LARGEST_CELL)).all()
        and (bounds[bounds < np.inf] <= _LARGEST_BOUND).all()
        and costs.max(initial=0.0) <= _COST_RANGE * costs.min(initial=np.inf)
    )


def _load(milp: Problem, unit: float, **options: Any) -> Any:
    """With its objective in this unit."""
    highs = new_highs(milp.rows, milp.row_lower, milp.row_upper, **options)
    columns = np.arange(milp.size, dtype=np.int32)
    check(highs.changeColsBounds(milp.size, columns, milp.lower, milp.upper))
    check(highs.changeColsCost(milp.size, columns, milp.linear / unit))
    check(highs.changeColsIntegrality(milp.size, columns, milp.integer.astype(np.uint8)))
    check(highs.changeObjectiveOffset(milp.constant / unit))
    return highs


class _Run:
    """One run of HiGHS's MILP solver, which reports to the ledger as it goes."""

    def __init__(self, ledger: Ledger, segments: Segments, milp: Problem, outside: float) -> None:
        self._ledger, self._segments, self._milp, self._outside = ledger, segments, milp, outside
        self._nodes, self._points = ledger.nodes, list[Floats]()
        costs = np.abs(milp.linear[milp.linear != 0])
        self._unit = 2.0 ** math.floor(math.log2(costs.min())) if len(costs) else 1.0

    def search(self) -> list[Floats]:
        """The points that HiGHS has found, the best for the MILP last."""
        ledger, highs = self._ledger, self._start()
        highs.cbMipImprovingSolution.subscribe(lambda call: self._offer(call.data_out.mip_solution))
        highs.cbMipInterrupt.subscribe(self._show_progress)
        if not run_watched(highs, ledger.clock, highs.cbMipInterrupt):
            return []
        status, info, solution = highs.getModelStatus(), highs.getInfo(), highs.getSolution()
        ledger.nodes = self._nodes + max(info.mip_node_count, 0)
        bound = math.inf if status == _Status.kInfeasible else -math.inf
        if status in _WITH_A_BOUND and info.valid and self._milp.integer.any():
            bound = info.mip_dual_bound * self._unit
        if solution.value_valid:
            self._repair(highs, np.array(solution.col_value))
        bound, best = min(bound, self._outside), ledger.best
        if bound <= best + 1e-7 * abs(best) + ledger.settings.abs_gap:  # else it erred
            ledger.prove(min(bound, best))
        return self._points

    def _start(self) -> Any:
        milp, ledger, settings = self._milp, self._ledger, self._ledger.settings
        gap = 0.9 * settings.rel_gap
        if not is_straight(ledger.problem):
            left = (ledger.best - ledger.bound) / (abs(ledger.best) + abs(ledger.bound) or 1.0)
            gap = max(0.5 * gap, _ROUND_GAP * (left if left < 1 else 1.0))
        highs = _load(
            milp,
            self._unit,
            threads=settings.threads,
            mip_feasibility_tolerance=1e-7,
            mip_rel_gap=gap,
            mip_abs_gap=0.9 * settings.abs_gap / self._unit,
            mip_max_nodes=int(min(settings.node_limit - self._nodes, 2**31 - 1)),
        )
        if ledger.nodes >= _SEARCHED and ledger.best - ledger.bound < _NEAR * abs(ledger.best):
            set_options(highs, dict.fromkeys(_SUB_MILPS, False))
        if ledger.point is not None:
            start = self._segments.lift(ledger.point)
            start = np.pad(start, (0, milp.size - len(start)))
            if milp.is_feasible(start):
                check(highs.setSolution(milp.size, np.arange(milp.size, dtype=np.int32), start))
            elif self._outside < math.inf:  # the domain has dropped the incumbent
                set_options(highs, {"objective_bound": self._outside / self._unit})
        return highs

    def _offer(self, values: Floats) -> None:
        self._points.append(self._segments.point(values))
        self._ledger.offer(self._points[-1])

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
                self._ledger.offer(self._segments.point(highs.getSolution().col_value))

    def _show_progress(self, event: Any) -> None:
        self._ledger.nodes = self._nodes + max(event.data_out.mip_node_count, 0)
        self._ledger.prove(-math.inf)
