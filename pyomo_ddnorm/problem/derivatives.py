"""Derivatives of a problem at a point, for local steps and for the centre of an ellipsoid."""

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem

_STEP = 1e-7


def smooth_gradient(problem: Problem, x: Floats) -> Floats:
    """Of the objective without its formula and its terms."""
    total = problem.linear + 2 * problem.ridge * x
    if problem.quadratic is not None:
        total += 2 * (problem.quadratic @ x)
    for loss in problem.losses:
        total[loss.columns] += loss.matrix.T @ loss.derivatives(loss.fit(x))[0]
    return total


def smooth_hessian(problem: Problem, x: Floats, chosen: Ints) -> Floats:
    """Of the same, as a dense matrix over some variables in rising order."""
    total = np.diag(2 * problem.ridge[chosen])
    if problem.quadratic is not None:
        total += 2 * sparse.csr_array(problem.quadratic)[chosen][:, chosen].toarray()
    for loss in problem.losses:
        used = np.flatnonzero(np.isin(loss.columns, chosen))
        part, places = loss.matrix[:, used], np.searchsorted(chosen, loss.columns[used])
        products = (part.T * loss.derivatives(loss.fit(x))[1]) @ part
        total[np.ix_(places, places)] += products.toarray() if sparse.issparse(part) else products
    return total


def gradient(problem: Problem, x: Floats) -> Floats:
    """Of the objective. A slope that does not exist counts as 0."""
    total = smooth_gradient(problem, x)
    if OBJECTIVE in problem.formulas:
        np.add.at(total, *problem.objective_tape.slopes(x)[1:])
    own = problem.entries.owner == OBJECTIVE
    np.add.at(total, problem.entries.variable[own], _entry_slopes(problem, x)[own])
    return total


def jacobian(problem: Problem, x: Floats) -> sparse.csr_array:
    """Of the rows. A slope that does not exist counts as 0."""
    rows, columns, slopes = curved_slopes(problem, x)
    if not len(rows):
        return problem.rows
    return problem.rows + sparse.csr_array((slopes, (rows, columns)), problem.rows.shape)


def curved_slopes(problem: Problem, x: Floats) -> tuple[Ints, Ints, Floats]:
    """The rows, columns and values that formulas and terms add to the Jacobian. Repeats add up."""
    entries = problem.entries
    rows, columns, slopes = problem.row_tape.slopes(x)
    if not len(entries.rows):
        return rows, columns, slopes
    own = entries.owner != OBJECTIVE
    return (
        np.append(rows, entries.owner[own]),
        np.append(columns, entries.variable[own]),
        np.append(slopes, _entry_slopes(problem, x)[own]),
    )


def _entry_slopes(problem: Problem, x: Floats) -> Floats:
    """From the side nearer 0, to which a point on a jump belongs."""
    entries = problem.entries
    with np.errstate(all="ignore"):
        rise = entries.values(x) - entries.values(x * (1 - _STEP))
        return np.nan_to_num(rise / (_STEP * x[entries.variable]), posinf=0, neginf=0)
