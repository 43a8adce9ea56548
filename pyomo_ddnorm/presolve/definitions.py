"""Which variables the equality rows define, each in terms of earlier ones and of those kept."""

from collections import deque
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.numerics.expansion import Rough, expand
from pyomo_ddnorm.problem.matrices import pruned

_FILL, _SMALL = 8, 2_000_000  # cells that a result may have: so many for each given, or so many
_LAST_DIGITS = 2e-14


class TooDense(Exception):
    """Substituting would not leave a small problem."""


@dataclass(frozen=True, eq=False)
class Definitions:
    """x[columns[i]] = lines[i] @ [x, 1] / pivots[i]. The last of them come from `rows`."""

    columns: Ints
    rows: Ints
    lines: Any
    pivots: Floats

    @classmethod
    def of(
        cls, matrix: Any, right: Floats, rows: Ints, able: Bools, fixed: Floats
    ) -> "Definitions":
        """From matrix[rows] @ x = right[rows]. `fixed` is NaN for a variable that is not."""
        constants = np.flatnonzero(able & ~np.isnan(fixed))
        order, columns = _peel(matrix[rows], able & np.isnan(fixed))
        rows, size = rows[order], matrix.shape[1]
        own = sparse.csr_array(
            (np.ones(len(rows)), (np.arange(len(rows)), columns)), (len(rows), size)
        ).multiply(matrix[rows])
        bodies = sparse.vstack([sparse.csr_array((len(constants), size)), own - matrix[rows]])
        lines = sparse.hstack([bodies, np.r_[fixed[constants], right[rows]][:, None]])
        pivots = np.r_[np.ones(len(constants)), own.sum(axis=1)]
        return cls(np.r_[constants, columns], rows, pruned(lines), pivots)

    def through(self, matrix: Any) -> Rough:
        """Rows over [x, 1], with the defined variables substituted out."""
        lines = sparse.vstack([self.lines, sparse.csr_array(matrix)], format="csr")
        rough = expand(lines, self.columns, self.pivots, max(_FILL * lines.nnz, _SMALL))
        if rough is None:
            raise TooDense
        return rough.rows(slice(len(self.columns), None))

    @cached_property
    def _factor(self) -> Any:
        triangle = sparse.diags_array(self.pivots) - self.lines[:, self.columns]
        return splu(sparse.csc_array(triangle), permc_spec="NATURAL", diag_pivot_thresh=0.0)

    def completed(self, x: Floats) -> Floats:
        """Row by row, so that each holds up to the rounding of its own parts."""
        x[self.columns] = 0.0
        x[self.columns] = self._factor.solve(self.lines @ np.append(x, 1.0))
        return x

    def noise(self, matrix: Any, middle: Any) -> Any:
        """How far the data's last digits move each cell of `middle`, which is through(matrix).

        A stock of 0.6 less six times 0.1 is 0, but is rounded as its parts are. The data is moved
        at random: errors that were added by size would outgrow any stable recursion.
        """
        random = np.random.default_rng(0)

        def moved(cells: Any) -> Any:
            cells = sparse.csr_array(cells, copy=True)
            cells.data *= 1 + _LAST_DIGITS * random.normal(size=cells.nnz)
            return cells

        first, second = (
            abs(replace(self, lines=moved(self.lines)).through(moved(matrix)).middle - middle)
            for _ in range(2)
        )
        return first + second


def _peel(rows: Any, able: Bools) -> tuple[Ints, Ints]:
    """A row with one unknown defines it. Where none has, the unknown in most rows is kept."""
    by_column, unknown = sparse.csc_array(rows), able.copy()
    degrees = np.diff(by_column.indptr) * able
    left = (rows != 0).astype(np.int64) @ able.astype(np.int64)
    ready, found = deque(np.flatnonzero(left == 1).tolist()), []

    def settle(j: int) -> None:
        unknown[j] = False
        touched = by_column.indices[by_column.indptr[j] : by_column.indptr[j + 1]]
        left[touched] -= 1
        ready.extend(touched[left[touched] == 1].tolist())

    for kept in np.argsort(-degrees, kind="stable")[: np.count_nonzero(degrees)].tolist():
        while ready:
            if left[row := ready.popleft()] == 1:
                members = rows.indices[rows.indptr[row] : rows.indptr[row + 1]]
                found.append((row, members[unknown[members]][0]))
                settle(found[-1][1])
        if unknown[kept]:
            settle(kept)
    order, columns = np.array(found, np.int64).reshape(-1, 2).T
    return order, columns
