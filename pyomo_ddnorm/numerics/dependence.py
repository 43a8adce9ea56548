"""Which columns are combinations of others, which are not, and which are too close to call.

A Gram matrix in doubles cannot tell equal columns from ones that differ by 1e-9, and a fit can use
that difference. So dependence is confirmed in twice the precision. A column is dependent if it
differs from a combination of well-separated columns by no more than the rounding of the data
itself. Proofs take such a dependence to be exact, as it was before the data was rounded.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.cholesky import eliminate_extended, solve_lower, solve_upper, take_root
from pyomo_ddnorm.numerics.extended import EXTENDED_UNIT, extended_gram
from pyomo_ddnorm.numerics.jit import inner, lean_kernel
from pyomo_ddnorm.numerics.vectors import copy, dot

INDEPENDENT, DEPENDENT, DOUBTFUL = range(3)
DATA_ROUNDING = 3e-15  # of a combination of columns, against the lengths of its terms
FORM_ROUNDING = 4e-15  # of a quadratic form that was given by its entries
# Powers of calendar years come as near to dependence as rounding does, but only by degrees.
_LEAST_SEPARATION, _LEAST_SEPARATION_IN_A_FORM = 1e-9, 1e-5


class Basis(NamedTuple):
    """The independent columns so far: their factor, whose rows are `stride` apart, their lengths,
    and the part of those that comes from a quadratic form. The last two are scratch space.
    """

    factor: Floats
    stride: int
    norms: Floats
    form_norms: Floats
    combination: Floats
    spare: Floats


@inner
def classify(basis: Basis, k: int, pivot: float, error: float, extended: bool) -> tuple[int, float]:
    """The kind of the column in row k, which has just been eliminated, and the summed lengths of
    the column and of the terms of its nearest combination. That is left in basis.combination.

    If entry (i, j) of the matrix H errs by at most error norms[i] norms[j], then H >= 3/4 L L' on
    up to `stride` independent columns.
    """
    n, combination = basis.stride, basis.combination[:k]
    copy(basis.factor[k * n : k * n + k], combination)
    solve_upper(basis.factor, n, combination)
    length, form_length = basis.norms[k], basis.form_norms[k]
    for i in range(k):
        length += abs(combination[i]) * basis.norms[i]
        form_length += abs(combination[i]) * basis.form_norms[i]
    in_data = (DATA_ROUNDING * length) ** 2
    if extended and pivot <= in_data + FORM_ROUNDING * form_length**2:
        spare = basis.spare[:k]
        for i in range(k):
            spare[i] = combination[i] * basis.norms[i] ** 2
        solve_lower(basis.factor, n, spare)
        least = _LEAST_SEPARATION if abs(pivot) <= in_data else _LEAST_SEPARATION_IN_A_FORM
        if math.sqrt(dot(spare, spare)) * least <= length:
            return DEPENDENT, length
    return INDEPENDENT if pivot > 4.0 * n * error * length**2 else DOUBTFUL, length


@lean_kernel
def _classify_all(
    gram: Floats,
    gram_rest: Floats,
    form_norms: Floats,
    error: float,
    candidates: int,
    basis: Basis,
    rests: Floats,
    order: Ints,
    kinds: NDArray[np.int8],
    combinations: Floats,
    pivots: Floats,
) -> None:
    n, k = basis.stride, int(np.int64(0))  # numba would compile each callee again for a literal 0
    for j in range(len(gram)):
        order[k], basis.norms[k], basis.form_norms[k] = j, math.sqrt(gram[j, j]), form_norms[j]
        for i in range(k + 1):
            basis.factor[k * n + i], rests[k * n + i] = gram[j, order[i]], gram_rest[j, order[i]]
        pivots[j] = eliminate_extended(basis.factor, rests, n, k)
        kinds[j] = classify(basis, k, pivots[j], error, pivots[j] == pivots[j])[0]
        copy(basis.combination[:k], combinations[j])
        if kinds[j] == INDEPENDENT and j < candidates:
            take_root(basis.factor, rests, k * n + k, k >= 0)
            k += 1


class Dependence(NamedTuple):
    """Column j is of kinds[j]. The nearest it comes to the `basis` columns before it is
    combinations[j] of them, at a squared distance of pivots[j]. `factor` is their Cholesky factor.
    """

    kinds: NDArray[np.int8]
    basis: Ints
    combinations: Floats
    pivots: Floats
    factor: Floats


def dependence_in_gram(
    gram: Floats,
    rest: Floats,
    terms: int,
    form_norms: Floats | None = None,
    candidates: int | None = None,
) -> Dependence:
    """For gram + rest, whose entries are sums of `terms` products. Only the first `candidates`
    columns may join the basis. The squares of `form_norms` are the diagonal of the part of the
    matrix that was given by its entries, and not by data.
    """
    count = len(gram)
    candidates = count if candidates is None else candidates
    n = candidates + 1
    basis = Basis(np.zeros(n * n), n, np.zeros(n), np.zeros(n), np.zeros(n), np.zeros(n))
    kinds, combinations, pivots = np.zeros(count, np.int8), np.zeros((count, n)), np.zeros(count)
    _classify_all(
        np.ascontiguousarray(gram),
        np.ascontiguousarray(rest),
        np.zeros(count) if form_norms is None else np.array(form_norms, float),
        (terms + n + 8) * EXTENDED_UNIT,
        candidates,
        basis,
        np.zeros(n * n),
        np.zeros(n, np.int64),
        kinds,
        combinations,
        pivots,
    )
    kept = np.flatnonzero(kinds[:candidates] == INDEPENDENT)
    factor = np.tril(basis.factor.reshape(n, n)[: len(kept), : len(kept)])
    return Dependence(kinds, kept, combinations[:, : len(kept)], pivots, factor)


def find_dependence(matrix: Any, weights: Floats | None = None) -> Dependence:
    """Among the columns of a dense or sparse matrix, in their order. A row counts by its size, so
    scale the rows first if a small one matters as much as a large one.
    """
    weights = np.ones(matrix.shape[0]) if weights is None else weights
    return dependence_in_gram(*extended_gram(matrix, weights), len(weights))
