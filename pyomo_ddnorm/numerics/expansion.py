"""Sparse forward substitution in twice the working precision, with a bound on every error."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.jit import lean_kernel
from pyomo_ddnorm.numerics.rounding import UNIT, two_product, two_sum

_LEAST_EXACT = 1e-280  # a smaller product may lose its rest
_PRODUCTS_PER_CELL = 100


class Rough(NamedTuple):
    """A CSR array whose true cells lie within `radius` of `middle`. Exact ones have radius 0."""

    middle: Any
    radius: Any

    def rows(self, which: Any) -> "Rough":
        return Rough(self.middle[which], self.radius[which])


class _Cells(NamedTuple):
    start: Ints
    column: Ints
    high: Floats
    low: Floats
    radius: Floats


def expand(lines: Any, defined: Ints, pivots: Floats, most_cells: int) -> Rough | None:
    """The rows of a CSR array with the defined columns substituted out. None if that is too large.

    Row i says that column defined[i] equals that row over pivots[i], and may hold only columns
    that earlier rows define, or that none does. The further rows define nothing.
    """
    height, width = lines.shape
    line_of = np.full(width, -1)
    line_of[defined] = np.arange(len(defined))
    floats = (np.empty(most_cells) for _ in range(3))
    cells = _Cells(np.zeros(height + 1, np.int64), np.empty(most_cells, np.int64), *floats)
    given = lines.indptr.astype(np.int64), lines.indices.astype(np.int64), lines.data.astype(float)
    divisors = np.pad(pivots, (0, height - len(pivots)), constant_values=1.0)
    if not _expand(*given, divisors, line_of, cells, np.full(width, -1)):
        return None
    used = slice(cells.start[-1])
    radius = (np.abs(cells.low[used]) + cells.radius[used]) * (1 + 1e-9)
    if not np.isfinite(radius + cells.high[used]).all():
        return None
    parts = []
    for values in cells.high[used], radius:
        parts.append(
            sparse.csr_array((values, cells.column[used], cells.start), lines.shape).copy()
        )
        parts[-1].eliminate_zeros()
        parts[-1].sort_indices()
    return Rough(*parts)


@lean_kernel
def _expand(
    start: Ints, column: Ints, value: Floats, pivots: Floats, line_of: Ints, out: _Cells, at: Ints
) -> bool:
    end, work = 0, 0
    for i in range(len(pivots)):
        begin = end
        for k in range(start[i], start[i + 1]):
            a, line = value[k], line_of[column[k]]
            first, last = (out.start[line], out.start[line + 1]) if line >= 0 else (0, 1)
            work += last - first
            for s in range(first, last):
                j, high, low, radius = column[k], 1.0, 0.0, 0.0
                if line >= 0:
                    j, high, low, radius = out.column[s], out.high[s], out.low[s], out.radius[s]
                if at[j] < begin:
                    if end == len(out.high) or work > _PRODUCTS_PER_CELL * len(out.high):
                        return False
                    at[j], out.column[end] = end, j
                    out.high[end] = out.low[end] = out.radius[end] = 0.0
                    end += 1
                p = at[j]
                product, lost = two_product(a, high)
                out.high[p], carried = two_sum(out.high[p], product)
                small = abs(out.low[p]) + abs(lost) + abs(carried) + abs(a * low)
                out.radius[p] += abs(a) * radius + 5 * UNIT * small
                if abs(product) < _LEAST_EXACT and high != 0.0 and a != 0.0:
                    out.radius[p] += _LEAST_EXACT
                out.low[p] += lost + carried + a * low
        for p in range(begin, end):
            high, low = two_sum(out.high[p], out.low[p])
            out.high[p] = high / pivots[i]
            product, lost = two_product(out.high[p], pivots[i])
            out.low[p] = ((high - product) - lost + low) / pivots[i]
            small = abs(out.low[p]) + abs(low / pivots[i])
            out.radius[p] = out.radius[p] / abs(pivots[i]) + 5 * UNIT * small
        out.start[i + 1] = end
    return True
