"""A problem with linear rows, concave terms and squares of single variables, as a MILP below it.

A segment is like an arc with a fixed charge: a column for its flow, and a binary that pays the
intercept. A variable uses at most one. A count is exact with no knots. A square has tangents of
its perspective, whose constants are paid only if the variable is in use.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ddnorm.cuts.callbacks import Cut
from pyomo_ddnorm.hosts.highs.milp.kinds import is_straight
from pyomo_ddnorm.hosts.highs.milp.segments import Segments
from pyomo_ddnorm.hosts.highs.milp.squares import Squares
from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.presolve.structure.switches import find_switches
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.entries import OBJECTIVE, Entries
from pyomo_ddnorm.problem.problem import Problem

_LEAST_CELL = 1e-4  # of a row's largest
_SLIVER = 1e-7
_HALVINGS = 2  # with fewer there are more rounds, and with more each is too large


class Formulation:
    """Its columns are x, the binaries, the flows, the squares, and what entries pay for cuts.

    A variable with one segment is its own flow.
    """

    def __init__(self, problem: Problem, domain: Domain) -> None:
        # Propagation leaves a sliver of what a row fixes, on which HiGHS's presolve is very slow.
        domain, width = domain.copy(), domain.upper - domain.lower
        sliver = np.flatnonzero((0 < width) & (width < _SLIVER))
        sliver = np.setdiff1d(sliver, problem.entries.variable)
        domain.lower[sliver], domain.upper[sliver] = problem.lower[sliver], problem.upper[sliver]
        self._problem, self._domain, self._switches = problem, domain, find_switches(problem)
        self._segments = Segments(problem.entries, domain)
        self._squares = Squares(problem.ridge, self._segments)
        self.is_bounded = self._segments.is_bounded

    def refine_at(self, x: Floats) -> bool:
        """Make the chords and tangents exact at a point. False if that changes nothing."""
        return self._segments.add_knots(x) | self._squares.add_tangents(x)

    def refine(self, points: list[Floats], error: float) -> None:
        """Be exact at some points, and then add a little where a part misses by over `error`.

        Only the variables that have needed a knot get more. Others tend to lie at their bounds.
        """
        entries, segments = self._problem.entries, self._segments
        plain = len(segments.variable)
        for x in points:
            self.refine_at(x)
        knotted = np.isin(entries.variable, segments.variable[plain:])
        for _ in range(_HALVINGS):
            segments.halve(entries.weight * (knotted & (entries.owner == OBJECTIVE)), error)
        self._squares.spread(error)

    def milp(self, cuts: Sequence[Cut] = ()) -> Problem:
        """Cuts are in x and t, and hold on the domain."""
        problem, entries, (lower, upper, hole) = self._problem, self._problem.entries, self._domain
        segments, squares, switches = self._segments, self._squares, self._switches
        variable, near, far = segments.variable, segments.near, segments.far
        size, count, height = problem.size, len(far), len(problem.row_upper)
        entry, segment, intercepts, slopes = segments.chords()
        rows, limits = _cut_rows(cuts, size + len(entries))
        topped = np.unique(rows[:, size:].indices)[: 0 if is_straight(problem) else None]
        shared, free, every = self._shared(), self._free(), np.arange(count)
        ends = size + np.cumsum([0, count, len(shared), len(squares.squared), len(topped)])
        width, (binaries, parts, heights, tops) = ends[-1], map(np.arange, ends[:-1], ends[1:])
        flows, signs = variable.copy(), segments.sign.copy()
        flows[shared], signs[shared] = parts, 1

        def block(height: int, *parts: tuple[Any, Any, Any]) -> Any:
            cells, rows, columns = np.concatenate([np.broadcast_arrays(*p) for p in parts], 1)
            places = rows.astype(np.int64), columns.astype(np.int64)
            return sparse.csr_array((cells.astype(float), places), (height, width))

        paid = block(
            len(entries),
            (slopes * signs[segment], entry, flows[segment]),
            (intercepts, entry, binaries[segment]),
            (1.0, topped, tops),
        )
        owners = entries.owner % (height + 1), np.arange(len(entries))
        terms = sparse.csr_array((entries.weight, owners), (height + 1, len(entries))) @ paid
        own, split = sparse.eye_array(size, width, format="csr"), np.unique(variable[shared])
        summed = block(size, (segments.sign[shared], variable[shared], parts))
        body = own
        if is_straight(problem):  # rounding cuts find more in rows over the flows themselves
            whole = np.setdiff1d(np.arange(size), split)
            body = summed + block(size, (1.0, whole, whole))
        nonzero = (hole >= 0) | (lower > 0) | (upper < 0)
        used, choosing = block(size, (1.0, variable, binaries)), np.unique(variable[~free])
        several = np.intersect1d(choosing, split)
        linked = choosing[switches.binary[choosing] >= 0]
        on, tied = switches.on[linked], switches.tied[linked]
        beyond = used[linked] + block(
            len(linked), (1 - 2 * on, np.arange(len(linked)), switches.binary[linked])
        )

        def flow_less(sizes: Floats) -> Any:
            return block(count, (signs, every, flows), (-sizes, every, binaries))

        # x - a used / 2 <= square / (2 a), at a > 0. Its column is the square over its reach.
        a, j = squares.place, squares.squared[squares.owner]
        always = np.where(np.isin(j, choosing), 0.0, np.abs(a) / 2)
        steps = np.sign(a), np.arange(len(a)), j
        rises = -squares.reach[squares.owner] / np.abs(2 * a), steps[1], heights[squares.owner]
        tangents = block(len(a), steps, rises)
        tangents -= sparse.diags_array(np.abs(a) / 2 - always) @ used[j]
        groups = [  # rows, with their lower and upper limits
            (problem.rows @ body + terms[:height], problem.row_lower, problem.row_upper),
            ((own - summed)[split], 0.0, 0.0),
            (used[several], np.where(nonzero[several], 1.0, -np.inf), 1.0),
            (flow_less(far)[~free], -np.inf, 0.0),
            (flow_less(near)[~free & (near >= _LEAST_CELL)], 0.0, np.inf),
            (beyond, np.where(tied, 1.0 - on, -np.inf), 1.0 - on),
            (tangents, -np.inf, always),
            (rows @ sparse.vstack([own, paid]), -np.inf, limits),
        ]
        matrix = sparse.csr_array(sparse.vstack([group[0] for group in groups]))
        matrix.eliminate_zeros()
        linear = problem.linear @ own + terms[height:].toarray()[0]
        linear[heights] = squares.ridge * squares.reach
        fixed_on = free | nonzero[variable] & ~np.isin(every, shared)
        return replace(
            problem,
            lower=np.concatenate([lower, fixed_on, np.zeros(width - size - count)]),
            upper=np.r_[upper, np.ones(count), far[shared], np.full(width - ends[2], np.inf)],
            integer=np.append(problem.integer, np.arange(width - size) < count),
            linear=linear,
            ridge=np.zeros(width),
            rows=matrix,
            row_lower=np.concatenate([np.full(a.shape[0], low) for a, low, _ in groups]),
            row_upper=np.concatenate([np.full(a.shape[0], high) for a, _, high in groups]),
            entries=Entries(),
        )

    def lift(self, x: Floats) -> Floats:
        """The MILP's columns at a point, up to the squares. Needless switches are turned off."""
        segments, (binary, on, tied), x = self._segments, self._switches, x.copy()
        x[binary[tied & (x == 0)]] = 1 - on[tied & (x == 0)]
        size = segments.sign * x[segments.variable]
        held = np.flatnonzero((size > 0) & (segments.near <= size) & (size <= segments.far))
        used = np.zeros(len(size), bool)
        used[held[np.unique(segments.variable[held], return_index=True)[1]]] = True
        heights = self._squares.under(x) / self._squares.reach
        return np.concatenate([x, used | self._free(), (size * used)[self._shared()], heights])

    def point(self, values: Floats) -> Floats:
        """The x of a MILP's solution, in which a variable with no segment is exactly zero."""
        variable = self._segments.variable
        x, binaries, _ = np.split(np.array(values), self._problem.size + np.r_[0, len(variable)])
        x[np.setdiff1d(variable, variable[binaries > 0.5])] = 0.0
        return x

    def _shared(self) -> Ints:
        """The segments whose variable has others."""
        variable = self._segments.variable
        return np.flatnonzero(np.bincount(variable)[variable] > 1)

    def _free(self) -> Bools:
        """The segments of variables with no intercept to pay, whose binaries are fixed at 1."""
        variable, (_, segment, intercepts, _) = self._segments.variable, self._segments.chords()
        return np.bincount(variable[segment], intercepts, self._problem.size)[variable] == 0


def _cut_rows(cuts: Sequence[Cut], width: int) -> tuple[Any, Floats]:
    """Those in x and t with no cell that is far below their largest, which is scaled to 1."""
    rows, limits = [sparse.csr_array((0, width))], []
    for cut in cuts:
        sizes = np.abs(cut.coefficients[cut.coefficients != 0])
        if len(sizes) and sizes.min() >= _LEAST_CELL * sizes.max() and cut.columns.max() < width:
            places = 0 * cut.columns, cut.columns
            rows.append(sparse.csr_array((cut.coefficients / sizes.max(), places), (1, width)))
            limits.append(cut.bound / sizes.max())
    return sparse.csr_array(sparse.vstack(rows)), np.array(limits, float)
