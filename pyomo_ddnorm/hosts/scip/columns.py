"""SCIP's variables for x and t, read and written in the problem's own units."""

import math
from typing import Any

import numpy as np
from pyscipopt import Model

from pyomo_ddnorm.hosts.scip.frame import Frame
from pyomo_ddnorm.hosts.scip.units import epigraph_units
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem

INFINITY = 1e20  # SCIP's
FAR = 1e15  # as good as that, once it is multiplied by a cost


class OutOfRangeError(Exception):
    """The model has a number that SCIP would take for infinite."""


class Columns:
    """x followed by the epigraph variables t, as in `cuts.callbacks`."""

    def __init__(self, model: Model, problem: Problem, frame: Frame, gain: float) -> None:
        entries, counting, root = problem.entries, problem.entries.is_count, frame.root
        self.size, self.root, self._counted = problem.size, root, entries.variable
        self.unit = np.r_[frame.units, epigraph_units(problem, frame.units, gain)]
        self.lower = np.r_[
            root.lower, counting & ((root.lower > 0) | (root.upper < 0))[entries.variable]
        ]
        self.upper = np.r_[root.upper, np.where(counting, 1.0, np.inf)]
        self.integer = np.r_[frame.whole, counting]
        cost = np.r_[problem.linear, np.where(entries.owner == OBJECTIVE, entries.weight, 0.0)]
        lower, upper = (
            np.clip(bound / self.unit, -INFINITY, INFINITY) for bound in (self.lower, self.upper)
        )
        kinds = np.where(self.integer, np.where((lower >= 0) & (upper <= 1), "B", "I"), "C")
        cost = gain * cost * self.unit
        if not abs(cost).max(initial=0) < INFINITY:
            raise OutOfRangeError("the objective's coefficients are too far apart in size")
        described = (part.tolist() for part in (kinds, lower, upper, cost))
        self.original = [model.addVar(f"x{j}", *one) for j, one in enumerate(zip(*described))]
        self.transformed: list[Any] = []

    def transform(self, model: Model) -> None:
        """Find the copies that SCIP works on."""
        self.transformed = [model.getTransformedVar(variable) for variable in self.original]

    def lp_point(self) -> Floats:
        return self.unit * [variable.getLPSol() for variable in self.transformed]

    def point(self, model: Model, solution: Any) -> Floats:
        """The values in a solution, or in the current one if it is None."""
        return self.unit * [model.getSolVal(solution, variable) for variable in self.original]

    def claimed_point(self, model: Model, solution: Any) -> Floats:
        """x in a solution, without what leaked past a count of 0 through SCIP's tolerance."""
        x, t = np.split(self.point(model, solution), [self.size])
        x[self._counted[self.integer[self.size :] & (t < 0.5)]] = 0.0
        return x

    def local_bounds(self, chosen: Ints) -> tuple[Floats, Floats]:
        """The node's bounds on the chosen columns, and the root's on the others."""
        variables = [self.transformed[j] for j in chosen.tolist()]
        lower, upper = self.lower.copy(), self.upper.copy()
        low = np.array([variable.getLbLocal() for variable in variables])
        high = np.array([variable.getUbLocal() for variable in variables])
        low[low <= -INFINITY], high[high >= INFINITY] = -math.inf, math.inf
        lower[chosen], upper[chosen] = low * self.unit[chosen], high * self.unit[chosen]
        # SCIP rounds a tiny bound to zero, which would let a variable off its charge.
        return lower.clip(self.lower, self.upper), upper.clip(self.lower, self.upper)

    def scaled_cut(
        self, columns: Ints, coefficients: Floats, bound: float, lower: Floats, upper: Floats
    ) -> tuple[Ints, Floats, float] | None:
        """A cut in SCIP's units. Terms too small for it give way to their least value."""
        scaled = coefficients * self.unit[columns]
        largest = abs(scaled).max(initial=0)
        if not 0 < largest < math.inf:
            return None
        kept = abs(scaled) > 1e-7 * largest
        if not kept.all():
            bound -= least_sum(columns[~kept], coefficients[~kept], lower, upper)
        # Left as it is, a cut is held to SCIP's tolerance in the units of its epigraph variable.
        factor = min(max(1.0, 1 / largest, 1e-7 / abs(scaled[kept]).min()), 1e4 / largest)
        if not abs(bound * factor) < 1e15:
            return None
        return columns[kept], scaled[kept] * factor, bound * factor


def least_sum(columns: Ints, coefficients: Floats, lower: Floats, upper: Floats) -> float:
    """The least of coefficients @ point[columns] in a box."""
    ends = np.where(coefficients > 0, lower[columns], upper[columns])
    return float(coefficients[coefficients != 0] @ ends[coefficients != 0])
