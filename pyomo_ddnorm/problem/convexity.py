"""Whether the quadratic part of an objective is convex."""

import numpy as np
from scipy import linalg, sparse

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.problem.problem import Problem

# Eigenvalues of a form with a unit diagonal are zero below this, times the form's size.
ROUNDING = 1e-14


def coupled_form(problem: Problem) -> tuple[Ints, Floats]:
    """The variables in `quadratic`, and its dense matrix over them with their ridge added."""
    if problem.quadratic is None:
        return np.zeros(0, np.int64), np.zeros((0, 0))
    form = sparse.csr_array(problem.quadratic)
    used = np.flatnonzero(abs(form).sum(axis=1))
    return used, form[used][:, used].toarray() + np.diag(problem.ridge[used])


def is_convex(problem: Problem) -> bool:
    """Whether ridge and quadratic together are convex. Losses always are."""
    used, form = coupled_form(problem)
    if (np.delete(problem.ridge, used) < 0).any() or (form.diagonal() <= 0).any():
        return False
    size = np.sqrt(form.diagonal())
    try:
        linalg.cholesky(form / np.outer(size, size) + ROUNDING * len(used) * np.eye(len(used)))
    except linalg.LinAlgError:
        return False
    return True


def first_obstacle(problem: Problem) -> str | None:
    """The first part that keeps a problem from being linear rows under a convex objective."""
    if problem.formulas:
        return f"{problem.row_name(min(problem.formulas))} is nonlinear"
    if problem.sos:
        return f"{problem.sos[0].name} is a special ordered set"
    if not is_convex(problem):
        return f"{problem.objective_name} is not convex"
    return None
