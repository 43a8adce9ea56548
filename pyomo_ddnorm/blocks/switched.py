"""Groups under one count each, such as a site and its customers. A group is at 0, or pays its fee.

Its members have convex quadratic costs of their own. The count is on their radius, or on their
sum, if none of them can be negative.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_ddnorm.blocks.base import Block, Claim, Goal, Minimum, Mixture, Part, Split
from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.numerics.rounding import UNIT
from pyomo_ddnorm.presolve.editing import is_linear_row, is_opaque, marked
from pyomo_ddnorm.presolve.groups import find_groups
from pyomo_ddnorm.problem.convexity import coupled_variables
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.problem import Problem

_CALL_WORK, _MEMBER_WORK = 1e-4, 5e-8  # nominal seconds


class Groups(NamedTuple):
    """The count of group g is on column counted[g], which is the sum, or the largest, of row g of
    `shares` times x. The `rows` say so. A group whose row is a tie holds that column as a member.
    """

    counted: Ints
    shares: Any
    is_sum: bool
    rows: Ints


class _States(NamedTuple):
    """A domain."""

    may_be_off: Bools
    may_be_on: Bools


def claim_switched(problem: Problem, is_tie: Bools) -> Claim | None:
    entries = problem.entries
    is_counted = marked(problem.size, entries.variable)
    if not (len(entries) and len(problem.row_upper)) or not entries.is_count.all():
        return None
    is_plain = ~(problem.integer | is_opaque(problem) | (problem.ridge < 0))
    is_plain &= (problem.lower <= 0) & (problem.upper >= 0)
    is_plain[coupled_variables(problem)] = False
    for loss in problem.losses:
        is_plain[loss.columns] &= loss.kind == "squared" and _is_separable(loss.matrix)
    if not is_plain.any():
        return None
    groups = _sums(problem, is_tie, is_counted) or _radii(problem, is_tie)
    if groups is None:
        return None
    members = groups.shares.indices
    is_member = marked(problem.size, members)
    in_groups = np.unique(np.c_[members, groups.shares.tocoo().row], axis=0)[:, 0]
    if len(in_groups) > is_member.sum() or is_counted[members].any():
        return None
    columns = np.union1d(members, groups.counted)
    if not is_plain[columns].all():
        return None
    own = groups._replace(
        counted=np.searchsorted(columns, groups.counted), shares=groups.shares[:, columns]
    )
    name = f"{len(groups.counted)} groups with a count each"
    return Claim(name, columns, groups.rows, partial(SwitchedBlock, own), len(in_groups))


def _is_separable(matrix: Any) -> bool:
    cells = matrix.nnz if sparse.issparse(matrix) else np.count_nonzero(matrix)
    return bool(cells <= matrix.shape[0] and np.diff(sparse.csr_array(matrix).indptr).max() <= 1)


def _sums(problem: Problem, is_tie: Bools, is_counted: Bools) -> Groups | None:
    """Equations that define one counted column by several others, which all add to it."""
    is_balance = (problem.row_lower == 0) & (problem.row_upper == 0) & is_linear_row(problem)
    pattern = sparse.csr_array(problem.rows != 0) * 1.0
    rows = np.flatnonzero(is_balance & ~is_tie & (pattern @ is_counted == 1))
    cells = problem.rows[rows].tocoo()
    cells.eliminate_zeros()
    is_head = is_counted[cells.col]
    counted, pivots = cells.col[is_head].astype(np.int64), cells.data[is_head]
    shares = -cells.data / pivots[cells.row]
    adds = (shares > 0) & (problem.lower[cells.col] >= 0)
    is_sum = ~marked(len(rows), cells.row[~is_head & ~adds])
    is_sum &= np.bincount(cells.row, minlength=len(rows)) > 2
    if not is_sum.any() or len(np.unique(counted[is_sum])) < is_sum.sum():
        return None
    places = cells.row[~is_head], cells.col[~is_head]
    matrix = sparse.csr_array((shares[~is_head], places), cells.shape)[np.flatnonzero(is_sum)]
    counted, rows = counted[is_sum], rows[is_sum]
    with np.errstate(invalid="ignore"):
        is_bare = problem.upper[counted] >= matrix @ problem.upper
    is_bare &= (problem.linear[counted] == 0) & (problem.ridge[counted] == 0)
    is_bare &= pattern.sum(axis=0)[counted] == 1
    is_bare &= ~marked(problem.size, *(loss.columns for loss in problem.losses))[counted]
    return Groups(counted, matrix, True, rows[is_bare])


def _radii(problem: Problem, is_tie: Bools) -> Groups | None:
    found = find_groups(problem)
    if found is None or is_tie[found.ties.row].any():
        return None
    ties = found.ties
    counted, group = np.unique(ties.radius, return_inverse=True)
    order = np.argsort(group, kind="stable")
    starts = np.searchsorted(group[order], np.arange(len(counted) + 1))
    parts = ties.slope[order], ties.member[order], starts  # a member may stand twice in a row
    return Groups(counted, sparse.csr_array(parts, (len(counted), problem.size)), False, ties.row)


class SwitchedBlock(Block):
    """A minimum's detail is what being on costs each group, beyond being off."""

    def __init__(self, groups: Groups, part: Part, width: int) -> None:
        super().__init__(part, width)
        problem = part.problem
        self._groups = groups
        self._cells = cells = groups.shares.tocoo()
        self._group = np.zeros(problem.size, np.int64)
        self._group[cells.col] = cells.row
        self._group[groups.counted] = np.arange(len(groups.counted))
        self._entry_group = self._group[problem.entries.variable]
        own = marked(problem.size, problem.rows[groups.rows].indices)
        self._follows = own[groups.counted]  # the counted column is worked out from the members
        self._lower, self._upper = problem.lower.copy(), problem.upper.copy()
        self._lower[groups.counted] = 0.0
        self._upper[groups.counted[self._follows]] = 0.0
        self._curve, self._pull, self._pull_size, self._constant = _multiplied_out(problem)
        self._tie_cells = problem.rows[part.ties]
        self._share = 4 * (problem.size + len(part.ties) + 8) * UNIT

    def root(self) -> _States:
        return _States(*np.ones((2, len(self._groups.counted)), bool))

    def box(self, domain: _States) -> Domain:
        box = Domain.box(self.part.problem.lower, self.part.problem.upper)
        is_off = ~domain.may_be_on[self._group]
        box.lower[is_off] = box.upper[is_off] = 0.0
        box.hole[self._groups.counted[~domain.may_be_off]] = 0.0
        return box

    def starts(self) -> list[Floats]:
        return [np.zeros(len(self._group))]

    def minimise(self, prices: Floats, domain: _States, goal: Goal) -> Minimum:
        part, entries = self.part, self.part.problem.entries
        count = len(domain.may_be_on)
        fees = np.bincount(self._entry_group, part.weights(prices), count)
        with np.errstate(all="ignore"):
            x, values, roundings = self._members_at(prices)
            extras = fees * (1 - self._share) + np.bincount(self._group, values - roundings, count)
        if not np.isfinite(extras[domain.may_be_on]).all():
            return Minimum(-math.inf)
        is_on = domain.may_be_on & ((extras < 0) | ~domain.may_be_off)
        x = np.where(is_on[self._group], x, 0.0)
        counted = entries.weight * is_on[self._entry_group]
        by_row = np.bincount(entries.owner + 1, counted, len(part.problem.row_upper) + 1)[1:]
        use = self._tie_cells @ x + by_row[part.ties]
        value = self._constant + fees[is_on].sum() + values[is_on[self._group]].sum()
        bound = self._constant + extras[is_on].sum() - self._share * np.abs(extras[is_on]).sum()
        work = _CALL_WORK + _MEMBER_WORK * len(x)
        return Minimum(bound, x, value - prices @ use, use, work, (extras, is_on))

    def _members_at(self, prices: Floats) -> tuple[Floats, Floats, Floats]:
        """Each member's best value if its group is on, its priced cost, and how that can err."""
        curve = self._curve
        slopes, errors = self.part.slopes(prices)
        slopes = slopes + self._pull
        errors = errors + self._share * (np.abs(slopes) + self._pull_size) * (self._pull_size > 0)
        x = np.clip(np.where(slopes == 0, 0.0, -slopes / (2 * curve)), self._lower, self._upper)
        # A slope that errs moves a minimum by at most this, unless a bound holds it firmly.
        is_loose = np.abs(slopes + 2 * curve * x) <= errors + self._share * np.abs(slopes)
        ways = np.where(is_loose, np.fmin(errors / curve, self._upper - self._lower), 0.0)
        slips = np.where(errors > 0, errors * (np.abs(x) + ways), 0.0)
        return x, x * (slopes + curve * x), slips + self._share * np.abs(x * slopes)

    def round(self, prices: Floats, domain: _States, mixture: Mixture, goal: Goal) -> Floats:
        groups, cells = self._groups, self._cells
        x = mixture.mean
        sizes = np.zeros(len(groups.counted))
        (np.add if groups.is_sum else np.maximum).at(sizes, cells.row, cells.data * x[cells.col])
        x[groups.counted] = sizes
        return x

    def narrow(self, prices: Floats, domain: _States, minimum: Minimum, goal: Goal) -> _States:
        """A group is settled if its other state costs more than the gap."""
        extras, gap = minimum.detail[0], goal.ceiling - minimum.bound
        is_free = domain.may_be_off & domain.may_be_on
        may_be_off = domain.may_be_off & ~(is_free & (-extras > gap))
        return _States(may_be_off, domain.may_be_on & ~(is_free & (extras > gap)))

    def split(self, prices: Floats, domain: _States, mixture: Mixture, goal: Goal) -> Split | None:
        """The group with the most fee that the mixture leaves undecided."""
        states = np.array([minimum.detail[1] for minimum in mixture.minima])
        used = mixture.weights @ states
        fees = np.bincount(self._entry_group, self.part.weights(prices), len(used))
        losses = (fees + 1e-9 * (fees.max() or 1.0)) * np.minimum(used, 1 - used)
        losses[(states == states[0]).all(axis=0) | ~(domain.may_be_off & domain.may_be_on)] = 0.0
        g = int(losses.argmax())
        if not losses[g] > 0:
            return None
        others = np.arange(len(used)) != g
        off = domain._replace(may_be_on=domain.may_be_on & others)
        on = domain._replace(may_be_off=domain.may_be_off & others)
        return Split(float(losses[g]), (off, on) if used[g] > 0.5 else (on, off))


def _multiplied_out(problem: Problem) -> tuple[Floats, Floats, Floats, float]:
    """Each column's curvature, what squares add to its slope, the size of that, and a constant."""
    curve = problem.ridge + 0.0  # a copy, and with no -0.0 to divide by
    pull, pull_size = np.zeros((2, problem.size))
    constant = 0.0
    for loss in problem.losses:
        cells, misses = sparse.csr_array(loss.matrix), loss.offset - loss.target
        curve[loss.columns] += loss.weights @ cells**2
        pull[loss.columns] += 2 * (loss.weights * misses) @ cells
        pull_size[loss.columns] += 2 * np.abs(loss.weights * misses) @ abs(cells)
        constant += float(loss.weights @ misses**2) * (1 - (len(misses) + 8) * UNIT)
    return curve, pull, pull_size, constant
