"""A problem as a plain Pyomo model of its own, with binaries that pick a segment of each term."""

import itertools
import math
from typing import Any

import numpy as np
from pyomo.core.base import Binary, ConcreteModel, Integers, Objective, Reals, SOSConstraint
from pyomo.core.expr import is_fixed
from scipy import sparse

from pyomo_ddnorm.cuts.callbacks import Cut
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.problem.squares import affine_rows
from pyomo_ddnorm.solver.subsolver.algebra import Algebra
from pyomo_ddnorm.solver.subsolver.segments import Segment, Segments

# For a row x <= M z, by whether SOS1 sets can stand in. At 1e7, Gurobi and CBC report false optima.
_LARGEST_M = {True: 1e5, False: 1e6}


class Formulation:
    """Minimises gain times a function that is nowhere above the objective, over a box.

    `columns` are x, and then a t for each entry. Without SOS1 sets, a choice among segments needs a
    bound: the variables that lack a safe one are listed in `unbounded`, and their terms count as 0.
    """

    def __init__(
        self, problem: Problem, box: Domain, segments: Segments, gain: float, has_sos: bool
    ) -> None:
        self.problem, self.box, self._segments, self._has_sos = problem, box, segments, has_sos
        self.gain, self.is_exact, self._largest = gain, segments.is_exact, _LARGEST_M[has_sos]
        self.model = model = ConcreteModel()
        self._algebra = Algebra(model)
        self._new, self.columns = self._algebra.new, self._algebra.x
        self.unbounded: list[int] = []
        self.sets: list[tuple[int, list[Any]]] = []
        self._switches: list[tuple[int, list[Any]]] = []  # x[j] is 0 if these binaries all are
        described = zip(box.lower.tolist(), box.upper.tolist(), problem.integer)
        self.columns += [self._new(a, b, Integers if whole else Reals) for a, b, whole in described]
        self.columns += [self._entry(e) for e in range(len(problem.entries))]
        model.cost = Objective(expr=gain * self._add_rows())
        self.sets += [(s.level, [self.columns[j] for j in s.variables]) for s in problem.sos]
        for i, (level, members) in enumerate(self.sets):
            rule = lambda _, members=members: members  # noqa: E731
            model.add_component(f"set{i}", SOSConstraint(rule=rule, sos=level))

    @property
    def variables(self) -> list[Any]:
        return list(self.model.variables.values())

    def add_cut(self, cut: Cut) -> Any:
        return self.model.rows.add(self._algebra.affine(cut.columns, cut.coefficients) <= cut.bound)

    def point(self) -> Floats:
        """x as the variables hold it, without what leaked past binaries that are 0."""
        x = np.array(
            [variable.value or 0.0 for variable in self.columns[: self.problem.size]], float
        )
        for j, picks in self._switches:
            if all((pick.value or 0.0) < 0.5 for pick in picks):
                x[j] = 0.0
        return self.problem.snap(x)

    def fix_choices(self) -> None:
        """Leave a continuous problem, at the integers that the variables hold."""
        for variable in self.variables:
            if variable.is_integer():
                level = round(variable.value or 0.0)
                variable.domain, variable.bounds = Reals, (level, level)

    def drop_objective(self) -> None:
        self.model.cost.set_value(self._new(0.0, 0.0))

    def _add_rows(self) -> Any:
        """Returns the objective."""
        problem, entries, algebra = self.problem, self.problem.entries, self._algebra
        count, curved = len(problem.row_upper), algebra.formulas_of(problem)
        places = entries.owner % (count + 1), np.arange(len(entries))
        terms = sparse.coo_array((entries.weight, places), (count + 1, len(entries)))
        matrix = sparse.hstack(
            [sparse.vstack([problem.rows, (sparse.csr_array((1, problem.size)))]), terms]
        )
        *rows, penalty = affine_rows(matrix, np.arange(matrix.shape[1]), np.zeros(count + 1))
        for i, (row, lower, upper) in enumerate(zip(rows, problem.row_lower, problem.row_upper)):
            body = algebra.affine(*row) + curved.get(i, 0.0)
            if is_fixed(body):  # writers refuse a row with no variable
                body = body + self._new(0.0, 0.0)
            if lower == upper:
                self.model.rows.add(body == float(upper))
                continue
            if lower > -math.inf:
                self.model.rows.add(body >= float(lower))
            if upper < math.inf:
                self.model.rows.add(body <= float(upper))
        cost = (
            algebra.smooth_objective(problem) + algebra.affine(*penalty) + curved.get(OBJECTIVE, 0)
        )
        return cost + self._new(0.0, 0.0) if is_fixed(cost) else cost

    def _entry(self, e: int) -> Any:
        """Terms never fall away from zero, so a size that is at least |x| will do for |x|."""
        j, segments = int(self.problem.entries.variable[e]), self._segments
        lower, upper = float(self.box.lower[j]), float(self.box.upper[j])
        reaches = {sign: reach for sign, reach in ((1, upper), (-1, -lower)) if reach > 0}
        nearest = max(lower, -upper, 0.0)
        if segments.is_convex[e] and segments.is_even(e):
            t = self._new(0.0, math.inf)
            for sign, reach in reaches.items():
                for line in segments.of(e, sign < 0, nearest, reach):
                    self.model.rows.add(_value(line, 1.0, sign * self.columns[j]) <= t)
            return t
        sides = [reaches] if segments.is_even(e) else [{s: reach} for s, reach in reaches.items()]
        paid: Any = sum(
            self._choose(j, side, segments.of(e, 1 not in side, nearest, max(side.values())))
            for side in sides
            if side
        )
        if not is_fixed(paid) and paid.is_variable_type():
            return paid
        t = self._new(0.0, math.inf)
        self.model.rows.add(t >= paid)
        return t

    def _choose(self, j: int, reaches: dict[int, float], segments: list[Segment]) -> Any:
        """What x[j] pays. A binary says that its segment is reached, so a branch parts sizes."""
        if len(segments) > 1 and segments[-1].end > self._largest and not self._has_sos:
            self.unbounded.append(j)
            return 0.0
        binaries = [self._new(0, 1, Binary) for _ in segments[1:]]
        for earlier, later in itertools.pairwise(binaries):
            self.model.rows.add(later <= earlier)
        picks = [reached - passed for reached, passed in itertools.pairwise([1, *binaries, 0])]
        is_two_sided = self.box.lower[j] < 0 < self.box.upper[j]
        if segments[0].end == 0 and (len(reaches) == 2 or not is_two_sided):
            self._switches.append((j, binaries))
        paid, least, limits = 0.0, 0.0, dict.fromkeys(reaches, 0.0)
        for segment, pick in zip(segments, picks):
            size = self._size(segment, pick)
            paid += _value(segment, pick, size)
            least += size if size is not None else segment.start * pick if segment.start else 0
            for sign, reach in reaches.items():
                most = min(segment.end, reach)
                is_plain = size is None or segment.is_flat and most <= self._largest
                limits[sign] += most * pick if is_plain else size
        for sign, limit in limits.items():
            self.model.rows.add(sign * self.columns[j] <= limit)
            if not (is_two_sided or is_fixed(least)):  # or both branches would hold the small x
                self.model.rows.add(sign * self.columns[j] >= least)
        return paid

    def _size(self, segment: Segment, pick: Any) -> Any:
        """A variable for the size while a segment is picked, if it needs one."""
        is_far = segment.end > self._largest
        if segment.is_flat and not is_far:
            return None
        size = self._new(0.0, math.inf if is_far else segment.end)
        if segment.start:
            self.model.rows.add(size >= segment.start * pick)
        if not is_fixed(pick) and is_far:
            self.sets.append((1, [size, self._algebra.define(1 - pick)]))
        elif not is_fixed(pick):
            self.model.rows.add(size <= segment.end * pick)
        return size


def _value(segment: Segment, pick: Any, size: Any) -> Any:
    value = (segment.constant * pick if segment.constant else 0) + (
        segment.slope * size if segment.slope else 0
    )
    return value + segment.square * size**2 if segment.square else value
