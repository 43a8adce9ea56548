"""Losses over a data matrix, which is copied once and then kept whole."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from pyomo.core.expr import ExternalFunctionExpression
from scipy import sparse

from pyomo_ddnorm.arrays import Floats
from pyomo_ddnorm.modeling.arguments import Vector, is_number, listed, numeric
from pyomo_ddnorm.modeling.arithmetic import is_constant, number
from pyomo_ddnorm.modeling.errors import ModelError, brief
from pyomo_ddnorm.modeling.nodes import Function
from pyomo_ddnorm.problem.losses import Loss

_TILE = 512  # a copy that changes the memory order goes tile by tile, to stay in the cache


def squared_loss(X: Any, x: Any, y: Any, *, intercept: Any = None, weights: Any = None) -> Any:
    """The sum over rows i of weights_i (y_i - X_i x - intercept)^2.

    X is an array, nested lists, a DataFrame or a scipy.sparse matrix.
    """
    return _loss("squared", X, x, y, intercept, weights)


def logistic_loss(X: Any, x: Any, y: Any, *, intercept: Any = None, weights: Any = None) -> Any:
    """The sum over rows i of weights_i log(1 + exp(-y_i (X_i x + intercept))), for y_i = -1 or 1.

    X is an array, nested lists, a DataFrame or a scipy.sparse matrix.
    """
    return _loss("logistic", X, x, y, intercept, weights)


@dataclass(frozen=True, eq=False)
class LossFunction(Function):
    """Its arguments are one for each column, and then the Params among its data.

    `data` holds the targets, the weights and the offset, end to end. Params go to the `slots`.
    """

    kind: Literal["squared", "logistic"]
    matrix: Any
    data: Floats
    slots: tuple[int, ...]

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"{self.kind}_loss"

    def loss(self, args: Sequence[Any]) -> Loss:
        """With the Params at their present values, over columns 0, 1, ..."""
        count, width = self.matrix.shape
        data = self.data.copy()
        data[list(self.slots)] = [number(arg) for arg in args[width:]]
        self.check(data, np.ones(len(data), bool))
        offset = np.full(count, data[-1])
        return Loss(self.kind, self.matrix, np.arange(width), data[:count], data[count:-1], offset)

    def check(self, data: Floats, known: np.ndarray) -> None:
        count = self.matrix.shape[0]
        valid = np.isfinite(data)
        valid[count:-1] &= data[count:-1] >= 0
        if self.kind == "logistic":
            valid[:count] = np.abs(data[:count]) == 1
        for i in np.flatnonzero(known & ~valid)[:1]:
            if i < count:
                item, rule = f"y[{i}]", "finite" if self.kind == "squared" else "-1 or 1"
            elif i < 2 * count:
                item, rule = f"weights[{i - count}]", "finite and not negative"
            else:
                item, rule = "the intercept", "finite"
            raise ModelError(f"{self.name}: {item} is {data[i]:g}, but it must be {rule}")

    def evaluate(self, args: Sequence[float]) -> float:
        return self.loss(args).value(np.array(args[: self.matrix.shape[1]], float))


def _loss(
    kind: Literal["squared", "logistic"], X: Any, x: Any, y: Any, intercept: Any, weights: Any
) -> Any:
    name = f"{kind}_loss"
    if isinstance(intercept, bool):
        raise ModelError(f"{name}: intercept must be a variable or a number, not {intercept}")
    vector = Vector(name, x)
    entries = _in_column_order(vector, X)
    offset = numeric(0.0 if intercept is None else intercept, f"{name}: intercept")
    has_ones = not is_constant(offset)
    matrix = _copy(name, X, entries, has_ones)
    if has_ones:
        entries, offset = [*entries, offset], 0.0
    count = matrix.shape[0]
    weights = 1.0 if weights is None else weights
    items = [*_per_row(name, "y", y, count), *_per_row(name, "weights", weights, count), offset]
    known = np.array([is_number(item) for item in items])
    data = np.array([item if is_number(item) else np.nan for item in items], float)
    function = LossFunction(kind, matrix, data, tuple(np.flatnonzero(~known).tolist()))
    function.check(data, known)
    return ExternalFunctionExpression((*entries, *(items[i] for i in function.slots)), function)


def _in_column_order(vector: Vector, X: Any) -> list[Any]:
    """The columns of a DataFrame go by name, if their names are the indices of x."""
    names = list(getattr(X, "columns", ()))
    if names and names != list(range(len(names))) and len(names) == len(vector):
        for labels in vector.labellings():
            by_label = dict(zip(labels, vector.entries))
            if len(by_label) == len(names) and by_label.keys() == set(names):
                return [by_label[name] for name in names]
    return vector.entries


def _per_row(name: str, role: str, given: Any, count: int) -> list[Any]:
    items = listed(given)
    items = [given] * count if items is None else items
    if len(items) != count:
        raise ModelError(f"{name}: {role} has {len(items)} items, but X has {count} rows")
    items = [item if is_number(item) else numeric(item, f"{name}: {role}") for item in items]
    for i, item in enumerate(items):
        if not is_constant(item):
            raise ModelError(f"{name}: {role}[{i}] is {brief(item)}, but must hold no variable")
    return items


def _copy(name: str, X: Any, entries: list[Any], has_ones: bool) -> Any:
    """A read-only float64 copy, in Fortran order or CSC, with a column of ones if asked."""
    try:
        source = X if sparse.issparse(X) else np.asarray(X)
        if source.dtype.kind not in "biuf":
            source = source.astype(
                float, casting="same_kind" if source.dtype == complex else "unsafe"
            )
    except (TypeError, ValueError) as error:
        raise ModelError(f"{name}: X must be a matrix of real numbers ({error})") from None
    if source.ndim != 2 or source.shape[1] != len(entries):
        raise ModelError(
            f"{name}: X has the shape {source.shape}, but it needs rows with one column for each "
            f"of the {len(entries)} entries of x"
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
