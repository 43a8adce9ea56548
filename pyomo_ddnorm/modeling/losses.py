"""Losses over a data matrix, which is copied once and then kept whole."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.core.expr import ExternalFunctionExpression

from pyomo_ddnorm.losses.table import KINDS
from pyomo_ddnorm.modeling.arguments import Vector, is_number, listed, numeric
from pyomo_ddnorm.modeling.arithmetic import is_constant, number
from pyomo_ddnorm.modeling.data_matrix import as_table, in_column_order, private_copy
from pyomo_ddnorm.modeling.errors import ModelError, brief
from pyomo_ddnorm.modeling.labels import check_indices
from pyomo_ddnorm.modeling.nodes import Function, as_floats
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.losses import Loss


def squared_loss(X: Any, x: Any, y: Any, *, intercept: Any = None, weights: Any = None) -> Any:
    """The sum over observations i of weights_i (y_i - X_i x - intercept)^2.

    In this and the other losses, `X` is the data: an array, nested lists, a DataFrame, a Param with
    two indices or a scipy.sparse matrix. `x` has a variable for each of its columns, and `y` a
    target for each observation. `intercept` is a variable, a number or a Param.
    """
    return _loss("squared", X, x, y, intercept, weights)


def logistic_loss(X: Any, x: Any, y: Any, *, intercept: Any = None, weights: Any = None) -> Any:
    """The sum over observations i of weights_i log(1 + exp(-y_i (X_i x + intercept))).

    Each y_i is -1 or 1.
    """
    return _loss("logistic", X, x, y, intercept, weights)


def poisson_loss(
    X: Any, x: Any, y: Any, *, intercept: Any = None, weights: Any = None, offset: Any = None
) -> Any:
    """The sum over observations i of weights_i (exp(f_i) - y_i f_i).

    Here f = X x + intercept + offset, and no y_i is negative. `offset` is a number or one for each
    observation, such as the logarithm of an exposure.
    """
    return _loss("poisson", X, x, y, intercept, weights, offsets=offset)


def huber_loss(
    X: Any, x: Any, y: Any, delta: Any, *, intercept: Any = None, weights: Any = None
) -> Any:
    """The sum over observations i of weights_i h(y_i - X_i x - intercept).

    h(r) is r^2 up to |r| = delta, and 2 delta |r| - delta^2 beyond.
    """
    return _loss("huber", X, x, y, intercept, weights, parameter=delta)


def quantile_loss(
    X: Any, x: Any, y: Any, tau: Any, *, intercept: Any = None, weights: Any = None
) -> Any:
    """The sum over observations i of weights_i max(tau r_i, (tau - 1) r_i).

    Here r = y - X x - intercept, and 0 < tau < 1.
    """
    return _loss("quantile", X, x, y, intercept, weights, parameter=tau)


@dataclass(frozen=True, eq=False)
class LossFunction(Function):
    """Its arguments are one for each column, and then the Params among its data.

    `data` holds the targets, the weights and the intercept, end to end, and then the kind's
    parameter or an offset for each row, if it has either. Params go to the `slots`.
    """

    kind: str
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
        offset, extra = np.full(count, data[2 * count]), data[2 * count + 1 :]
        parameter = float(extra[0]) if KINDS[self.kind].parameter_name else 0.0
        if len(extra) and not KINDS[self.kind].parameter_name:
            offset += extra
        target, weights = data[:count], data[count : 2 * count]
        return Loss(self.kind, self.matrix, np.arange(width), target, weights, offset, parameter)

    def check(self, data: Floats, known: np.ndarray) -> None:
        count, kind, valid = self.matrix.shape[0], KINDS[self.kind], np.isfinite(data)
        valid[:count] = kind.admits_targets(data[:count])
        valid[count : 2 * count] &= data[count : 2 * count] >= 0
        valid[-1] &= kind.admits_parameter(data[-1])
        for i in np.flatnonzero(known & ~valid)[:1]:
            if i < count:
                item, rule = f"y[{i}]", kind.target_rule
            elif i < 2 * count:
                item, rule = f"weights[{i - count}]", "finite and not negative"
            elif i == 2 * count:
                item, rule = "the intercept", "finite"
            elif kind.parameter_name:
                item, rule = kind.parameter_name, kind.parameter_rule
            else:
                item, rule = f"offset[{i - 2 * count - 1}]", "finite"
            raise ModelError(f"{self.name}: {item} is {data[i]:g}, but it must be {rule}")

    def evaluate(self, args: Sequence[float]) -> float:
        loss = self.loss(args)
        return loss.value(as_floats(args[: self.matrix.shape[1]])) + loss.floor


def _loss(
    kind: str,
    X: Any,
    x: Any,
    y: Any,
    intercept: Any,
    weights: Any,
    parameter: Any = None,
    offsets: Any = None,
) -> Any:
    name = f"{kind}_loss"
    if isinstance(intercept, bool):
        raise ModelError(f"{name}: intercept must be a variable or a number, not {intercept}")
    check_indices(name, {"X": X, "y": y, "weights": weights, "offset": offsets})
    table = as_table(name, X)
    entries = in_column_order(Vector(name, x), table.columns)
    offset = numeric(0.0 if intercept is None else intercept, f"{name}: intercept")
    has_ones = not is_constant(offset)
    matrix = private_copy(name, table.values, entries, has_ones)
    if has_ones:
        entries, offset = [*entries, offset], 0.0
    count = matrix.shape[0]
    weights = 1.0 if weights is None else weights
    items = _per_row(f"{name}: y", y, count, table.rows)
    items += [*_per_row(f"{name}: weights", weights, count, table.rows), offset]
    if offsets is not None:
        items += _per_row(f"{name}: offset", offsets, count, table.rows)
    if role := KINDS[kind].parameter_name:
        items.append(numeric(parameter, f"{name}: {role}"))
        if not is_constant(items[-1]):
            raise ModelError(f"{name}: {role} is {brief(parameter)}, but must hold no variable")
    known = np.array([is_number(item) for item in items])
    data = np.array([item if is_number(item) else np.nan for item in items], float)
    function = LossFunction(kind, matrix, data, tuple(np.flatnonzero(~known).tolist()))
    function.check(data, known)
    return ExternalFunctionExpression((*entries, *(items[i] for i in function.slots)), function)


def _per_row(role: str, given: Any, count: int, labels: list[Any]) -> list[Any]:
    if sum(length > 1 for length in getattr(given, "shape", ())) > 1:
        raise ModelError(f"{role} has the shape {given.shape}, but must be a vector")
    items = listed(given, labels)
    items = [given] * count if items is None else items
    if len(items) != count:
        raise ModelError(f"{role} has {len(items)} items, but X has {count} rows")
    items = [item if is_number(item) else numeric(item, role) for item in items]
    for i, item in enumerate(items):
        if not is_constant(item):
            raise ModelError(f"{role}[{i}] is {brief(item)}, but must hold no variable")
    return items
