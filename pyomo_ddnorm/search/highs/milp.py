"""A MILP with no scale term, which HiGHS's own branch-and-cut solves."""

import math
from typing import Any

import highspy
import numpy as np

from pyomo_ddnorm.arrays import Floats
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.relaxations.linear.program import new_highs, run_watched
from pyomo_ddnorm.search.ledger import Ledger

_Status = highspy.HighsModelStatus
_WITH_A_BOUND = _Status.kOptimal, _Status.kTimeLimit, _Status.kInterrupt, _Status.kSolutionLimit
_WIDEST_RANGE = 1e6  # of the cells and of the costs: beyond it, HiGHS's tolerances can mislead it


def suits_highs(ledger: Ledger) -> bool:
    """Whether the problem is a well-scaled MILP, and the user asks nothing that needs our tree."""
    problem, settings = ledger.problem, ledger.settings
    curved = problem.losses or problem.quadratic is not None or problem.ridge.any()
    ours = settings.cut_callback or settings.record_tree or settings.executor is not None
    if curved or ours or len(problem.entries) or not problem.integer.any():
        return False
    sizes = _range(np.append(problem.rows.data, 1.0)), _range(problem.linear)
    return max(sizes) <= _WIDEST_RANGE


def solve_milp(ledger: Ledger) -> None:
    """Report what HiGHS finds. Infeasibility is taken on trust, but unboundedness is left open."""
    problem, settings = ledger.problem, ledger.settings
    costs = np.abs(problem.linear[problem.linear != 0])
    unit = 2.0 ** math.floor(math.log2(costs.min())) if len(costs) else 1.0
    highs = _load(problem, unit)
    highs.setOptionValue("mip_rel_gap", 0.9 * settings.rel_gap)
    highs.setOptionValue("mip_abs_gap", 0.9 * settings.abs_gap / unit)
    highs.setOptionValue("mip_max_nodes", int(min(settings.node_limit, 2**31 - 1)))
    if ledger.point is not None:
        highs.setSolution(problem.size, np.arange(problem.size, dtype=np.int32), ledger.point)
    highs.cbMipImprovingSolution.subscribe(
        lambda event: ledger.offer(np.array(event.data_out.mip_solution))
    )
    highs.cbMipInterrupt.subscribe(lambda event: _show_progress(ledger, event))
    run_watched(highs, ledger.clock, highs.cbMipInterrupt)
    status, info = highs.getModelStatus(), highs.getInfo()
    ledger.nodes = max(info.mip_node_count, 0)
    if highs.getSolution().value_valid:
        ledger.offer(np.array(highs.getSolution().col_value))
    if status == _Status.kInfeasible and ledger.point is None:
        ledger.prove(math.inf)
    elif status in _WITH_A_BOUND and info.valid and info.mip_node_count >= 0:
        bound = info.mip_dual_bound * unit
        if bound <= ledger.best + 1e-9 * abs(ledger.best) + settings.abs_gap:
            ledger.prove(bound)


def _show_progress(ledger: Ledger, event: Any) -> None:
    ledger.nodes = max(event.data_out.mip_node_count, 0)
    ledger.prove(-math.inf)


def _load(problem: Problem, unit: float) -> Any:
    highs = new_highs(
        problem.rows, problem.row_lower, problem.row_upper, mip_feasibility_tolerance=1e-7
    )
    size, columns = problem.size, np.arange(problem.size, dtype=np.int32)
    highs.changeColsBounds(size, columns, problem.lower, problem.upper)
    highs.changeColsCost(size, columns, problem.linear / unit)
    highs.changeColsIntegrality(size, columns, problem.integer.astype(np.uint8))
    highs.changeObjectiveOffset(problem.constant / unit)
    return highs


def _range(numbers: Floats) -> float:
    sizes = np.abs(numbers[numbers != 0])
    return float(sizes.max() / sizes.min()) if len(sizes) else 1.0
