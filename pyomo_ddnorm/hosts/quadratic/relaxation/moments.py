"""The quadratic part of an objective, formed from its data in twice the working precision."""

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.extended import add_products, plain_two_sum
from pyomo_ddnorm.problem.convexity import sparse_form
from pyomo_ddnorm.problem.losses import Loss
from pyomo_ddnorm.problem.problem import Problem


def bordered_gram(problem: Problem, losses: list[Loss], variables: Ints) -> tuple[Floats, Floats]:
    """[[gram, linear / 2], [linear' / 2, constant]] with these squared losses, and its rest."""
    count = len(variables)
    total, rest = np.zeros((2, count + 2, count + 2))
    if problem.quadratic is not None:
        coupled, form = sparse_form(problem)
        places, columns = _matches(variables, coupled)
        total[np.ix_(places, places)] = form[columns][:, columns].toarray()
    total[count, :count] = total[:count, count] = 0.5 * problem.linear[variables]
    total[count, count] = problem.constant
    for loss in losses:
        places, columns = _matches(variables, loss.columns)
        part = loss.matrix[:, columns]
        ends = np.c_[-loss.target, loss.offset]
        part = sparse.hstack([part, ends]) if sparse.issparse(part) else np.c_[part, ends]
        cells = np.ix_(*[np.r_[places, count, count + 1]] * 2)
        high, low = np.ascontiguousarray(total[cells]), np.ascontiguousarray(rest[cells])
        add_products(part, part, loss.weights, high, low)
        total[cells], rest[cells] = high, low
    for high, low in (total, rest), (total.T, rest.T):  # add the offsets to the targets
        high[count], lost = plain_two_sum(high[count], high[-1])
        low[count] += lost + low[-1]
    return total[:-1, :-1], rest[:-1, :-1]


def _matches(first: Ints, second: Ints) -> tuple[Ints, Ints]:
    """Where each of two lists of distinct variables holds those that they share."""
    return np.intersect1d(first, second, assume_unique=True, return_indices=True)[1:]
