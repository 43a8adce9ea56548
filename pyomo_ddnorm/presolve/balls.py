"""Convex quadratic rows become budgets of squares, which cost a host one multiplier each.

This is for models in which the row cannot change places with the objective.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg, sparse

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.rounding import UNIT
from pyomo_ddnorm.presolve.editing import is_curved, upright, with_columns, with_entries, with_rows
from pyomo_ddnorm.presolve.reduction import Reduction
from pyomo_ddnorm.presolve.structure.milps import is_milp_with_curved_rows
from pyomo_ddnorm.presolve.sums import Sum, as_matrix, read_sum
from pyomo_ddnorm.problem.convexity import is_convex
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.matrices import pruned
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.lp import Lp

_MOST_SQUARES = 400  # each is a dense row, as the form of so few variables is
_DIAGONAL_SHARE = 0.99  # of the least eigenvalue


def square_rows(problem: Problem, may_use_scip: bool) -> Reduction | None:
    if not (problem.formulas and len(problem.entries)) or OBJECTIVE in problem.formulas:
        return None
    can_exchange = len(problem.formulas) == 1 and not is_curved(problem)
    if problem.sos or problem.integer.any() or can_exchange:
        return None
    if may_use_scip and is_milp_with_curved_rows(problem):
        return None
    problem = upright(problem)
    size, height = problem.size, len(problem.row_upper)
    terms, lines, linear = list[tuple[int, float, int]](), list[Sum](), [Sum()] * height
    for row, formula in problem.formulas.items():
        body = read_sum(formula).with_plain_squares()
        if body.rest or body.softplus or body.losses or np.isfinite(problem.row_lower[row]):
            return None
        short = _multiplied_out(body, size)
        factored = short and _factored(short, len(body.squares))
        linear[row] = body = short if short and factored else body
        if not (factored := factored or _factored(body, 0)):
            return None
        terms += [(j, weight, row) for j, weight in factored[0].items()]
        for weight, line in body.squares + factored[1]:
            terms.append((size + len(lines), weight, row))
            lines.append(line)
        if len(lines) > _MOST_SQUARES:
            return None
    if not is_convex(problem):
        return None
    matrix, levels = as_matrix(lines, size), np.array([line.constant for line in lines])
    upper = problem.row_upper - [body.constant for body in linear]
    rows = pruned(problem.rows + as_matrix(linear, size))
    lifted = replace(problem, formulas={}, rows=rows, row_upper=upper)
    lifted = with_columns(lifted, np.full(len(lines), -np.inf))
    lifted = with_rows(
        lifted, sparse.hstack([-matrix, sparse.eye_array(len(lines))]), levels, levels
    )

    def forth(x: Floats) -> Floats:
        return np.r_[x, matrix @ x + levels]

    work = {"wrote {n} quadratic row{s} as squares": len(problem.formulas)}
    return Reduction(
        with_entries(lifted, Lp(2.0), *zip(*terms)),
        work,
        lambda x: x[:size],
        forth,
        relaxes=True,
    )


def _margin(size: int, summands: int) -> float:
    """The share of its diagonal that covers the rounding of a form's sums and of its factor."""
    return 4 * (size + 1) * (size + summands + 4) * UNIT


def _multiplied_out(body: Sum, size: int) -> Sum | None:
    """More squares than variables, as one form."""
    matrix = as_matrix([line for _, line in body.squares], size)
    used = np.unique(matrix.indices).tolist()
    if body.pairs or body.linear or not len(used) < min(len(body.squares), _MOST_SQUARES):
        return None
    weights, levels = np.array([(weight, line.constant) for weight, line in body.squares]).T
    table = sparse.hstack([matrix[:, used], levels[:, None]], format="csr")
    gram = (table.T * weights @ table).toarray()
    pairs = [(gram[i, j], a, b) for i, a in enumerate(used) for j, b in enumerate(used)]
    constant = body.constant + gram[-1, -1] * (1 - _margin(len(used), len(weights)))
    return Sum(constant, dict(zip(used, 2 * gram[-1])), [pair for pair in pairs if pair[0]])


def _factored(body: Sum, summands: int) -> tuple[dict[int, float], list[tuple[float, Sum]]] | None:
    """Weights of x_j^2 and squares of sums, which together never exceed a definite form."""
    if not body.pairs:
        return {}, []
    used, form = body.form()
    if (form.diagonal() <= 0).any():
        return None
    if (form != 0).sum() == len(used) and not summands:
        return dict(zip(used.tolist(), form.diagonal())), []
    if len(used) > _MOST_SQUARES:
        return None
    lengths = np.sqrt(form.diagonal())
    scaled = form / np.outer(lengths, lengths)
    least = linalg.eigvalsh(scaled, subset_by_index=[0, 0])[0]
    margin = _margin(len(used), summands)
    if (1 - _DIAGONAL_SHARE) * least < 10 * margin:
        return None
    factor = (
        linalg.cholesky(scaled - (_DIAGONAL_SHARE * least + margin) * np.eye(len(used))) * lengths
    )
    lines = [(1.0, Sum(linear=dict(zip(used.tolist(), line.tolist())))) for line in factor]
    return dict(zip(used.tolist(), _DIAGONAL_SHARE * least * form.diagonal())), lines
