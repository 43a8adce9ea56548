"""A convex quadratic form as a weighted sum of squares, which stays sparse if the form is."""

from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.cholesky import pivoted_cholesky
from pyomo_ddnorm.numerics.rounding import UNIT
from pyomo_ddnorm.numerics.sparse_cholesky import sparse_cholesky
from pyomo_ddnorm.problem.convexity import ROUNDING

_SMALL, _DENSE_SHARE = 300, 0.05
_SPARSE_SHIFT = 1e-10


def sum_of_squares(form: Any) -> tuple[Any, Floats]:
    """F and w with x' form x >= w @ (F x)^2. A factor is that of the form less its own rounding.

    A form that is singular to within rounding is taken to be singular, as in `is_convex`.
    """
    count = form.shape[0]
    size = np.sqrt(form.diagonal())
    scaled = sparse.diags_array(1 / size) @ form @ sparse.diags_array(1 / size)
    factor = None
    if count > _SMALL and form.nnz <= _DENSE_SHARE * count**2:
        if (abs(form).sum(axis=1) <= (2 + ROUNDING) * form.diagonal()).all():
            return _pairs(form)
        factor = _sparse_factor(scaled)
    if factor is None:
        factor = _dense_factor(scaled.toarray())
    return factor @ sparse.diags_array(size), np.ones(factor.shape[0])


def _pairs(form: Any) -> tuple[Any, Floats]:
    """With a dominant diagonal, each cell q gives |q| (x_i + sign(q) x_j)^2."""
    cells = sparse.coo_array(sparse.triu(form, 1))
    each = sparse.eye_array(form.shape[0]).tocsr()
    rest = (2 - ROUNDING) * form.diagonal() - abs(form).sum(axis=1)
    pairs = each[cells.row] + sparse.diags_array(np.sign(cells.data)) @ each[cells.col]
    return sparse.vstack([pairs, each[rest > 0]]), np.append(np.abs(cells.data), rest[rest > 0])


def _sparse_factor(form: Any) -> Any:
    shifted = form - _SPARSE_SHIFT * sparse.eye_array(form.shape[0])
    if (factor := sparse_cholesky(shifted)) is None:
        return None
    defect = abs(shifted - factor @ factor.T).sum(axis=1).max()
    return factor.T if defect < 0.01 * _SPARSE_SHIFT else None


def _dense_factor(form: Floats) -> Any:
    count = len(form)
    for shift in 2 * UNIT * count * (count + 4), 0.0:
        factor, order = pivoted_cholesky(form - shift * np.eye(count), ROUNDING * count)
        if len(factor) == count:
            break
    return sparse.csr_array(factor[:, np.argsort(order)])
