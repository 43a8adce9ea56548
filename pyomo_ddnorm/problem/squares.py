"""Convex forms as sums of squares, for solvers that cut each square."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.cholesky import pivoted_cholesky
from pyomo_ddnorm.numerics.rounding import UNIT
from pyomo_ddnorm.problem.convexity import ROUNDING, coupled_form, coupled_variables
from pyomo_ddnorm.problem.losses import Loss
from pyomo_ddnorm.problem.matrices import pruned
from pyomo_ddnorm.problem.problem import Problem


def affine_rows(matrix: Any, columns: Ints, shift: Floats) -> Iterator[tuple[Ints, Floats, float]]:
    """Each entry of matrix @ x[columns] + shift, as its columns, coefficients and constant."""
    rows = sparse.csr_array(matrix)
    for begin, end, constant in zip(rows.indptr, rows.indptr[1:], shift):
        yield columns[rows.indices[begin:end]], rows.data[begin:end], float(constant)


def whole_form(problem: Problem) -> Any:
    """The upper triangle U for which x' U x is the ridge and the quadratic form together."""
    form = sparse.diags_array(problem.ridge)
    if problem.quadratic is not None:
        form = form + sparse.triu(problem.quadratic) + sparse.triu(problem.quadratic, 1)
    return pruned(form)


def with_squares_completed(problem: Problem) -> Problem:
    """r x^2 + c x as a loss, where its least point lies between the bounds of x.

    Multiplied out, its parts cancel there, and a solver's tolerances on each swamp their sum.
    """
    ridge, linear = problem.ridge.copy(), problem.linear.copy()
    centre = -linear / np.where(ridge > 0, 2 * ridge, np.inf)
    is_inside = (centre != 0) & (problem.lower < centre) & (centre < problem.upper)
    is_inside[coupled_variables(problem)] = False
    is_inside[problem.entries.variable[problem.entries.is_count]] = False  # it has a perspective
    if not len(own := np.flatnonzero(is_inside)):
        return problem
    centre, unit = centre[own], sparse.csc_array(sparse.identity(len(own)))
    loss, paid = (
        Loss("squared", unit, own, centre, ridge[own], 0 * centre),
        float(ridge[own] @ centre**2),
    )
    constant = problem.constant - paid * (1 + (len(own) + 6) * UNIT)
    ridge[own] = linear[own] = 0.0
    losses = (*problem.losses, loss)
    return replace(problem, ridge=ridge, linear=linear, constant=constant, losses=losses)


def factored_form(problem: Problem) -> tuple[Ints, Floats]:
    """The variables of a convex quadratic form, and R such that with their ridge it is |R x|^2."""
    used, form = coupled_form(problem)
    factor, order = pivoted_cholesky(form, ROUNDING * len(used))
    return used[order], without_noise(factor)


def without_noise(factor: Floats) -> Floats:
    """Zero what a factorisation cannot tell from zero, column by column."""
    return np.where(abs(factor) > 1e-14 * np.linalg.norm(factor, axis=0), factor, 0.0)
