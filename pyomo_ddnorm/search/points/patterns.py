"""A pattern says which piece each entry is on, zero among them, and what the integers are.

On a pattern each term is replaced by a line, and the rest of the model is solved locally.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.numerics.jit import inner, lean_kernel
from pyomo_ddnorm.numerics.tolerances import ROW_TOLERANCE
from pyomo_ddnorm.presolve.editing import marked
from pyomo_ddnorm.presolve.least_sizes import LeastSizes, find_least_sizes
from pyomo_ddnorm.problem.entries import OBJECTIVE, Entries
from pyomo_ddnorm.problem.losses import Loss, stack_losses
from pyomo_ddnorm.problem.matrices import pruned
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.scales.pieces import (
    C0,
    END,
    START,
    ScaleTable,
    fill_values,
    piece_beyond,
    piece_derivatives,
    piece_value,
)
from pyomo_ddnorm.scales.shapes import is_flat, jumps_at_start

LEAST_GAIN = 1e-9  # of the objective's value
_MOST_LOSSES = 12
_FAR = 1e15


class Point(NamedTuple):
    """`excess` says how far the scale constraints are broken, and `violation` the other rows."""

    x: Floats
    value: float
    excess: float
    violation: float
    multipliers: Floats | None = None  # of the rows, if it has been solved for
    slopes: Floats | None = None  # of the Lagrangian, without the terms
    is_final: bool = False  # no move improves on it

    @property
    def is_feasible(self) -> bool:
        return not (self.excess or self.violation)

    def beats(self, other: "Point") -> bool:
        for own, others in (self.violation, other.violation), (self.excess, other.excess):
            if own or others:
                return own < (1 - 1e-6) * others
        return self.value < other.value - LEAST_GAIN * abs(self.value)


class Move(NamedTuple):
    """To the pattern of `start`. Its zeros stay, but for those with a signed `reach`.

    Such an entry may enter, and is charged by the chord from 0 to its reach.
    """

    start: Floats
    reach: Floats | None = None
    is_final: bool = False  # no move improves on it


class PatternSolver(Protocol):
    """The only part of the search that differs between kinds of model."""

    is_linear: bool  # a switch may then enter on either side, whatever the sign of its reach
    is_convex: bool
    is_exact: bool  # its moves need no trial, so none other is worth trying
    has_rows: bool  # that a pattern does not settle by itself

    @property
    def most_drops(self) -> float:
        """That it can afford to rank one by one."""

    def solve(self, move: Move) -> Point | None:
        """The best point on the move's pattern, or None if there is none to be had."""

    def moves(self, point: Point, barred: Bools) -> Iterator[Move]:
        """The most promising first. While a budget is broken they are drops."""


class Lines(NamedTuple):
    """Entry e is worth heights[e] + slopes[e] x, while each variable keeps these bounds."""

    heights: Floats
    slopes: Floats
    bends: Floats  # the second derivative, where it is positive
    lower: Floats
    upper: Floats


