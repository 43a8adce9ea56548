"""A scale row of a problem, as the layers of a diagram."""

import numpy as np

from pyomo_ddnorm.diagram.levels import LevelDiagram, cost_ranges, level_diagram
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.base import tabulate
from pyomo_ddnorm.scales.lp import Lp
from pyomo_ddnorm.scales.pieces import NO_HOLE


class ScaleRow:
    """sum of entries + coefficients @ point[columns] <= limit, with one layer for each entry.

    A last layer holds the linear part, less the least that it can be, and pays its own size. The
    row of OBJECTIVE is the penalty's epigraph, sum w scale(x_e) - sum w t_e <= 0, where t_e is
    column `problem.size + e`.
    """

    def __init__(self, problem: Problem, row: int) -> None:
        members = np.flatnonzero(problem.entries.owner == row)
        entries = problem.entries.select(members)
        self.row = row
        self.variables = entries.variable
        self.name = problem.row_name(row)
        self._problem = problem
        if row == OBJECTIVE:
            self.columns = problem.size + members
            self.coefficients = -entries.weight
            self.limit = 0.0
        else:
            span = slice(*problem.rows.indptr[row : row + 2])
            used = problem.rows.data[span] != 0
            self.columns = problem.rows.indices[span][used].astype(np.int64)
            self.coefficients = problem.rows.data[span][used].astype(float)
            self.limit = float(problem.row_upper[row])
        self._scales = entries.scale
        self._weights = entries.weight
        self._table = problem.entries.table
        if len(self.columns):
            self._table = tabulate([*entries.scales, Lp(1)])
            self._scales = np.append(entries.scale, len(entries.scales))
            self._weights = np.append(entries.weight, 1.0)

    def column_name(self, column: int) -> str:
        problem = self._problem
        if column < problem.size:
            return problem.variable_name(column)
        return f"term of {problem.variable_name(problem.entries.variable[column - problem.size])}"

    def diagram(self, domain: Domain, width: int) -> LevelDiagram | None:
        """The relaxed diagram, or None if no point fits. `linear_range` needs a floor."""
        least, most = self.linear_range(domain)
        budget = self.limit - least
        if len(self.columns):  # that subtraction may have cancelled
            budget += 1e-12 * (abs(self.limit) + abs(self.limit - budget))
        layers = self._layers(domain, most - least)
        return level_diagram(self._table, self._scales, self._weights, layers, budget, width)

    def layer_values(self, point: Floats, least: float) -> Floats:
        """A point as one value for each layer, given the least of the linear part."""
        if not len(self.columns):
            return point[self.variables]
        return np.append(point[self.variables], self.coefficients @ point[self.columns] - least)

    def linear_range(self, domain: Domain) -> tuple[float, float]:
        if self.row == OBJECTIVE:
            floor, ceiling = np.empty((2, len(self._scales)))
            cost_ranges(
                self._table, self._scales, self._weights, *self._layers(domain, 0.0), floor, ceiling
            )
            return -float(ceiling.sum()), -float(floor.sum())
        if not len(self.columns):
            return 0.0, 0.0
        ends = self.coefficients * [domain.lower[self.columns], domain.upper[self.columns]]
        return float(ends.min(axis=0).sum()), float(ends.max(axis=0).sum())

    def _layers(self, domain: Domain, span: float) -> Domain:
        own = domain.select(self.variables)
        if not len(self.columns):
            return own
        return Domain(*(np.append(part, last) for part, last in zip(own, (0.0, span, NO_HOLE))))
