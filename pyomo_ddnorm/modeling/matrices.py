"""Matrices from linear expressions."""

from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ddnorm.modeling.form import Form
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.problem.matrices import as_rows

_BLOCK = 256  # columns that are compared at a time


def stack(forms: Sequence[Form]) -> tuple[Any, Ints, Floats]:
    """(A, columns, c), such that the affine forms are A @ x[columns] + c."""
    width = 1 + max(chain.from_iterable([form.linear for form in forms]), default=0)
    matrix = as_rows([form.linear for form in forms], width)
    columns = np.unique(matrix.indices).astype(np.int64)
    return matrix[:, columns], columns, np.array([form.constant for form in forms])


def same_matrix(first: Any, second: Any) -> bool:
    if first.shape != second.shape or sparse.issparse(first) != sparse.issparse(second):
        return False
    if sparse.issparse(first):
        return not (first != second).nnz
    blocks = (slice(j, j + _BLOCK) for j in range(0, first.shape[1], _BLOCK))
    return all(np.array_equal(first[:, block], second[:, block]) for block in blocks)
