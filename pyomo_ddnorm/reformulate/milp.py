"""A formulation as a problem with binaries and no terms: a MILP, if all else is linear.

A segment is like an arc with a fixed charge: a column for its flow, and a binary that pays the
intercept. A variable uses at most one. A count is exact with no knots.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ddnorm.cuts.callbacks import Cut
from pyomo_ddnorm.mechanisms import is_on
from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.presolve.editing import with_columns
from pyomo_ddnorm.presolve.structure.switches import find_switches
from pyomo_ddnorm.problem.entries import Entries
from pyomo_ddnorm.problem.formula import Formula
from pyomo_ddnorm.problem.problem import Problem, Sos
from pyomo_ddnorm.reformulate import rows
from pyomo_ddnorm.reformulate.formulation import Formulation
from pyomo_ddnorm.reformulate.parts import find_parts
from pyomo_ddnorm.reformulate.rows import Rows, between, picking, sums, times


class Milp:
    """The columns of `problem` are, in this order:

    x
    binaries  one for each segment
    flows     the size within a segment. A variable with one segment is its own flow.
    heights   the squares of single variables, each divided by the variable's reach
    tops      what an entry pays beyond its lines: for tangents, parabolas and cuts
    unused    1 less a binary, in an SOS1 set with a flow that has no safe bound

    Without SOS1 sets such a flow is not tied to its binary, and its variable is in `unbounded`.
    """

    def __init__(self, form: Formulation, cuts: Sequence[Cut] = (), awaits_cuts: bool = False):
        """Cuts are in x and t, and hold on the domain."""
        self._form = form
        self._segments = form.segments
        self._lines = form.segments.lines()
        self._switches = find_switches(form.problem)
        self._size = form.problem.size
        known = rows.cut_rows(cuts, self._size + len(form.problem.entries))
        self._classify_segments()
        self._lay_out_columns(self._entries_with_tops(known, awaits_cuts))
        self._write_expressions()
        self.unbounded = np.unique(form.segments.variable[self._is_far & ~self._in_set])
        self.problem = self._problem(known)

    def rows_of(self, cuts: Sequence[Cut]) -> Rows:
        """Cuts in x and t, as rows of this problem."""
        return self._in_columns(rows.cut_rows(cuts, self._x_and_paid.shape[0]))

    def with_terms(self, values: Floats) -> Floats:
        """x and t at a point of this problem, as cuts take them."""
        return self._x_and_paid @ values[: self._width]

    def lift(self, x: Floats) -> Floats:
        """The columns at a point, up to the heights. Needless switches are turned off.

        A point may miss a derived bound by the rows' tolerance, and would then lie on no segment.
        """
        segments, squares, domain = self._segments, self._form.squares, self._form.domain
        binary, on, tied = self._switches
        x = np.clip(x, domain.lower, domain.upper)
        x[binary[tied & (x == 0)]] = 1 - on[tied & (x == 0)]
        size = segments.sizes(x)
        held = np.flatnonzero((size > 0) & (segments.near <= size) & (size <= segments.far))
        used = np.zeros(len(size), bool)
        used[held[np.unique(segments.variable[held], return_index=True)[1]]] = True
        flows = (size * used)[self._has_flow]
        return np.concatenate([x, used | self._is_free, flows, squares.under(x) / squares.reach])

    def point(self, values: Floats) -> Floats:
        """The x of a solution, in which a variable with no segment in use is exactly zero."""
        variable = self._segments.variable
        x = np.array(values[: self._size])
        x[np.setdiff1d(variable, variable[values[self._binaries] > 0.5])] = 0.0
        return x

    def _classify_segments(self) -> None:
        segments, lines, dialect = self._segments, self._lines, self._form.dialect
        variable, (lower, upper, hole) = segments.variable, self._form.domain

        def of_variable(parts: Floats) -> Bools:
            """Whether any line of a segment's variable has such a part."""
            return np.isin(variable, variable[lines.segment[parts != 0]])

        self._is_folded = segments.folded[variable]
        self._has_flow = np.bincount(variable)[variable] > 1
        self._has_flow |= self._is_folded & (of_variable(lines.slope) | of_variable(lines.square))
        # With no intercept to pay there is nothing to choose, and the binaries are fixed at 1.
        self._is_free = ~of_variable(lines.intercept) & ~segments.is_broken[variable]
        self._is_far = ~self._is_free & (
            (segments.far > dialect.largest_m) | np.isinf(segments.far)
        )
        self._in_set = self._is_far & dialect.has_sos
        self._is_nonzero = (hole >= 0) | (lower > 0) | (upper < 0)

    def _entries_with_tops(self, cuts: Rows, awaits_cuts: bool) -> Ints:
        """Cuts can lift only what is not exact."""
        lines, segments = self._lines, self._segments
        topped = segments.is_convex.copy()
        topped[lines.entry[lines.square != 0]] = True
        if not segments.is_exact:
            topped[cuts.matrix[:, self._size :].indices] = True
            topped |= awaits_cuts
        return np.flatnonzero(topped)

    def _lay_out_columns(self, topped: Ints) -> None:
        self._topped = topped
        self._width = self._size

        def new(count: int) -> Ints:
            self._width += int(count)
            return np.arange(self._width - count, self._width)

        self._binaries = new(len(self._segments.far))
        self._flows = self._segments.variable.copy()
        self._flows[self._has_flow] = new(self._has_flow.sum())
        self._heights = new(len(self._form.squares.squared))
        self._tops = new(len(topped))
        self._unused = new(self._in_set.sum())

    def _write_expressions(self) -> None:
        segments, lines, count = self._segments, self._lines, len(self._form.problem.entries)
        self._x = self._pick(np.arange(self._size))
        self._binary = self._pick(self._binaries)
        self._flow = times(np.where(self._has_flow, 1, segments.sign), self._pick(self._flows))
        self._used = sums(segments.variable, self._size, self._binary)
        signed = times(segments.sign, self._flow)[self._has_flow]
        self._total_flow = sums(segments.variable[self._has_flow], self._size, signed)
        along = times(lines.slope, self._flow[lines.segment])
        along += times(lines.intercept, self._binary[lines.segment])
        self._paid = sums(lines.entry, count, along)
        self._paid += sums(self._topped, count, self._pick(self._tops))
        self._x_and_paid = sparse.csr_array(sparse.vstack([self._x, self._paid]))

    def _problem(self, cuts: Rows) -> Problem:
        problem, squares = self._form.problem, self._form.squares
        entries, height = problem.entries, len(problem.row_upper)
        terms = sums(entries.owner % (height + 1), height + 1, times(entries.weight, self._paid))
        own = problem.rows @ self._x_in_rows() + terms[:height]
        parabolas, formulas = self._parabola_rows()
        families = [
            between(problem.row_lower, own, problem.row_upper),
            parabolas,
            *self._flow_rows(),
            self._choice_rows(),
            *self._capacity_rows(),
            self._least_size_rows(),
            self._part_rows(),
            self._switch_rows(),
            self._perspective_rows(),
            self._tangent_rows(),
            self._unused_rows(),
            self._in_columns(cuts),
        ]
        matrix, row_lower, row_upper = rows.stacked(families)
        wide = with_columns(problem, np.zeros(self._width - self._size))
        self._bound_columns(wide.lower, wide.upper)
        wide.integer[self._binaries] = True
        linear = wide.linear + terms[height:].toarray()[0]
        linear[self._heights] = squares.ridge * squares.reach
        return replace(
            wide,
            linear=linear,
            ridge=wide.ridge * self._form.dialect.keeps_ridge,
            rows=matrix,
            row_lower=row_lower,
            row_upper=row_upper,
            formulas=problem.formulas | dict(enumerate(formulas, height)),
            sos=(*problem.sos, *self._sets()),
            entries=Entries(),
        )

    def _bound_columns(self, lower: Floats, upper: Floats) -> None:
        segments, lines, domain = self._segments, self._lines, self._form.domain
        lower[: self._size] = domain.lower
        upper[: self._size] = domain.upper
        is_only_way = self._is_nonzero[segments.variable] & ~self._has_flow
        lower[self._binaries] = self._is_free | is_only_way
        upper[self._binaries] = 1.0
        upper[self._flows[self._has_flow]] = segments.far[self._has_flow]
        lower[self._tops[np.isin(self._topped, lines.entry[lines.square < 0])]] = -np.inf

    def _x_in_rows(self) -> Any:
        """Rounding cuts find more in rows over the flows themselves, if no knots are to come."""
        if not self._segments.is_exact:
            return self._x
        is_whole = np.ones(self._size)
        is_whole[self._variables(self._has_flow & ~self._is_folded)] = 0.0
        return times(is_whole, self._x) + times(1 - is_whole, self._total_flow)

    def _flow_rows(self) -> list[Rows]:
        """x = the sum of sign flow, or |x| <= the sum of its flows if it is folded.

        The second will do, since no term falls away from zero.
        """
        x, total = self._x, self._total_flow
        split = self._variables(self._has_flow & ~self._is_folded)
        folded = self._variables(self._has_flow & self._is_folded)
        return [
            between(0.0, (x - total)[split], 0.0),
            between(-np.inf, (x - total)[folded], 0.0),
            between(0.0, (x + total)[folded], np.inf),
        ]

    def _choice_rows(self) -> Rows:
        several = self._variables(self._has_flow & ~self._is_free)
        return rows.choice_rows(self._used[several], self._is_nonzero[several])

    def _capacity_rows(self) -> list[Rows]:
        """A folded variable with no flow has one for each sign."""
        segments, (lower, upper, _) = self._segments, self._form.domain
        shortest = self._form.dialect.shortest_segment
        tied = ~self._is_free & ~self._is_far
        twice = tied & self._is_folded & ~self._has_flow
        far = np.where(twice, np.maximum(upper[segments.variable], shortest), segments.far)
        back = np.maximum(-lower[segments.variable], shortest)
        return [
            rows.capacity_rows(self._flow[tied], self._binary[tied], far[tied]),
            rows.capacity_rows(-self._flow[twice], self._binary[twice], back[twice]),
        ]

    def _least_size_rows(self) -> Rows:
        near, dialect = self._segments.near, self._form.dialect
        kept = ~self._is_free & (near >= dialect.shortest_segment / 100)
        kept &= self._has_flow | ~self._is_folded
        return rows.least_size_rows(self._flow[kept], self._binary[kept], near[kept])

    def _part_rows(self) -> Rows:
        parts = find_parts(self._form.problem, self._form.domain)
        kept = np.isin(parts.whole, self._variables(~self._is_free & ~self._is_far))
        kept &= is_on("cut/parts") & (parts.reach >= self._form.dialect.shortest_segment)
        size = times(parts.sign[kept], self._x[parts.part[kept]])
        return rows.capacity_rows(size, self._used[parts.whole[kept]], parts.reach[kept])

    def _switch_rows(self) -> Rows:
        binary, on, tied = self._switches
        j = self._variables(~self._is_free)
        j = j[binary[j] >= 0]
        return rows.switch_rows(self._used[j], self._x[binary[j]], on[j], tied[j])

    def _perspective_rows(self) -> Rows:
        squares = self._form.squares
        j = squares.squared[squares.owner]
        square = times(squares.reach, self._pick(self._heights))[squares.owner]
        is_chosen = np.isin(j, self._variables(~self._is_free))
        return rows.perspective_rows(self._x[j], self._used[j], square, squares.place, is_chosen)

    def _tangent_rows(self) -> Rows:
        tangents = self._form.tangents
        x = self._x[self._form.problem.entries.variable[tangents.entry]]
        return rows.tangent_rows(x, self._paid[tangents.entry], tangents.intercept, tangents.slope)

    def _parabola_rows(self) -> tuple[Rows, list[Formula]]:
        """top >= the sum of square flow^2, for each entry that keeps a quadratic piece."""
        lines, parts = self._lines, dict[int, list[Formula]]()
        for k in np.flatnonzero(lines.square):
            flow = ("x", int(self._flows[lines.segment[k]]))
            part = ("*", float(lines.square[k]), ("^", flow, 2.0))
            parts.setdefault(int(lines.entry[k]), []).append(part)
        tops = self._tops[np.searchsorted(self._topped, list(parts))]
        return between(-np.inf, -self._pick(tops), 0.0), [("+", *own) for own in parts.values()]

    def _unused_rows(self) -> Rows:
        """binary + unused = 1."""
        return between(1.0, self._binary[self._in_set] + self._pick(self._unused), 1.0)

    def _sets(self) -> list[Sos]:
        """flow = 0 or unused = 0."""
        pairs = np.column_stack([self._flows[self._in_set], self._unused])
        return [Sos("a segment", 1, pair) for pair in pairs]

    def _in_columns(self, cuts: Rows) -> Rows:
        return cuts._replace(matrix=cuts.matrix @ self._x_and_paid)

    def _variables(self, segments: Bools) -> Ints:
        return np.unique(self._segments.variable[segments])

    def _pick(self, columns: Ints) -> Any:
        return picking(columns, self._width)
