"""Whether the quadratic part of an objective is convex."""

from collections.abc import Container
from typing import Any

import numpy as np
from scipy import linalg, sparse

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.sparse_cholesky import sparse_cholesky
from pyomo_ddnorm.problem.problem import Problem

# Eigenvalues of a form with a unit diagonal are zero below this, times the form's size.
ROUNDING = 1e-14
LP_LOSSES = ("squared", "logistic")  # those that an LP relaxation can hold
_SMALL, _DENSE_SHARE = 300, 0.05
_FILL = 100  # a large sparse form's size counts as this many times its longest row


def coupled_variables(problem: Problem) -> Ints:
    """The variables in `quadratic`."""
    if problem.quadratic is None:
        return np.zeros(0, np.int64)
    return np.flatnonzero(abs(sparse.csr_array(problem.quadratic)).sum(axis=1))


def sparse_form(problem: Problem) -> tuple[Ints, Any]:
    """The variables in `quadratic`, and its CSR matrix over them with their ridge added."""
    used = coupled_variables(problem)
    if not len(used):
        return used, sparse.csr_array((0, 0))
    form = sparse.csr_array(problem.quadratic)[used][:, used]
    return used, sparse.csr_array(form + sparse.diags_array(problem.ridge[used]))


def coupled_form(problem: Problem) -> tuple[Ints, Floats]:
    """`sparse_form` with a dense matrix."""
    used, form = sparse_form(problem)
    return used, form.toarray()


def is_convex(problem: Problem) -> bool:
    """Whether ridge and quadratic together are convex. Losses always are."""
    if problem.quadratic is None:
        return bool((problem.ridge >= 0).all())
    used, form = sparse_form(problem)
    if (np.delete(problem.ridge, used) < 0).any():
        return False
    return not len(used) or is_semidefinite(form)


def is_semidefinite(form: Any) -> bool:
    """Of a symmetric array, dense or CSR, with no zero row."""
    size, diagonal = form.shape[0], form.diagonal()
    if not (diagonal > 0).all():
        return False
    if (abs(form).sum(axis=1) <= (2 + ROUNDING) * diagonal).all():  # Gershgorin
        return True
    if sparse.issparse(form) and (size <= _SMALL or form.nnz > _DENSE_SHARE * size**2):
        form = form.toarray()
    scaled = form * diagonal**-0.5 * diagonal[:, None] ** -0.5
    if not sparse.issparse(form):
        return not linalg.lapack.dpotrf(scaled + ROUNDING * size * np.eye(size))[1]
    return exceeds(scaled, -ROUNDING * min(size, _FILL * np.diff(form.indptr).max()))


def exceeds(form: Any, least: float) -> bool:
    """Whether the eigenvalues of a sparse symmetric array are above `least`, up to rounding."""
    return sparse_cholesky(form - least * sparse.eye_array(form.shape[0])) is not None


def first_obstacle(problem: Problem, kinds: Container[str] = LP_LOSSES) -> str | None:
    """The first part that keeps a problem from being linear rows under a convex objective, with
    losses of these kinds only.
    """
    if problem.formulas:
        return f"{problem.row_name(min(problem.formulas))} is nonlinear"
    for loss in problem.losses:
        if loss.kind not in kinds:
            return f"{problem.objective_name} has a {loss.kind} loss"
    if problem.sos:
        return f"{problem.sos[0].name} is a special ordered set"
    if not is_convex(problem):
        return f"{problem.objective_name} is not convex"
    return None
