"""The largest gain / sqrt(risk) is the least risk(y) with gain(y) = 1, for y = s x and s > 0."""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Bools, Floats
from pyomo_ddnorm.presolve.editing import (
    is_curved,
    is_linear_row,
    with_columns,
    with_rows,
    without_rows,
)
from pyomo_ddnorm.presolve.reduction import FEW_BOUNDS, Reduction
from pyomo_ddnorm.presolve.rising import Layer
from pyomo_ddnorm.presolve.sums import Sum, as_matrix, plus_objective, read_sum
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.formula import times
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.l0 import L0


def homogenise(problem: Problem, kept: Bools) -> Reduction | None:
    """Counts do not change with s. Of many bounds other than 0, only those `kept` become rows."""
    entries, size = problem.entries, problem.size
    if list(problem.formulas) != [OBJECTIVE] or is_curved(problem) or problem.linear.any():
        return None
    counts = OBJECTIVE not in entries.owner and all(
        entries.scales[k] == L0() for k in set(entries.scale)
    )
    if not counts or problem.integer.any() or problem.rows[entries.rows].nnz:
        return None
    if (found := _gain_and_risk(problem)) is None:
        return None
    gain, risk, unit = found
    boxed = np.isfinite(limits := np.array([problem.lower, problem.upper])) & (limits != 0)
    held = np.flatnonzero(boxed.any(axis=0) & (kept | (boxed.sum() <= FEW_BOUNDS)))
    sides = np.where(boxed, limits, np.array([[-np.inf], [np.inf]]))[:, held]
    rowed = with_rows(problem, sparse.eye_array(size, format="csr")[held], *sides)
    cone = replace(
        rowed,
        constant=0.0,
        formulas={},
        lower=np.where(problem.lower >= 0, 0.0, -np.inf),
        upper=np.where(problem.upper <= 0, 0.0, np.inf),
    )
    linear = np.flatnonzero(is_linear_row(rowed))
    cone = with_columns(without_rows(cone, linear), np.zeros(1))
    lower, upper = rowed.row_lower[linear], rowed.row_upper[linear]
    for limit, which, least, most in (
        (upper, lower == upper, 0.0, 0.0),
        (upper, (lower < upper) & np.isfinite(upper), -np.inf, 0.0),
        (lower, (lower < upper) & np.isfinite(lower), 0.0, np.inf),
    ):
        rows = sparse.hstack([rowed.rows[linear[which]], -limit[which, None]])
        cone = with_rows(cone, rows, least, most)
    normal = as_matrix([_homogeneous(gain, size)], size + 1)
    cone = plus_objective(with_rows(cone, normal, 1.0, 1.0), risk.as_objective(size + 1))

    def forth(x: Floats) -> Floats:
        x = np.append(x, 1.0)
        return x / level if (level := (normal @ x)[0]) > 0 else x

    def bound(least_risk: float) -> float:
        best = unit * (1 + 1e-14) / math.sqrt(least_risk) if least_risk > 0 else math.inf
        return problem.constant - best

    def back(y: Floats) -> Floats:
        return y[:size] / (y[size] or 1.0)

    work = {"made the quotient a quadratic": 1}
    return Reduction(cone, work, back, forth, bound, np.arange(size), relaxes=True)


def _gain_and_risk(problem: Problem) -> tuple[Sum, Sum, float] | None:
    """The objective as -unit * gain / sqrt(risk), with the risk homogeneous in [x, 1]."""
    whole, size = read_sum(problem.formulas[OBJECTIVE], deep=False), problem.size
    if len(whole.rest) != 1 or whole.rest[0][1][0] != "/" or whole.linear or whole.constant:
        return None
    [(factor, (_, top, bottom))] = whole.rest
    gain, root = read_sum(times(-math.copysign(1, factor), top), deep=False), Layer.of(bottom)
    if not (gain.is_affine and root and root.name == "^" and root.power == 0.5):
        return None
    risk = read_sum(root.operand).with_plain_squares()
    if root.constant or root.factor <= 0 or risk.rest or risk.softplus or risk.losses:
        return None
    pairs = [(a, j, size) for j, a in _homogeneous(risk, size).linear.items() if a]
    risk = Sum(
        pairs=risk.pairs + pairs, squares=[(a, _homogeneous(u, size)) for a, u in risk.squares]
    )
    return (gain, risk, abs(factor) / root.factor) if risk.is_curved and risk.is_convex() else None


def _homogeneous(affine: Sum, size: int) -> Sum:
    return Sum(linear=affine.linear | {size: affine.constant})
