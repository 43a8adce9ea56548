"""A node's first level: the undecided variables, once those that are in are minimised out."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pyomo_ddnorm.hosts.quadratic.subset.regression import Regression
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.dependence import DEPENDENT, DOUBTFUL, INDEPENDENT, dependence_in_gram
from pyomo_ddnorm.numerics.extended import EXTENDED_UNIT, add_products
from pyomo_ddnorm.numerics.rounding import UNIT

_CLEAR = 1e4  # a chosen variable's pivot, against its error


class Reduced(NamedTuple):
    """See `levels` for the lengths and the rounding. `whole` is false if a variable was left out
    because it was too nearly dependent to call.
    """

    variables: Ints
    gram: Floats
    correlation: Floats
    loss: float
    lengths: Floats
    target_length: float
    rounding: float
    whole: bool = True


def reduce_roughly(regression: Regression, chosen: Ints, undecided: Ints) -> Reduced | None:
    """In doubles. None if those cannot tell that the variables that are in are independent."""
    inside = np.append(regression.always, chosen)
    rounding = regression.rounding
    gram, correlation = regression.gram, regression.correlation[undecided]
    loss = regression.constant
    lengths = np.ones(len(undecided) + 1)
    lengths[-1] = regression.target_length
    if not np.array_equal(undecided, np.arange(len(gram))):
        gram = gram.take(undecided, 0).take(undecided, 1)
    if len(inside):
        rows = regression.gram[inside]
        factor, failed = lapack.dpotrf(rows[:, inside], lower=True)
        if failed:
            return None
        inverse = lapack.dtrtri(factor, lower=True)[0]
        if not _CLEAR * rounding * np.abs(inverse).sum(axis=1).max() ** 2 < 1:
            return None
        both = np.column_stack([rows.take(undecided, 1), regression.correlation[inside]])
        both = lapack.dtrtrs(factor, both, lower=True)[0]
        lengths += np.abs(inverse.T @ both).sum(axis=0)
        shared, explained = both[:, :-1], both[:, -1]
        gram, correlation = gram - shared.T @ shared, correlation - shared.T @ explained
        loss -= explained @ explained
    return Reduced(undecided, gram, correlation, loss, lengths[:-1], lengths[-1], rounding)


def reduce_carefully(regression: Regression, chosen: Ints, undecided: Ints) -> Reduced | bool:
    """In twice the precision, which centres the columns on those that are in. They are then scaled
    to length 1 again, and dependent ones are dropped.

    Returns True if a chosen variable is dependent, so that the node holds nothing new, and False
    if that is too close to call.
    """
    objective = regression.objective
    always = len(regression.always)
    order = np.r_[regression.always, chosen, undecided]
    count = always + len(chosen)
    total, rest = objective.extended_moments(np.arange(objective.size))
    cells = np.ix_(*[np.r_[order, objective.size]] * 2)
    total = total[cells]
    rest = rest[cells]
    form_norms = np.r_[objective.form_norms[order], 0.0]
    found = dependence_in_gram(total, rest, objective.summands, form_norms, count)
    if (found.kinds[always:count] != INDEPENDENT).any() or DOUBTFUL in found.kinds[:always]:
        return DOUBTFUL not in found.kinds[:count]
    kinds = found.kinds[count:-1]
    basis = found.basis
    kept = count + np.r_[np.flatnonzero(kinds == INDEPENDENT), len(kinds)]
    shares = found.combinations[kept].T
    wanted = np.r_[basis, kept]
    # With M = [-shares; I], this is M' G M, in which the rounding of `shares` is of second order.
    high, low = (np.ascontiguousarray(part[np.ix_(kept, wanted)]) for part in (total, rest))
    add_products(-shares, total[np.ix_(basis, wanted)], np.ones(len(basis)), high, low)
    low -= shares.T @ rest[np.ix_(basis, wanted)]
    first = len(basis)
    left = (high[:, first:] - (high + low)[:, :first] @ shares) + low[:, first:]
    norms = np.sqrt(left.diagonal()[:-1])
    loss = float(left[-1, -1])
    terms = np.r_[regression.norms[order[kept[:-1]]], regression.target_length]
    terms += regression.norms[order[basis]] @ np.abs(shares)
    rounding = 2 * (len(kept) + 8) * UNIT
    errors = terms * math.sqrt((objective.summands + 4 * first**2) * EXTENDED_UNIT / rounding)
    return Reduced(
        order[kept[:-1]],
        left[:-1, :-1] / np.outer(norms, norms),
        -left[-1, :-1] / norms,
        loss,
        1 + errors[:-1] / norms,
        math.sqrt(abs(loss) + max(loss - regression.floor, 0)) + errors[-1],
        rounding,
        bool((kinds[kinds != INDEPENDENT] == DEPENDENT).all()),
    )
