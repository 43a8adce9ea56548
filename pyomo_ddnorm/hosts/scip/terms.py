"""The scale terms at a node of SCIP's tree: propagation, cuts and branching."""

import math
from typing import Any, NamedTuple

import numpy as np
from pyscipopt import SCIP_RESULT, Model

from pyomo_ddnorm.hosts.scip.columns import Columns
from pyomo_ddnorm.hosts.scip.levels import link_levels
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.pieces import NO_HOLE, fill_values, reach

_CENTRE = 0.15  # a level keeps this share of its range from either end
_GROWTH = 1e4  # a level is at most this multiple of the one below it
_LARGEST = 1e15  # in SCIP's units: no level beyond this is worth a branching


class Box(NamedTuple):
    """A node's bounds on x and t, and the holes of x."""

    lower: Floats
    upper: Floats
    hole: Floats

    @property
    def domain(self) -> Domain:
        return Domain(self.lower[: len(self.hole)], self.upper[: len(self.hole)], self.hole)


Change = tuple[int, float, float]  # a column and its new bounds


class Terms:
    """t_e >= scale(x_e) for every entry e, to SCIP's tolerance."""

    def __init__(self, model: Model, problem: Problem, columns: Columns, tolerance: float) -> None:
        self.model, self.problem, self.columns = model, problem, columns
        self.entries, self.size = problem.entries, problem.size
        self.noise = tolerance * columns.unit
        self._bound_noise = 0.1 * self.noise
        self.linked: Ints = np.union1d(
            self.entries.variable, self.size + np.arange(len(self.entries))
        )
        self._watched = np.union1d(self.linked, problem.rows[self.entries.rows].indices)

    def box(self) -> Box | None:
        """The current node's, or None if it is empty."""
        return self._linked(*self.columns.local_bounds(self._watched))

    def propagate(self, force: bool = False) -> Any:
        """Tighten the node's bounds. SCIP ignores a small gain unless it is forced."""
        lower, upper = self.columns.local_bounds(self.linked)
        box = self._linked(lower, upper)
        if box is None:
            return SCIP_RESULT.CUTOFF
        result, unit = SCIP_RESULT.DIDNOTFIND, self.columns.unit
        for moved, bounds, tighten in (
            (box.lower > lower + self._bound_noise, box.lower, self.model.tightenVarLb),
            (box.upper < upper - self._bound_noise, box.upper, self.model.tightenVarUb),
        ):
            for j in np.flatnonzero(moved & (abs(bounds) < _LARGEST * unit)).tolist():
                variable = self.columns.transformed[j]
                empty, tightened = tighten(variable, bounds[j] / unit[j], force or bounds[j] == 0)
                if empty:
                    return SCIP_RESULT.CUTOFF
                result = SCIP_RESULT.REDUCEDDOM if tightened else result
        return result

    def shortfalls(self, point: Floats) -> tuple[Floats, Floats]:
        """Each entry's value just inside the point, and by how much t misses that (0 if noise)."""
        j, t = self.entries.variable, point[self.size :]
        x = np.sign(point[j]) * np.maximum(abs(point[j]) - self.noise[j], 0)
        values = np.empty(len(j))
        inside = x.clip(self.columns.lower[j], self.columns.upper[j])
        fill_values(self.entries.table, self.entries.scale, inside, values)
        missed = values - t
        return values, np.where(missed > self._level_noise(slice(None), t), missed, 0.0)

    def stakes(self, point: Floats, missed: Floats, gain: float, gap: float) -> Floats:
        """What each shortfall may be worth in SCIP's objective.

        A broken budget is taken to account for the node's gap in the share by which it is broken.
        """
        entries, problem = self.entries, self.problem
        stakes = entries.weight * missed
        for row in entries.rows:
            own = entries.owner == row
            if total := stakes[own].sum():
                used = entries.weight[own] @ point[self.size :][own]
                rest = 0.0 if row in problem.formulas else problem.row_upper[row] - used
                if problem.rows.indptr[row] < problem.rows.indptr[row + 1]:
                    rest -= (problem.rows[[row]] @ point[: self.size])[0]
                stakes[own] *= gap / (used + total) * (1.0 if total > rest else 1e-6)
        stakes[entries.owner == OBJECTIVE] *= gain
        return stakes

    def split(self, e: int, box: Box, point: Floats, value: float) -> list[list[Change]]:
        """The children that part an entry's domain, by size first and by sign later, if any."""
        j, t = self.entries.variable[e], self.size + e
        if self._is_lopsided(e, box):
            return [[(j, -math.inf, 0.0)], [(j, 0.0, math.inf)]]
        low, high = box.lower[t], box.upper[t]
        step = 0.4 * float(self._level_noise(e, value))
        level = value - step  # so that a flat stretch that holds the point goes whole to one child
        near = max(map(abs, self._reach(e, level))) if level > 0 else 0.0
        if not (value >= high - step and near < 0.99 * abs(point[j])):
            if high < math.inf:
                level = min(max(level, low + _CENTRE * (high - low)), high - _CENTRE * (high - low))
            ceiling = min(4 * value, _GROWTH * max(low, self.columns.unit[t]))
            level = min(level, ceiling) if high < math.inf else ceiling
        if self.columns.integer[t]:
            return [[(j, 0.0, 0.0), (t, 0.0, 0.0)], [(t, 1.0, 1.0)]] if low < high else []
        if not low + step / 4 < level < min(high - step / 4, _LARGEST * self.columns.unit[t]):
            return []
        return [[(j, *self._reach(e, level)), (t, low, level)], [(t, level, high)]]

    def branch(self, children: list[list[Change]]) -> list[Any]:
        """Create the children that are not empty."""
        model, nodes = self.model, []
        for changes in children:
            scaled = [self._in_scip(*change) for change in changes]
            if any(lower > upper for _, lower, upper in scaled):
                continue
            nodes.append(model.createChild(0.0, model.getLocalEstimate()))
            for variable, lower, upper in scaled:
                if lower > variable.getLbLocal() + 1e-9:
                    model.chgVarLbNode(nodes[-1], variable, lower)
                if upper < variable.getUbLocal() - 1e-9:
                    model.chgVarUbNode(nodes[-1], variable, upper)
        return nodes

    def _in_scip(self, j: int, lower: float, upper: float) -> tuple[Any, float, float]:
        variable, unit = self.columns.transformed[j], self.columns.unit[j]
        low, high = variable.getLbLocal(), variable.getUbLocal()
        lower, upper = lower / unit, upper / unit
        if self.columns.integer[j]:
            lower, upper = np.ceil(lower - 1e-9), np.floor(upper + 1e-9)
        slack = self.noise[j] / unit  # a bound that misses by noise still touches
        lower = high if high < lower <= high + slack else lower
        upper = low if low - slack <= upper < low else upper
        return variable, max(lower, low), min(upper, high)

    def _linked(self, lower: Floats, upper: Floats) -> Box | None:
        """Bounds that keep x off zero are eased by their noise, short of the root's."""
        columns, entries, eased = self.columns, self.entries, self._bound_noise[: self.size]
        box = Box(lower.copy(), upper.copy(), np.full(self.size, NO_HOLE))
        low, high = box.domain[:2]
        np.maximum(np.minimum(low, np.maximum(low - eased, 0)), columns.root.lower, out=low)
        np.minimum(np.maximum(high, np.minimum(high + eased, 0)), columns.root.upper, out=high)
        parts = entries.table, entries.scale, entries.variable, columns.integer, self._bound_noise
        return box if link_levels(*parts, *box) else None

    def _is_lopsided(self, e: int, box: Box) -> bool:
        """Whether x has a hole that is wider on one side, which a `Domain` cannot express."""
        j, t = self.entries.variable[e], self.size + e
        if box.hole[j] < 0 or not min(-box.lower[j], box.upper[j]) > self.noise[j]:
            return False
        left, right = self._reach(e, box.lower[t])
        return -left != right

    def _reach(self, e: int, level: float) -> tuple[float, float]:
        return reach(self.entries.table, self.entries.scale[e], float(level))

    def _level_noise(self, e: Any, level: Any) -> Any:
        unit, noise = self.columns.unit[self.size :][e], self.noise[self.size :][e]
        return 2 * noise * np.maximum(1, abs(level) / unit)
