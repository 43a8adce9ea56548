"""A grouped problem as least squares: one matrix, and a target for each response."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.dependence import DOUBTFUL, dependence_in_gram
from pyomo_ddnorm.numerics.extended import EXTENDED_UNIT, extended_gram
from pyomo_ddnorm.numerics.rounding import UNIT
from pyomo_ddnorm.presolve.groups import Grouping, Groups
from pyomo_ddnorm.problem.losses import Loss, stack_losses
from pyomo_ddnorm.problem.problem import Problem

ALWAYS = -1
_MOST_CELLS = 3e7


@dataclass(frozen=True, eq=False)
class Design:
    """Minimise constant + the sum over t of weights @ (targets[:, t] - matrix @ x[variables[t]])^2.

    Column j may be used only if its group, label[j], is. The ridge has become further rows.
    """

    matrix: Floats
    weights: Floats
    targets: Floats
    constant: float
    variables: Ints
    label: Ints

    def fit(self, chosen: Ints, x: Floats) -> float | None:
        """Writes the best fit with some groups into x, in twice the precision.

        Returns a bound on its sum of squares, or None if the columns are too nearly dependent.
        """
        columns = np.flatnonzero(np.isin(self.label, np.r_[ALWAYS, chosen]))
        table, count = np.c_[self.matrix[:, columns], self.targets], len(columns)
        gram, rest = extended_gram(table, self.weights)
        found = dependence_in_gram(gram, rest, len(table), candidates=count)
        x[self.variables[:, columns[found.basis]]] = fits = found.combinations[count:]
        if (found.kinds[:count] == DOUBTFUL).any():
            return None
        norms = np.sqrt(gram.diagonal())
        lengths = norms[count:] + np.abs(fits) @ norms[found.basis]
        error = 4 * (len(table) + len(gram) + 8) * EXTENDED_UNIT * lengths**2
        return float(np.maximum(found.pivots[count:] * (1 - 8 * UNIT) - error, 0.0).sum())


def is_least_squares(groups: Grouping, most_columns: int) -> bool:
    """Bounds are left out, which only relaxes. That would be in vain if they set a sign."""
    rest = groups.rest
    used = _used(rest)
    plain = not (len(rest.row_upper) or rest.integer.any() or rest.formulas or rest.sos)
    plain &= rest.quadratic is None and not groups.overlap and bool(rest.losses)
    if not plain or any(loss.kind != "squared" for loss in rest.losses) or (rest.ridge < 0).any():
        return False
    if rest.linear[rest.ridge == 0].any() or (rest.lower[used] >= 0).any():
        return False
    responses = len(_responses(groups)) or 1
    rows, width = sum(len(loss.target) for loss in rest.losses) // responses, len(used) // responses
    small = width <= most_columns and (rows + width) * width <= _MOST_CELLS
    return small and bool((rest.upper[used] > 0).all())


def as_design(groups: Grouping) -> Design:
    rest = groups.rest
    if not (losses := _responses(groups)):
        whole = stack_losses(rest.losses)
        extra = np.setdiff1d(_used(rest), whole.columns)
        matrix = np.pad(_dense(whole), ((0, 0), (0, len(extra))))
        losses = [replace(whole, matrix=matrix, columns=np.r_[whole.columns, extra])]
    variables = np.array([loss.columns for loss in losses])
    ridge = rest.ridge[variables[0]]
    held = np.flatnonzero(ridge)
    centres = -rest.linear[variables[:, held]] / (2 * ridge[held])
    targets = np.array([loss.target - loss.offset for loss in losses])
    shift = float((centres**2 @ ridge[held]).sum())
    return Design(
        np.r_[_dense(losses[0]), np.eye(len(ridge))[held]],
        np.r_[losses[0].weights, ridge[held]],
        np.c_[targets, centres].T,
        rest.constant - shift * (1 + (centres.size + 8) * UNIT),
        variables,
        _labels(groups)[variables[0]],
    )


def _responses(groups: Grouping) -> list[Loss]:
    """The losses, if there are several that differ only in their targets and their variables.

    Lengths tie the responses together, so that only counts can treat them one by one.
    """
    rest, labels = groups.rest, _labels(groups)
    first, *others = rest.losses
    if not (others and isinstance(groups, Groups)):
        return []
    if sum(len(loss.columns) for loss in rest.losses) != len(_used(rest)):
        return []
    if len(np.unique(np.concatenate([loss.columns for loss in rest.losses]))) != len(_used(rest)):
        return []
    for loss in others:
        pairs: list[tuple[np.ndarray, np.ndarray]] = [(first.weights, loss.weights)]
        pairs += [(given[first.columns], given[loss.columns]) for given in (labels, rest.ridge)]
        if not all(np.array_equal(*pair) for pair in pairs):
            return []
        if (sparse.csc_array(first.matrix) != sparse.csc_array(loss.matrix)).nnz:
            return []
    return list(rest.losses)


def _used(rest: Problem) -> Ints:
    return np.unique(
        np.concatenate([np.flatnonzero(rest.ridge), *(k.columns for k in rest.losses)])
    )


def _labels(groups: Grouping) -> Ints:
    labels = np.full(groups.rest.size, ALWAYS)
    for g, members in enumerate(groups.members):
        labels[members] = g
    return labels


def _dense(loss: Loss) -> Floats:
    return loss.matrix.toarray() if sparse.issparse(loss.matrix) else loss.matrix
