"""Where SCIP's word is no proof. It reads 1e-9 as zero, and 1e20 as infinite."""

import math
from dataclasses import replace

import numpy as np

from pyomo_ddnorm.hosts.scip.columns import FAR, Columns
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.presolve.conditioning import LEAST_PIVOT, has_near_dependence
from pyomo_ddnorm.problem.convexity import is_convex
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.formula import LossFormula, unordered_nodes
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.reformulate.sizes import curvature, loss_at_zero

_REACH = 1e5  # a column that can outweigh the targets by this factor can use a near dependence


def doubt_of_bounds(problem: Problem, root: Domain) -> str | None:
    """Why no bound of SCIP's counts for this problem, if none does."""
    extent = np.maximum(-root.lower, root.upper)
    parts = unordered_nodes(*problem.formulas.values())
    in_formulas = tuple(part.loss for part in parts if isinstance(part, LossFormula))
    if _has_near_dependence(replace(problem, losses=problem.losses + in_formulas), extent):
        return "some columns of a loss are more nearly dependent than SCIP can tell"
    return None


def has_huge_bounds(problem: Problem, columns: Columns) -> bool:
    scaled = np.r_[columns.lower / columns.unit, columns.upper / columns.unit]
    sizes = abs(np.r_[scaled, problem.row_lower, problem.row_upper])
    return bool(((sizes >= FAR) & (sizes < math.inf)).any())


def _has_near_dependence(problem: Problem, extent: Floats) -> bool:
    """Columns with a ridge or a modest range are left out, since they cannot grow to use one."""
    at_zero = loss_at_zero(problem)
    squares = curvature(problem)
    held = extent <= _REACH * np.sqrt(at_zero / np.maximum(squares, 1e-200))
    held |= problem.ridge > LEAST_PIVOT * squares
    return has_near_dependence(problem, ~held)


def missing_bounds(problem: Problem, box: Domain) -> str | None:
    """Names the variables of nonconvex parts for which the rows imply no bounds."""
    curved = np.zeros(problem.size, bool) if is_convex(problem) else curvature(problem) > 0
    curved[problem.row_tape.variables] = curved[problem.objective_tape.variables] = True
    free = np.flatnonzero(curved & np.isinf(box.upper - box.lower))
    if not len(free):
        return None
    return f"A proof may need finite bounds on {problem.listed(free)}, which nonlinear parts hold."
