"""The X of a loss: its labels, and the one copy that is made of it."""

from typing import Any, NamedTuple

import numpy as np
from pyomo.core.base import Param
from scipy import sparse

from pyomo_ddnorm.modeling.arguments import Vector
from pyomo_ddnorm.modeling.errors import ModelError, brief

_TILE = 512  # a copy that changes the memory order goes tile by tile, to stay in the cache


class Table(NamedTuple):
    """A matrix, and the labels that its rows and columns go by, if any."""

    values: Any
    rows: list[Any]
    columns: list[Any]


def as_table(name: str, X: Any) -> Table:
    """A Param is indexed by (row, column). The rows of a DataFrame go by position."""
    if not isinstance(X, Param):
        columns = list(getattr(X, "columns", ()))
        return Table(X, [], [] if columns == list(range(len(columns))) else columns)
    if X.dim() != 2 or X.mutable:
        raise ModelError(f"{name}: Param '{X.name}' must have two indices and not be mutable")
    rows, columns = (list(dict.fromkeys(key[k] for key in X.index_set())) for k in (0, 1))
    known = X.index_set()
    values = [[X[i, j] if (i, j) in known else 0.0 for j in columns] for i in rows]
    return Table(values, rows, columns)


def in_column_order(vector: Vector, columns: list[Any]) -> list[Any]:
    """The entries of x go by label, if their indices are the labels of the columns."""
    for labels in vector.labellings() if len(columns) == len(vector) else ():
        by_label = dict(zip(labels, vector.entries))
        if len(by_label) == len(columns) and by_label.keys() == set(columns):
            return [by_label[label] for label in columns]
    vector.check_labels("the columns of X", columns)
    return vector.entries


def private_copy(name: str, X: Any, entries: list[Any], has_ones: bool) -> Any:
    """A read-only float64 copy, in Fortran order or CSC, with a column of ones if asked."""
    source = _real(name, X)
    if source.ndim != 2 or source.shape[1] != len(entries):
        raise ModelError(
            f"{name}: X has the shape {source.shape}, but it needs rows with one column for each "
            f"of the {len(entries)} entries of x. The arguments go: the data X, the variables x, "
            "the targets y"
        )
    matrix = (_sparse_copy if sparse.issparse(source) else _dense_copy)(source, has_ones)
    with np.errstate(all="ignore"):
        suspects = np.flatnonzero(~np.isfinite(matrix.sum(axis=0)))
    for j in suspects:
        column = sparse.csc_array(matrix[:, [j]]).toarray()[:, 0]
        for i in np.flatnonzero(~np.isfinite(column))[:1]:
            raise ModelError(
                f"{name}: X[{i}, {j}], in the column of {brief(entries[j])}, is {column[i]}, "
                "but it must be finite"
            )
    return read_only(matrix)


def _real(name: str, X: Any) -> Any:
    """An array or a sparse matrix of real numbers, with no copy if X is one."""
    try:
        if np.ma.isMaskedArray(X) and np.ma.is_masked(X):
            return np.ma.filled(X.astype(float), np.nan)
        source = X if sparse.issparse(X) else np.asarray(X)
        if source.dtype.kind in "biuf":
            return source
        if source.dtype.kind == "c":
            raise TypeError("it is complex")
        if hasattr(X, "to_numpy"):  # pandas has a missing value of its own
            return X.astype(float).to_numpy()
        return source.astype(float)
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"{name}: X must be a matrix of real numbers, with no mutable Param ({error})"
        ) from None


def _dense_copy(source: np.ndarray, has_ones: bool) -> np.ndarray:
    count, width = source.shape
    matrix = np.empty((count, width + has_ones), order="F")
    matrix[:, width:] = 1.0
    for j in range(0, width, _TILE):
        for i in range(0, count, _TILE):
            tile = slice(i, i + _TILE), slice(j, min(j + _TILE, width))
            matrix[tile] = source[tile]
    return matrix


def _sparse_copy(source: Any, has_ones: bool) -> Any:
    matrix = sparse.csc_array(source, dtype=float, copy=source.format == "csc" and not has_ones)
    if has_ones:
        ones = sparse.csc_array(np.ones((source.shape[0], 1)))
        matrix = sparse.csc_array(sparse.hstack([matrix, ones], format="csc"))
    matrix.sum_duplicates()
    return matrix


def read_only(matrix: Any) -> Any:
    """The same matrix, locked: hosts take the same object to mean the same data."""
    (matrix.data if sparse.issparse(matrix) else matrix).flags.writeable = False
    return matrix