class Patterns:
    """A problem as its terms, and the `smooth` rest. A *switch* is a variable that has a term.

    A search may multiply all `weights`, to cross to patterns of other sizes, and may leave
    integers out of those that are `held` at their values. The rows of `whole` that give `least`
    sizes are idle in `problem`: a pattern's bounds keep them.
    """

    def __init__(self, whole: Problem) -> None:
        self.whole = whole
        self._sized = find_least_sizes(whole)
        self.least = self._sized.least
        self.problem = problem = _with_idle_rows(whole, self._sized, self._sized.rows)
        self.entries = problem.entries
        self.weights = problem.entries.weight
        self.held = problem.integer
        self._sizes = np.zeros(problem.size)
        self.smooth = _with_few_losses(problem.without_terms)
        self.is_switch = marked(problem.size, problem.entries.variable)
        self.may_vanish = self.is_switch & (problem.lower <= 0) & (problem.upper >= 0)
        self.is_budget = marked(len(problem.row_upper), problem.entries.rows)
        self.is_priced = problem.entries.owner == OBJECTIVE

    def paid(self, x: Floats) -> Floats:
        """What each entry is worth."""
        entries = self.entries
        values = np.empty(len(entries))
        fill_values(entries.table, entries.scale, x[entries.variable], values)
        return self.weights * values

    def by_variable(self, amounts: Floats) -> Floats:
        return np.bincount(self.entries.variable, amounts, self.problem.size).astype(float)

    def by_row(self, amounts: Floats) -> Floats:
        return np.bincount(self.entries.owner + 1, amounts, len(self.is_budget) + 1)[1:].astype(
            float
        )

    def activities(self, x: Floats) -> Floats:
        return self.smooth.activities(x) + self.by_row(self.paid(x))

    def judge(self, x: Floats) -> Point:
        """Roughly, and in a way that tells the nearer of two infeasible points."""
        problem, paid = self.problem, self.paid(x)
        value = self.smooth.objective(x) + paid[self.is_priced].sum()
        activities = self.smooth.activities(x) + self.by_row(paid)
        limits = np.clip(activities, problem.row_lower, problem.row_upper)
        misses = np.abs(activities - limits)
        if not math.isfinite(value + misses.sum()):
            return Point(x, math.inf, math.inf, math.inf)
        misses[misses <= problem.row_tolerance + 1e-3 * ROW_TOLERANCE * np.abs(limits)] = 0.0
        excess = misses[self.is_budget].sum() + np.count_nonzero(self.is_too_small(x))
        return Point(x, value, excess, misses[~self.is_budget].sum())

    def is_too_small(self, x: Floats) -> Bools:
        return (x != 0) & (np.abs(x) < (1 - 1e-9) * self.least)

    def sized(self, x: Floats) -> Floats:
        """Of the entries below their least sizes, the fullest take over from the rest."""
        small = np.flatnonzero(self.is_too_small(x))
        if not len(small):
            return x
        shares = np.abs(x[small]) / self.least[small]
        kept = small[np.argsort(-shares, kind="stable")[: round(shares.sum())]]
        sized = x.copy()
        sized[small] = 0.0
        sized[kept] = np.copysign(self.least, x)[kept]
        return sized

    def is_far(self, x: Floats) -> bool:
        """Out along a ray, where rounding hides what the rows say. Rays are left to the host."""
        bounds = np.where(x > 0, self.problem.upper, self.problem.lower)
        return bool((np.isinf(bounds) & (np.abs(x) >= _FAR)).any())

    def lines(self, x: Floats, reach: Floats | None = None, holds_integers: bool = True) -> Lines:
        """Tangents at x, as far as they lie above the terms, and chords for what may enter."""
        problem, entries, variable = self.problem, self.entries, self.entries.variable
        at = x
        if reach is not None:
            at = np.where(x == 0, reach, x)
        found = np.empty((5, len(entries)))
        _fill_tangents(entries.table, entries.scale, at[variable], found)
        values, slopes, bends, lows, highs = found
        keeps_sign = ~entries.is_count | (values == 0)
        heights = values - slopes * at[variable]
        if reach is not None:
            enters = (x != at)[variable] & (values > 0)
            ends = at[variable[enters]]
            slopes[enters] = values[enters] / ends
            heights[enters] = bends[enters] = 0.0
            lows[enters] = np.where(ends > 0, 0.0, -np.inf)
            highs[enters] = np.where(ends > 0, np.inf, 0.0)
            keeps_sign |= enters
        lower, upper = problem.lower.copy(), problem.upper.copy()
        np.maximum.at(lower, variable[keeps_sign], lows[keeps_sign])
        np.minimum.at(upper, variable[keeps_sign], highs[keeps_sign])
        held = self.held & holds_integers
        lower = np.where(held, x, np.minimum(lower, x))
        upper = np.where(held, x, np.maximum(upper, x))
        if self.held is problem.integer and self.least.any():
            is_sized = (self.least > 0) & ~self.is_too_small(x)
            lower = np.where(is_sized & (x > 0), np.maximum(lower, self.least), lower)
            upper = np.where(is_sized & (x < 0), np.minimum(upper, -self.least), upper)
        weights = self.weights
        return Lines(weights * heights, weights * slopes, weights * bends, lower, upper)

    def remember(self, x: Floats) -> None:
        self._sizes = np.where(x != 0, np.abs(x), self._sizes)

    def reach(self, x: Floats) -> Floats:
        """How far from 0 each switch might go: as far as it last went, or as those in use."""
        used = np.abs(x[self.is_switch & (x != 0)])
        typical = used.max() if len(used) else 1.0
        sizes = np.where(self._sizes > 1e-6 * typical, 2 * self._sizes, typical)
        room = np.maximum(-self.problem.lower, self.problem.upper)
        return np.where(self.is_switch, np.minimum(room, np.maximum(sizes, self.least)), 0.0)

    def signed(self, sizes: Floats, slopes: Floats | None) -> Floats:
        """Each size on the side of 0 that its bounds allow, and that leads downhill."""
        problem = self.problem
        is_negative = problem.upper <= 0
        if slopes is not None:
            is_negative = is_negative | (slopes > 0) & (problem.lower < 0)
        return np.clip(np.where(is_negative, -sizes, sizes), problem.lower, problem.upper)

    def shed(self, x: Floats, share: float = 1.0) -> Floats:
        """Zero the smallest entries of each broken budget, to free this share of its excess."""
        entries, paid = self.entries, self.paid(x)
        excess = self.activities(x) - self.problem.row_upper - self.problem.row_tolerance
        order = np.lexsort((np.abs(x)[entries.variable], entries.owner))
        order = order[self.may_vanish[entries.variable[order]] & ~self.is_priced[order]]
        owner = entries.owner[order]
        saved = np.append(0.0, np.cumsum(paid[order]))
        before = saved[:-1] - saved[np.searchsorted(owner, owner)]  # by smaller entries of the row
        x = x.copy()
        x[entries.variable[order[before < share * excess[owner]]]] = 0.0
        return x

    def with_lines(self, lines: Lines, kept: Bools) -> Problem:
        """The problem in which only the `kept` variables have terms, and the others their lines."""
        sized, entries = self._sized, self.entries
        problem = _with_idle_rows(self.whole, sized, sized.rows[~kept[sized.variables]])
        count = len(problem.row_upper)
        straight = ~kept[entries.variable]
        owner = entries.owner[straight] % (count + 1)
        places = owner, entries.variable[straight]
        slopes = sparse.csr_array((lines.slopes[straight], places), (count + 1, problem.size))
        heights = np.bincount(owner, lines.heights[straight], count + 1)
        return replace(
            problem,
            lower=np.where(kept, problem.lower, lines.lower),
            upper=np.where(kept, problem.upper, lines.upper),
            linear=problem.linear + slopes[count:].toarray()[0],
            constant=problem.constant + heights[count],
            rows=sparse.csr_array(problem.rows + slopes[:count]),
            row_upper=problem.row_upper - heights[:count],
            entries=entries.select(~straight).pruned() if kept.any() else Entries(),
        )


