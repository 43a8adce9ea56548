"""Give the flat variables exact slopes, by a Newton step that is bounded but never taken.

A variable that can go far at no cost cannot pay for an error in its slope. Let r be what the
gradient of such variables lacks of the slopes that they want, and H their Hessian. If H is verified
to be regular, the step w = -H^-1 r exists, and the tangent at x + w has just those slopes. Its
length in the norm of H, sqrt(r'H^-1 r), bounds what else changes.
"""

import math

import numpy as np

from pyomo_ddnorm.hosts.quadratic.relaxation.extended import gather_extended_hessian
from pyomo_ddnorm.hosts.quadratic.relaxation.layout import Model, State, Work
from pyomo_ddnorm.hosts.quadratic.relaxation.smooth import gather_hessian
from pyomo_ddnorm.numerics.cholesky import eliminate, eliminate_extended, take_root
from pyomo_ddnorm.numerics.dependence import DEPENDENT, INDEPENDENT, Basis, classify
from pyomo_ddnorm.numerics.extended import EXTENDED_COST, EXTENDED_UNIT
from pyomo_ddnorm.numerics.jit import inner
from pyomo_ddnorm.numerics.rounding import UNIT
from pyomo_ddnorm.numerics.vectors import copy, dot

# A variable pays for its slope's error, or has an exact slope, or could not be given one.
PAYS, EXACT, REFUSED = range(3)
_SLACK = 1.25  # over sqrt(4 / 3), since H >= 3/4 L L'
_COST_ROUNDING = 1e-13


@inner
def _own_slope(model: Model, state: State, work: Work, j: int) -> float:
    """The part of a variable's slope that no move of the fit or of an equality row can cancel."""
    rows, total = model.rows, work.dual.slope[j] + model.smooth.cost[j]
    for i in model.terms.budgets:
        for k in range(rows.start[i], rows.start[i + 1]):
            total += state.multipliers[i] * rows.coefficient[k] if rows.variable[k] == j else 0.0
    return total


@inner
def _follows(model: Model, state: State, work: Work, basis: Basis, k: int, length: float) -> bool:
    """Whether the dependent column in row k gets the slope it wants once those above it do."""
    own = _own_slope(model, state, work, work.members[work.free[k]])
    miss, steepest = own, 0.0
    for i in range(k):
        slope = _own_slope(model, state, work, work.members[work.free[i]])
        miss -= basis.combination[i] * slope
        steepest = max(steepest, abs(slope) / basis.norms[i])
    return abs(miss) <= _COST_ROUNDING * length * steepest


@inner
def exact_slopes(
    model: Model, state: State, work: Work, count: int, extended: bool
) -> tuple[float, int]:
    """The length of the step for the first `count` members, and how many it had to leave out."""
    data, smooth, rows, terms, _, _ = model
    copy(work.safe_bend, work.bend)
    if extended:
        gather_extended_hessian(data, smooth, rows, work, count)
    else:
        gather_hessian(data, smooth, rows, work, count)
    error = (smooth.summands + count) * (EXTENDED_UNIT if extended else 2.0 * UNIT)
    factor, rests, order, dual = work.factor, work.factor_rest, work.free, work.dual
    basis = Basis(factor, count, work.norms, work.form_norms, work.step, work.spare)
    solved, errors = work.local_gradient, work.local_noise  # L^-1 r, and the errors of r
    k, refused, squares, blur = int(np.int64(0)), 0, 0.0, 0.0
    for a in range(count):
        j, order[k] = work.members[a], a
        basis.norms[k] = math.sqrt(abs(work.hessian[a * count + a]) + 4.0 * terms.curvature[j])
        basis.form_norms[k] = smooth.form_norms[j]
        for i in range(k + 1):
            factor[k * count + i] = work.hessian[a * count + order[i]]
            if extended:
                rests[k * count + i] = work.hessian_rest[a * count + order[i]]
        pivot = (
            eliminate_extended(factor, rests, count, k) if extended else eliminate(factor, count, k)
        )
        kind, length = classify(basis, k, pivot, error, extended)
        work.tally.effort += (k * k + 100.0) * (0.5 * EXTENDED_COST if extended else 1.0)
        dual.role[j] = EXACT
        if kind == INDEPENDENT:
            take_root(factor, rests, k * count + k, extended)
            lack = work.gradient[j] + dual.slope[j]
            errors[k] = work.error[j] + 2.0 * UNIT * (abs(work.gradient[j]) + abs(lack))
            solved[k] = lack - dot(factor[k * count : k * count + k], solved)
            solved[k] /= factor[k * count + k]
            squares += solved[k] ** 2
            doubt = errors[k] + (k + 3) * UNIT * length * math.sqrt(squares)
            for i in range(k):
                doubt += abs(basis.combination[i]) * errors[i]
            blur, k = blur + doubt * doubt / pivot, k + 1
        elif kind != DEPENDENT or not _follows(model, state, work, basis, k, length):
            dual.role[j], refused = REFUSED, refused + 1
    return _SLACK * (math.sqrt(squares) + math.sqrt(blur)), refused
