"""A linear row of a problem, with the terms of its variables, as the layers of a diagram."""

import numpy as np

from pyomo_ddnorm.diagram.activity import RowDiagram, row_diagram
from pyomo_ddnorm.diagram.knots import RowTerms
from pyomo_ddnorm.numerics.arrays import Bools, Ints
from pyomo_ddnorm.presolve.balances import implied_limits
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.shapes import CONCAVE, CONVEX, scale_shapes

MOST_LAYERS = 100
_HUGE = 1e9  # a variable that can go this far counts as unbounded


class LinearRow:
    """A variable's cost is the weighted sum of all its terms, in the objective and in constraints.

    Entry number entries[k] belongs to variables[place[k]].
    """

    def __init__(
        self, problem: Problem, index: int, limits: tuple[float, float], shapes: Ints
    ) -> None:
        span = slice(*problem.rows.indptr[index : index + 2])
        entries = problem.entries
        variables, place = np.unique(problem.rows.indices[span], return_inverse=True)
        coefficients = np.bincount(place, problem.rows.data[span], len(variables))
        self.variables = variables[coefficients != 0].astype(np.int64)
        self.index = index
        self._coefficients = coefficients[coefficients != 0]
        self._problem = problem
        self._limits = limits
        members = entries.of_variables(self.variables)
        self.entries = members[_counted(problem, shapes, members)]
        self.place = np.searchsorted(self.variables, entries.variable[self.entries])
        self._concave = shapes[self.entries] == CONCAVE

    def diagram(self, domain: Domain, width: int) -> tuple[Ints, RowDiagram | None]:
        """The places of the variables that have a layer, and the diagram on their domain.

        Fixed and unbounded variables have none, and widen the row's limits by what they can add.
        """
        problem = self._problem
        entries = self._problem.entries
        free = (domain.lower < domain.upper) & (domain.lower > -_HUGE) & (domain.upper < _HUGE)
        layers = np.flatnonzero(free)
        rest = ~free
        ends = np.sort(self._coefficients[rest] * [domain.lower[rest], domain.upper[rest]], axis=0)
        limits = np.array(self._limits[::-1])
        moved = float(np.abs(np.append(ends, limits)[np.isfinite(np.append(ends, limits))]).sum())
        upper, lower = limits - ends.sum(axis=1)
        if not len(layers) or (lower == -np.inf and upper == np.inf):
            return layers, None
        kept = free[self.place]
        terms = RowTerms(
            np.searchsorted(self.place[kept], np.append(layers, len(free))),
            entries.scale[self.entries[kept]],
            entries.weight[self.entries[kept]],
            self._concave[kept],
            problem.integer[self.variables[layers]],
        )
        own = self._coefficients[layers], (float(lower), float(upper)), moved, terms
        return layers, row_diagram(*own, entries.table, domain.select(layers), width)


def rows_with_terms(problem: Problem) -> Ints:
    """The linear rows in which a term that is not convex meets another variable."""
    entries = problem.entries
    lengths = np.diff(problem.rows.indptr)
    if not len(entries) or not problem.rows.nnz:
        return np.zeros(0, np.int64)
    bent = np.bincount(entries.variable, _shapes(problem) != CONVEX, problem.size) > 0
    wanted = (
        ((problem.rows != 0) @ bent.astype(float) > 0) & (lengths > 1) & (lengths <= MOST_LAYERS)
    )
    wanted &= np.isfinite(problem.row_lower) | np.isfinite(problem.row_upper)
    wanted[[*entries.rows.tolist(), *(row for row in problem.formulas if row >= 0)]] = False
    return np.flatnonzero(wanted)


def linear_rows(problem: Problem, rows: Ints, box: Domain) -> list[LinearRow]:
    """Some rows, for use on domains inside a box."""
    (lower, upper), shapes = implied_limits(problem, rows, box), _shapes(problem)
    return [LinearRow(problem, i, (lower[i], upper[i]), shapes) for i in rows.tolist()]


def _shapes(problem: Problem) -> Ints:
    return scale_shapes(problem.entries.table)[problem.entries.scale]


def _counted(problem: Problem, shapes: Ints, members: Ints) -> Bools:
    """The tangents of a convex term are exact already, unless its variable is an integer."""
    return (shapes[members] != CONVEX) | problem.integer[problem.entries.variable[members]]
