"""A linear problem with concave terms, as a MILP below it.

Knots cut each side of a variable into segments, on each of which a term has a chord. A segment is
like an arc with a fixed charge: a column for its flow, and a binary that pays the intercept. By
concavity no mix of segments is cheaper than the right one alone. A count is exact with no knots.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_ddnorm.cuts.callbacks import Cut
from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.entries import Entries
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.pieces import C0, C2, COEF, fill_values
from pyomo_ddnorm.scales.shapes import CONCAVE, scale_shapes

_LEAST_LENGTH, _LEAST_SHARE = 1e-2, 1e-3  # of a segment: in itself, and of its far end
_SPARSE = 0.3
_LEAST_CELL = 1e-4  # of a cut's largest


def is_linear(problem: Problem) -> bool:
    """Apart from its scale terms."""
    return not (problem.losses or problem.quadratic is not None or problem.ridge.any())


def is_straight(problem: Problem) -> bool:
    """Whether each side of each term is a line, as with l0 and l1. Its chord is then exact."""
    pieces, first = problem.entries.table
    sides = 2 * np.unique(problem.entries.scale)[:, None] + np.arange(2)
    return bool(
        (np.diff(first)[sides] == 1).all() and not pieces[first[sides]][..., [C2, COEF]].any()
    )


def has_counts(problem: Problem) -> bool:
    """Whether it has terms that jump at zero, and is exactly a MILP."""
    return bool(_jumps(problem.entries).any() and is_linear(problem) and is_straight(problem))


def is_milp(problem: Problem) -> bool:
    """Whether MILP cuts help it. They do little for dense columns.

    With curved terms and no integers, our tree's splits beat rounds of MILPs with ever more knots.
    """
    entries = problem.entries
    if not is_linear(problem) or not len(entries):
        return is_linear(problem) and bool(problem.integer.any())
    if not all(scale.exact for scale in entries.scales):
        return False
    if not (problem.integer.any() or has_counts(problem)):
        return False
    choices = np.union1d(entries.variable[_jumps(entries)], np.flatnonzero(problem.integer))
    linear_rows = len(problem.row_upper) - len(entries.rows)
    thin = np.isin(problem.rows.indices, choices).sum() < _SPARSE * linear_rows * len(choices)
    return bool(thin and (scale_shapes(entries.table) == CONCAVE).all())


def _jumps(entries: Entries) -> Bools:
    """The entries that jump at zero."""
    sides = entries.table.first[2 * entries.scale[:, None] + np.arange(2)]
    return np.any(entries.table.pieces[sides, C0] != 0, axis=1)


class Segments:
    """Segment k covers the sizes from near[k] to far[k] of sign[k] * x[variable[k]]."""

    def __init__(self, problem: Problem, domain: Domain) -> None:
        self._problem, self._domain = problem, domain
        scaled = np.unique(problem.entries.variable)
        lower, upper, hole = domain.select(scaled)
        far, near = np.append(upper, -lower), np.append(lower, -upper)
        kept = far > 0
        self.variable, self.sign = np.tile(scaled, 2)[kept], np.repeat([1, -1], len(scaled))[kept]
        self.near = np.maximum(near, np.tile(hole, 2)).clip(0)[kept]
        self.far = np.maximum(far[kept], self.near + _LEAST_LENGTH)
        self.is_bounded = bool(np.isfinite(self.far).all())

    def add_knots(self, x: Floats) -> bool:
        """Make the chords exact at a point. False if that changes nothing."""
        size = self.sign * x[self.variable]
        least = np.maximum(_LEAST_LENGTH, _LEAST_SHARE * size)
        entry, segment, intercepts, slopes = self._chords()
        owed = self._problem.entries.values(x)[entry] / self._problem.entries.weight[entry]
        short = np.zeros(len(size), bool)
        short[segment[intercepts + slopes * size[segment] < (1 - 1e-7) * owed]] = True
        split = np.flatnonzero(short & (self.near + least < size) & (size < self.far - least))
        self.variable, self.sign, self.far = (
            np.append(part, part[split]) for part in (self.variable, self.sign, self.far)
        )
        self.near, self.far[split] = np.append(self.near, size[split]), size[split]
        return len(split) > 0

    def milp(self, cuts: Sequence[Cut] = ()) -> Problem:
        """Its columns are x, the binaries, the flows, and what each entry in a cut pays on top.

        A variable with one segment is its own flow. Cuts are in x and t, and hold on the domain.
        """
        problem, entries, (lower, upper, hole) = self._problem, self._problem.entries, self._domain
        size, count, height = problem.size, len(self.far), len(problem.row_upper)
        entry, segment, intercepts, slopes = self._chords()
        rows, limits = _cut_rows(cuts, size + len(entries))
        topped = np.unique(rows[:, size:].indices)[: 0 if is_straight(problem) else None]
        shared, free = self._shared(), self._free()
        width, every = size + count + len(shared) + len(topped), np.arange(count)
        binaries, parts, tops = np.split(np.arange(size, width), [count, count + len(shared)])
        flows, signs = self.variable.copy(), self.sign.copy()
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
        own, nonzero = sparse.eye_array(size, width, format="csr"), (hole >= 0) | (lower > 0)
        nonzero |= upper < 0
        split, place = np.unique(self.variable[shared], return_inverse=True)
        pays, forced = np.flatnonzero(~free), np.flatnonzero(nonzero[split])
        if is_straight(problem):  # rounding cuts find more in rows over the flows themselves
            whole = np.setdiff1d(np.arange(size), split)
            sums = self.sign[shared], self.variable[shared], parts
            body = block(size, (1.0, whole, whole), sums)
        else:
            body = own
        groups = [  # rows, with their lower and upper limits
            (problem.rows @ body + terms[:height], problem.row_lower, problem.row_upper),
            (own[split] - block(len(split), (self.sign[shared], place, parts)), 0.0, 0.0),
            (block(len(split), (1.0, place, binaries[shared]))[forced], 1.0, np.inf),
            (block(count, (signs, every, flows), (-self.far, every, binaries))[pays], -np.inf, 0.0),
            (rows @ sparse.vstack([own, paid]), -np.inf, limits),
        ]
        matrix = sparse.csr_array(sparse.vstack([group[0] for group in groups]))
        matrix.eliminate_zeros()
        on = free | nonzero[self.variable] & ~np.isin(every, shared)
        return replace(
            problem,
            lower=np.concatenate([lower, on, np.zeros(width - size - count)]),
            upper=np.concatenate([upper, np.ones(count), self.far[shared], tops + np.inf]),
            integer=np.append(problem.integer, np.arange(width - size) < count),
            linear=problem.linear @ own + terms[height:].toarray()[0],
            ridge=np.zeros(width),
            rows=matrix,
            row_lower=np.concatenate([np.full(a.shape[0], low) for a, low, _ in groups]),
            row_upper=np.concatenate([np.full(a.shape[0], high) for a, _, high in groups]),
            entries=Entries(),
        )

    def lift(self, x: Floats) -> Floats:
        """The MILP's columns at a point, up to the flows."""
        size = self.sign * x[self.variable]
        held = np.flatnonzero((size > 0) & (self.near <= size) & (size <= self.far))
        used = np.zeros(len(size), bool)
        used[held[np.unique(self.variable[held], return_index=True)[1]]] = True
        return np.concatenate([x, used | self._free(), (size * used)[self._shared()]])

    def point(self, values: Floats) -> Floats:
        """The x of a MILP's solution, in which a variable with no segment is exactly zero."""
        x, binaries, _ = np.split(np.array(values), self._problem.size + np.r_[0, len(self.far)])
        x[np.setdiff1d(self.variable, self.variable[binaries > 0.5])] = 0.0
        return x

    def _shared(self) -> Ints:
        """The segments whose variable has others."""
        return np.flatnonzero(np.bincount(self.variable)[self.variable] > 1)

    def _free(self) -> Bools:
        """The segments with no intercept to pay, whose binaries are fixed at 1."""
        _, segment, intercepts, _ = self._chords()
        return np.bincount(segment, intercepts, len(self.far)) == 0

    def _chords(self) -> tuple[Any, Any, Floats, Floats]:
        """Each pair of an entry and a segment of its variable, with the intercept and the slope."""
        entries, size = self._problem.entries, self._problem.size
        incidence = (
            sparse.csr_array((np.ones(len(of)), (np.arange(len(of)), of)), (len(of), size))
            for of in (entries.variable, self.variable)
        )
        entry, segment = (next(incidence) @ next(incidence).T).nonzero()
        scale, sign, near, far = (
            entries.scale[entry],
            *(part[segment] for part in (self.sign, self.near, self.far)),
        )
        low, high = np.empty((2, len(entry)))
        fill_values(entries.table, scale, sign * near, low)
        fill_values(entries.table, scale, sign * far, high)
        jumps = entries.table.pieces[entries.table.first[2 * scale + (sign < 0)], C0]
        low = np.where(near > 0, low, jumps)
        slopes = (high - low) / (far - near)
        intercepts = low - slopes * near
        slopes[slopes * far < 1e-9 * high], intercepts[intercepts < 1e-9 * high] = 0.0, 0.0
        return entry, segment, intercepts, slopes


def _cut_rows(cuts: Sequence[Cut], width: int) -> tuple[Any, Floats]:
    """Those with no cell that is far below their largest, which is scaled to 1."""
    rows, limits = [sparse.csr_array((0, width))], []
    for cut in cuts:
        sizes = np.abs(cut.coefficients[cut.coefficients != 0])
        if len(sizes) and sizes.min() >= _LEAST_CELL * sizes.max():
            places = 0 * cut.columns, cut.columns
            rows.append(sparse.csr_array((cut.coefficients / sizes.max(), places), (1, width)))
            limits.append(cut.bound / sizes.max())
    return sparse.csr_array(sparse.vstack(rows)), np.array(limits, float)
