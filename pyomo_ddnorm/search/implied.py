"""The bounds that all the rows, nonlinear ones included, and a cutoff imply."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.tolerances import LIMIT_MARGIN
from pyomo_ddnorm.presolve.ellipsoid import within_ellipsoid
from pyomo_ddnorm.problem.convexity import is_convex
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.formula import Formula, loss_formula, times
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.problem.ranges import Ranges
from pyomo_ddnorm.problem.rows import flatten_rows
from pyomo_ddnorm.problem.tape import Tape
from pyomo_ddnorm.search.propagation import propagate

_ROUNDS = 12
_MOST_CELLS = 5000  # of a loss that is written as a formula. A larger one counts as 0


class Implied(NamedTuple):
    """What holds at every feasible point under the cutoff."""

    domain: Domain
    ranges: Ranges
    least: float  # of the objective


class Implications:
    """Passes bounds back and forth between the rows' linear parts and their formulas."""

    def __init__(self, problem: Problem, nonlinear_rows: bool = True) -> None:
        self._problem, self._rows = problem, flatten_rows(problem)
        self.tape = tape = Tape(problem.formulas | {OBJECTIVE: _curved_objective(problem)})
        matrix = sparse.vstack([problem.rows, sparse.csr_array(problem.linear[None])], "csr")
        self._linear = sparse.coo_array(matrix[tape.owners])
        self._linear.eliminate_zeros()
        self._lower = np.append(problem.row_lower, -np.inf)[tape.owners]
        self._upper = np.append(problem.row_upper, np.inf)[tape.owners]
        if not nonlinear_rows:
            self._lower[:], self._upper[:] = -np.inf, np.inf
        self._objective = int(np.flatnonzero(tape.owners == OBJECTIVE)[0])

    def within(self, box: Domain, cutoff: float, pole: float = 0.0) -> Implied | None:
        """None if the box holds no feasible point under the cutoff."""
        problem, rows, owners = self._problem, self._rows, self.tape.owners
        room = cutoff - problem.constant + 1e-9 * (abs(problem.constant) + abs(cutoff))
        lower, upper = self._lower, np.where(owners == OBJECTIVE, room, self._upper)
        domain, ranges = within_ellipsoid(problem, box, cutoff), Ranges(self.tape, pole)
        for _ in range(_ROUNDS):
            before = domain.copy()
            if not ranges.forward(domain.lower, domain.upper):
                return None
            formula = ranges.low[self.tape.roots], ranges.high[self.tape.roots]
            rows.lower[owners], rows.upper[owners] = _left_over(lower, upper, *formula)
            if not propagate(rows, problem.entries.table, *domain, 5):
                return None
            limits = _left_over(lower, upper, *self._linear_range(domain))
            if not ranges.backward(*limits, domain.lower, domain.upper):
                return None
            if _is_settled(before, domain):
                break
        if not ranges.forward(domain.lower, domain.upper):
            return None
        at = self._objective
        parts = self._linear_range(domain)[0][at], ranges.low[self.tape.roots[at]]
        least = problem.constant + sum(parts) - LIMIT_MARGIN * sum(map(abs, parts))
        return Implied(domain, ranges, float(least))

    def _linear_range(self, domain: Domain) -> tuple[Floats, Floats]:
        part, count = self._linear, len(self.tape.owners)
        ends = np.sort([part.data * domain.lower[part.col], part.data * domain.upper[part.col]], 0)
        padded = ends + LIMIT_MARGIN * np.abs(ends) * [[-1], [1]]
        low, high = (np.bincount(part.row, end, count).astype(float) for end in padded)
        return low, high


def _left_over(lower: Floats, upper: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """The limits on one part of each row, given the range of another. Terms are at least 0."""
    least = lower - high - LIMIT_MARGIN * (np.abs(lower) + np.abs(high))
    return least, upper - low + LIMIT_MARGIN * (np.abs(upper) + np.abs(low))


def _is_settled(before: Domain, after: Domain) -> bool:
    """Whether no bound became finite, and no interval lost a tenth of its length."""
    finite = np.isfinite(before[:2]) == np.isfinite(after[:2])
    return bool(
        finite.all() and (after.upper - after.lower >= 0.9 * (before.upper - before.lower)).all()
    )


def _curved_objective(problem: Problem) -> Formula:
    """A formula that is at most the objective, less its constant, linear part and terms."""
    parts = [problem.formulas.get(OBJECTIVE, 0.0)]
    parts += [loss_formula(loss) for loss in problem.losses if loss.matrix.size <= _MOST_CELLS]
    form: Any = sparse.diags_array(problem.ridge)
    if problem.quadratic is not None and is_convex(problem):  # only the whole is at least 0
        form = sparse.diags_array(problem.ridge * (abs(problem.quadratic).sum(axis=1) == 0))
    elif problem.quadratic is not None:
        form = form + sparse.triu(problem.quadratic) + sparse.triu(problem.quadratic, 1)
    form = sparse.coo_array(form)
    for a, i, j in zip(form.data.tolist(), form.row.tolist(), form.col.tolist()):
        if a:
            parts.append(times(a, ("^", ("x", i), 2.0) if i == j else ("*", ("x", i), ("x", j))))
    return ("+", *parts)
