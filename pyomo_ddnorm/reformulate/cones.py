"""A 2-norm that is only pushed down, as a column in a second-order cone."""

from dataclasses import replace

import numpy as np

from pyomo_ddnorm.presolve.editing import with_cells, with_columns, with_rows
from pyomo_ddnorm.presolve.round_groups import as_length
from pyomo_ddnorm.presolve.sums import as_formula, read_sum
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.formula import Formula
from pyomo_ddnorm.problem.matrices import as_rows
from pyomo_ddnorm.problem.problem import Problem


def with_cones(problem: Problem) -> Problem:
    """Each such length becomes a column r >= 0, with the row sum (a x)^2 - r^2 <= 0."""
    formulas, cells, cones = dict(problem.formulas), [], list[Formula]()
    for owner, formula in problem.formulas.items():
        if owner != OBJECTIVE and problem.row_lower[owner] > -np.inf:
            continue
        parts, rest = read_sum(formula, deep=False), []
        for weight, node in parts.rest:
            if weight > 0 and (length := as_length(node)):
                radius = problem.size + len(cones)
                squares = [_square(a * a, j) for j, a in zip(*length)]
                cones.append(("+", *squares, _square(-1.0, radius)))
                cells.append((weight, owner, radius))
            else:
                rest.append((weight, node))
        if len(rest) < len(parts.rest):
            formulas[owner] = as_formula(replace(parts, rest=rest))
    if not cones:
        return problem
    formulas |= dict(enumerate(cones, len(problem.row_upper)))
    wide = with_cells(with_columns(problem, np.zeros(len(cones))), *zip(*cells))
    tall = with_rows(wide, as_rows([{}] * len(cones), wide.size), -np.inf, 0.0)
    return replace(tall, formulas=formulas)


def _square(weight: float, j: int) -> Formula:
    return ("*", float(weight), ("^", ("x", int(j)), 2.0))