def _with_idle_rows(problem: Problem, sized: LeastSizes, rows: Ints) -> Problem:
    """Some rows of least sizes keep only their counts, with no limit."""
    if not len(rows):
        return problem
    is_idle = marked(len(problem.row_upper) + 1, rows)
    return replace(
        problem,
        lower=sized.lower,
        upper=sized.upper,
        rows=pruned(sparse.diags_array(1.0 - is_idle[:-1]) @ problem.rows),
        row_upper=np.where(is_idle[:-1], np.inf, problem.row_upper),
        formulas={row: formula for row, formula in problem.formulas.items() if not is_idle[row]},
    )


def _with_few_losses(problem: Problem) -> Problem:
    """Each loss costs some calls of its own, so many of one kind become one."""
    if len(problem.losses) <= _MOST_LOSSES:
        return problem
    kinds: dict[tuple[str, float], list[Loss]] = {}
    for loss in problem.losses:
        kinds.setdefault((loss.kind, loss.parameter), []).append(loss)
    return replace(problem, losses=tuple(map(stack_losses, kinds.values())))


@inner
def _turns_up(table: ScaleTable, side: int, k: int) -> bool:
    """Whether piece k starts more steeply than the one before it ends."""
    start = table.pieces[k, START]
    before = piece_derivatives(table.pieces, k - 1, start)[0]
    return piece_derivatives(table.pieces, k, start)[0] > before + 1e-9 * abs(before)


@inner
def _free_size(table: ScaleTable, side: int) -> float:
    """How far from 0 a side costs nothing, or has no kink to hold a variable at 0."""
    pieces, k = table.pieces, table.first[side]
    if pieces[k, C0] == 0.0 and piece_derivatives(pieces, k, 0.0)[0] < 1e-12:
        return pieces[k, END]
    return 0.0


@lean_kernel
def _fill_tangents(table: ScaleTable, scales: Ints, x: Floats, out: Floats) -> None:
    """The rows of `out` get the value, slope and bend at x, and the ends of the tangent's reign."""
    pieces = table.pieces
    for e in range(len(x)):
        size, side = abs(x[e]), 2 * scales[e] + (x[e] < 0.0)
        k = piece_beyond(table, side, size * (1.0 - 2e-16))
        if size == 0.0 or (is_flat(pieces, k) and pieces[k, C0] == 0.0):
            out[0, e] = out[1, e] = out[2, e] = 0.0
            out[3, e] = -_free_size(table, 2 * scales[e] + 1)
            out[4, e] = _free_size(table, 2 * scales[e])
            continue
        slope, bend = piece_derivatives(pieces, k, size)
        first = last = k
        while first > table.first[side] and not _turns_up(table, side, first):
            first -= 1
        while last + 1 < table.first[side + 1]:
            if jumps_at_start(table, side, last + 1) or _turns_up(table, side, last + 1):
                break
            last += 1
        near, far = pieces[first, START], pieces[last, END]
        out[0, e] = piece_value(pieces, k, size)
        out[1, e] = slope if x[e] > 0.0 else -slope
        out[2, e] = max(bend, 0.0)
        out[3, e] = near if x[e] > 0.0 else -far
        out[4, e] = far if x[e] > 0.0 else -near
