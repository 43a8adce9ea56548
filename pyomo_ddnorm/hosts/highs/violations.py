"""What keeps the LP's point from being feasible and worth its bound."""

import math

import numpy as np

from pyomo_ddnorm.hosts.highs.lp.pricing import Terms
from pyomo_ddnorm.hosts.highs.lp.relaxation import Relaxation
from pyomo_ddnorm.hosts.highs.lp.separable import Separable
from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.numerics.jit import lean_kernel
from pyomo_ddnorm.numerics.tolerances import POINT_IS_WHOLE
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.scales.pieces import ScaleTable, scale_value
from pyomo_ddnorm.scales.shapes import CONVEX


class Violations:
    """Candidate j < size is a fractional integer, and size + j is a variable that pays too little.

    distance[side, candidate] is how far each child must move the point, and 0 for a non-candidate.
    `value` is the true objective at the point.
    """

    def __init__(self, model: Separable, shapes: Ints, branch_on_convex: bool) -> None:
        problem = model.problem
        self._integer, self._constant = problem.integer.copy(), problem.constant
        self._branchable = (shapes != CONVEX) | branch_on_convex
        self._scale_rows = problem.entries.rows
        self._excess = np.zeros(len(problem.row_upper))
        self.distance = np.zeros((2, 2 * problem.size))
        self.value, self.feasible, self.count = math.inf, False, 0

    def update(
        self, relaxation: Relaxation, tolerance: float = POINT_IS_WHOLE, charged: bool = False
    ) -> None:
        """If `charged`, an entry pays no less than the LP charges it, as it would along a ray."""
        value, self.feasible, self.count = _survey(
            relaxation.terms,
            relaxation.table,
            self._scale_rows,
            self._integer,
            self._branchable,
            relaxation.point,
            relaxation.units.objective,
            tolerance,
            charged,
            self._excess,
            self.distance,
        )
        self.value = value + self._constant

    def breaks(self, row: int) -> bool:
        """Whether the point breaks a scale row. The objective's epigraph always counts."""
        return row == OBJECTIVE or self._excess[row] > 1e-7


@lean_kernel
def _survey(
    terms: Terms,
    table: ScaleTable,
    scale_rows: Ints,
    integer: Bools,
    branchable: Bools,
    point: Floats,
    objective_unit: float,
    tolerance: float,
    charged: bool,
    excess: Floats,
    distance: Floats,
) -> tuple[float, bool, int]:
    """The objective, whether the point looks feasible, and the number of candidates."""
    size, value, feasible, count = len(integer), 0.0, True, 0
    for i in scale_rows:
        excess[i] = -terms.row_upper[i]
        for k in range(terms.row_start[i], terms.row_start[i + 1]):
            excess[i] += terms.row_coefficient[k] * point[terms.row_variable[k]]
    for j in range(size):
        z = point[j]
        value += z * (terms.linear[j] + terms.ridge[j] * z)
        if terms.softplus[j] > 0.0:
            value += terms.softplus[j] * (max(z, 0.0) + math.log1p(math.exp(-abs(z))))
        for k in range(terms.entry_start[j], terms.entry_start[j + 1]):
            paid = scale_value(table, terms.entry_scale[k], z)
            paid = terms.entry_weight[k] * max(
                paid, point[size + terms.entry[k]] if charged else 0.0
            )
            if terms.entry_row[k] == OBJECTIVE:
                value += paid
            else:
                excess[terms.entry_row[k]] += paid
    for i in scale_rows:
        feasible &= excess[i] <= 1e-7
    for j in range(size):
        fraction = point[j] - np.floor(point[j]) if integer[j] else 0.0
        fractional = tolerance < fraction < 1.0 - tolerance
        distance[0, j], distance[1, j] = fractional * fraction, fractional * (1.0 - fraction)
        unpaid = 0.0
        for k in range(terms.entry_start[j], terms.entry_start[j + 1] if not fractional else 0):
            row, e = terms.entry_row[k], terms.entry[k]
            if branchable[e] and (row == OBJECTIVE or excess[row] > 1e-3 * tolerance):
                owed = scale_value(table, terms.entry_scale[k], point[j])
                if owed - point[size + e] > (1e-3 * tolerance + 1e-13) * owed:
                    share = (owed - point[size + e]) * terms.entry_weight[k]
                    unpaid += share / objective_unit if row == OBJECTIVE else share
        distance[0, size + j] = distance[1, size + j] = unpaid
        feasible, count = feasible and not fractional, count + (fractional or unpaid > 0.0)
    return value, feasible, count
