"""The sparse matrices of a problem, from rows that are given as dictionaries."""

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ddnorm.problem.losses import Loss

_DENSE = 0.2  # the share of nonzeros from which a loss's matrix is stored dense


def pruned(matrix: Any) -> Any:
    """A CSR array with sorted indices and no stored zeros."""
    matrix = sparse.csr_array(matrix, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def as_rows(rows: Sequence[Mapping[int, float]], width: int) -> Any:
    starts = np.cumsum([0, *map(len, rows)])
    columns = np.fromiter(chain.from_iterable(rows), np.int64, starts[-1])
    values = np.fromiter(chain.from_iterable(row.values() for row in rows), float, starts[-1])
    return pruned(sparse.csr_array((values, columns, starts), shape=(len(rows), width)))


def as_loss_matrix(rows: Any) -> dict[str, Any]:
    """The `matrix` and `columns` of a loss over these CSR rows."""
    columns = np.unique(rows.indices).astype(np.int64)
    rows = rows[:, columns]
    dense = rows.nnz >= _DENSE * rows.shape[0] * rows.shape[1]
    matrix = rows.toarray(order="F") if dense else sparse.csc_array(rows)
    return {"matrix": matrix, "columns": columns}


def summed_loss(kind: str, parts: Sequence[tuple[float, Any]], size: int) -> Loss:
    """The sum of a u^2, a softplus(u) or a exp(u), for each a and u = u.linear'x + u.constant."""
    data = as_loss_matrix(as_rows([u.linear for _, u in parts], size))
    weights, levels = np.array([(a, u.constant) for a, u in parts], float).T.copy()
    if kind == "squared":
        return Loss(kind, **data, target=-levels, weights=weights, offset=np.zeros(len(parts)))
    target = np.full(len(parts), {"logistic": -1.0, "poisson": 0.0}[kind])
    return Loss(kind, **data, target=target, weights=weights, offset=levels)


def split_form(form: Any) -> dict[str, Any]:
    """`ridge` for the variables of x' form x that are coupled to none, and `quadratic`."""
    form = pruned((form + form.T) / 2)
    diagonal, counts = form.diagonal(), np.diff(form.indptr)
    alone = (counts == 1) & (diagonal != 0)
    form.data[np.repeat(alone, counts)] = 0.0
    form.eliminate_zeros()
    return {"ridge": np.where(alone, diagonal, 0.0), "quadratic": form if form.nnz else None}
