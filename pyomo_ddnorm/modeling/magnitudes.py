"""The sizes of numbers that a proof can bear. Beyond them, squares overflow or vanish."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ddnorm.modeling.errors import ModelError
from pyomo_ddnorm.numerics.arrays import Bools, Floats
from pyomo_ddnorm.problem.losses import Loss
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.base import Scale
from pyomo_ddnorm.scales.lp import Lp

LARGEST = 1e50
_LARGEST_POWER = 100.0


def is_ordinary(square: Any) -> Any:
    """For a square, a sum of squares, or a weight that multiplies one."""
    return (LARGEST**-2 <= square) & (square <= LARGEST**2)


def require_ordinary(square: float, name: str) -> None:
    if not is_ordinary(square):
        raise _error(name, 1)


def require_ordinary_problem(problem: Problem, checked_matrices: Sequence[Any] = ()) -> None:
    """A tiny number beside ordinary ones does no harm, and nor does a bound that is far away."""
    with np.errstate(all="ignore"):
        _check_objective(problem)
        for loss in problem.losses:
            _check_loss(problem, loss, any(loss.matrix is known for known in checked_matrices))
        _check_constraints(problem)
        _check_entries(problem)


def _check_objective(problem: Problem) -> None:
    def part(kind: str) -> Callable[[int], str]:
        owner = problem.objective_name
        return lambda j: f"in '{owner}', the {kind} of {problem.variable_name(j)}"

    _refuse(_is_out_of_scale(problem.linear), part("coefficient"))
    curvature = abs(problem.ridge)
    if problem.quadratic is not None:
        curvature = curvature + _row_peaks(problem.quadratic)
    _refuse((curvature != 0) & ~is_ordinary(curvature), part("quadratic coefficient"), 2)


def _check_loss(problem: Problem, loss: Loss, is_matrix_checked: bool) -> None:
    where = f"in a {loss.kind} loss of '{problem.objective_name}'"
    if loss.weights.any() and not is_ordinary(loss.weights.max()):
        raise _error(f"{where}, the largest weight, with its multiplier,", 2)
    shift = (loss.target - loss.offset)[loss.weights > 0]
    if shift.any():
        require_ordinary(float(shift @ shift), f"{where}, y less any constants")
    if not is_matrix_checked:
        _refuse(
            _extreme_columns(loss.matrix),
            lambda j: f"{where}, the column of {problem.variable_name(loss.columns[j])}",
        )


def _extreme_columns(matrix: Any) -> Bools:
    if sparse.issparse(matrix):
        peaks = _row_peaks(matrix.T)
        return (peaks != 0) & ~is_ordinary(peaks**2)
    extreme = ~is_ordinary(np.einsum("ij,ij->j", matrix, matrix))
    for j in np.flatnonzero(extreme):
        extreme[j] = matrix[:, j].any()
    return extreme


def _check_constraints(problem: Problem) -> None:
    name, peaks = problem.row_name, _row_peaks(problem.rows)
    is_linear = ~np.isin(np.arange(len(peaks)), [*problem.formulas, *problem.entries.rows])
    vanishing = is_linear & (peaks != 0) & (peaks < 1 / LARGEST)
    _refuse((peaks > LARGEST) | vanishing, lambda i: f"the largest coefficient of '{name(i)}'")
    for lower, upper, named in (
        (problem.row_lower, problem.row_upper, name),
        (problem.lower, problem.upper, problem.variable_name),
    ):
        for i in np.flatnonzero((lower > LARGEST) | (upper < -LARGEST))[:1]:
            raise ModelError(f"'{named(i)}' is held beyond {LARGEST:g} in size: change its units")


def _check_entries(problem: Problem) -> None:
    entries = problem.entries

    def entry(e: int) -> str:
        kind = entries.scales[entries.scale[e]].name
        variable = problem.variable_name(entries.variable[e])
        return f"{kind}({variable}) in '{problem.row_name(entries.owner[e])}'"

    _refuse(~is_ordinary(entries.weight), lambda e: f"the weight of {entry(e)}", 2)
    for k, scale in enumerate(entries.scales):
        if cause := _flaw(scale):
            raise ModelError(f"{entry(int(np.argmax(entries.scale == k)))} has {cause}")


def _flaw(scale: Any) -> str | None:
    if isinstance(scale, Lp):
        steep = f"p = {scale.p:g}, but powers above {_LARGEST_POWER:g} overflow"
        return steep if scale.p > _LARGEST_POWER else None
    for field in dataclasses.fields(scale):
        item = getattr(scale, field.name)
        if isinstance(item, Scale) and (cause := _flaw(item)):
            return cause
        if isinstance(item, float) and not 1 / LARGEST <= abs(item) <= LARGEST:
            return f"{field.name} = {item:g}, which {_rule(1)}"
    return None


def _is_out_of_scale(coefficients: Floats) -> Bools:
    """Those that are huge, or all of them if even the largest is tiny."""
    sizes = abs(coefficients)
    return (sizes > LARGEST) | (sizes != 0) & (sizes.max(initial=0) < LARGEST**-2)


def _row_peaks(matrix: Any) -> Floats:
    """The largest size in each row of a CSR array."""
    peaks, filled = np.zeros(matrix.shape[0]), np.diff(matrix.indptr) > 0
    peaks[filled] = np.maximum.reduceat(abs(matrix.data), matrix.indptr[:-1][filled])
    return peaks


def _refuse(extreme: Bools, name: Callable[[int], str], degree: int = 1) -> None:
    for k in np.flatnonzero(extreme)[:1]:
        raise _error(name(k), degree)


def _error(name: str, degree: int) -> ModelError:
    return ModelError(f"{name} {_rule(degree)}")


def _rule(degree: int) -> str:
    return (
        f"must be between {LARGEST**-degree:g} and {LARGEST**degree:g} in size, or squares "
        "overflow or vanish: change its units"
    )
