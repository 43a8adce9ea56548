"""Spatial branch-and-bound on the lengths of the groups, for any penalty."""

import copy
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from pyomo_ddnorm.hosts.groups.bases import Bases
from pyomo_ddnorm.hosts.groups.design import ALWAYS, Design, as_design, with_rows
from pyomo_ddnorm.hosts.groups.relaxation import Relaxation, Work, relax
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.dependence import DEPENDENT
from pyomo_ddnorm.presolve.round_groups import RoundGroups
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.scales.arcs import ARC_COLUMNS, SPARE_ARCS, arc_capacity
from pyomo_ddnorm.scales.envelope import SEGMENT_COLUMNS, SEGMENTS_PER_ARC
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.processors import Child, Cutoff, NodeProcessor, Processed, search
from pyomo_ddnorm.search.settings import Settings
from pyomo_ddnorm.search.tasks import Node

_LENT = 0.95  # of the least eigenvalue
_WORST_CONDITION = 1e7
_WORK_PER_VISIT = 2e6  # entries of the matrix, times the checks in one call of the kernel
_VISITS_PER_TASK = 16
_MOST_CHECKS = 20_000  # at one node


class _Lengths(NamedTuple):
    """A node: the lower and the upper ends of the lengths, and where ADMM stands there."""

    intervals: Floats
    z: Floats
    v: Floats
    checks: int = 0


def search_lengths(ledger: Ledger, groups: RoundGroups) -> None:
    """Does nothing unless the loss curves along every direction. May raise `OutOfTime`."""
    design = as_design(groups)
    ledger.prove(design.constant)
    stretch = groups.stretch[design.variables[0]]
    table = design.table / np.r_[stretch, 1.0]
    design = replace(design, table=sparse.csc_array(table) if sparse.issparse(table) else table)
    design = _without_null_directions(design, ledger.clock)
    bases = Bases(design, ledger.clock)
    if (fixed := bases.orthonormal(ALWAYS)) is None:
        return
    penalised = np.argsort(design.label, kind="stable")[len(design.columns_of(ALWAYS)) :]
    change = bases.centred(np.r_[penalised, design.targets])
    count = len(groups.members)
    start = np.searchsorted(design.label[penalised], np.arange(count + 1))
    if (model := _relaxation(groups, *bases.lowered_gram(fixed, change), start)) is None:
        return
    processor = LengthProcessor(ledger, groups, design, model, change)
    whole = np.array([np.zeros(count), np.full(count, np.inf)])
    root = _Lengths(whole, np.zeros(len(penalised)), np.zeros(len(penalised)))
    search(ledger, processor, root, node_bytes=32 * len(penalised) + 500)


class LengthProcessor(NodeProcessor):
    """The relaxation's values leave out the design's constant."""

    compiled = True
    work_per_task = _VISITS_PER_TASK

    def __init__(
        self, ledger: Ledger, groups: RoundGroups, design: Design, model: Relaxation, change: Any
    ) -> None:
        self._groups = groups
        self._design = design
        self._model = model
        self._change = change
        self._box = Domain.box(ledger.problem.lower, ledger.problem.upper)
        self._gaps = Settings(rel_gap=ledger.settings.rel_gap, abs_gap=ledger.settings.abs_gap)
        self._work = _work(model)
        self._lowest = math.inf  # of the fits so far: one that breaks a bound still sets the cutoff

    def fork(self) -> "LengthProcessor":
        twin = copy.copy(self)
        twin._work = _work(self._model)
        return twin

    def domain(self, node: Node) -> Domain:
        return self._groups.domain(self._box, *node.state.intervals)

    def process(self, node: Node, cutoff: Cutoff, clock: Clock) -> Processed:
        gaps = self._gaps
        constant = self._design.constant
        best = min(cutoff.best, self._lowest)
        if node.bound >= gaps.cutoff(best):
            return Processed(node.bound)
        state = node.state._replace(z=node.state.z.copy(), v=node.state.v.copy())
        intervals, z, v, spent = state
        target = float(gaps.cutoff(best) - constant)
        slack = float(gaps.tolerance(best))
        checks = int(_WORK_PER_VISIT // self._model.matrix.size) + 1
        bound, value, is_solved = relax(
            self._model, self._work, intervals, z, v, target, slack, checks
        )
        bound += constant
        points = []
        if value + constant < best - slack / 100:
            best = self._lowest = value + constant
            points.append(self._point(z))
            is_solved &= gaps.tolerance(best) > slack / 2  # or it stopped too soon
        if bound >= gaps.cutoff(best):
            return Processed(bound, points=points)
        if not is_solved and spent < _MOST_CHECKS:
            again = Child(state._replace(checks=spent + checks))
            return Processed(bound, [again], points, finished=False)
        halves = _halves(intervals, self._work, slack)
        return Processed(bound, [Child(_Lengths(half, z, v)) for half in halves], points)

    def _point(self, z: Floats) -> Floats:
        groups = self._groups
        stretched = (self._change @ np.r_[z, -1.0])[:-1]
        coefficients = stretched / groups.stretch[self._design.variables]
        return groups.with_radii(self._design.point(groups.rest, coefficients))


def _halves(intervals: Floats, work: Work, slack: float) -> list[Floats]:
    """Of the group whose envelope is furthest below its penalty. None if that is of no use."""
    g = int(work.gaps.argmax())
    low, high = intervals[:, g]
    r = work.lengths[g]
    if high < math.inf:
        r = np.clip(r, low + 0.1 * (high - low), high - 0.1 * (high - low))
    if not (low < r < high and work.gaps[g] > 1e-3 * slack / len(work.gaps)):
        return []
    below, above = intervals.copy(), intervals.copy()
    below[1, g] = above[0, g] = r
    return [below, above]


def _without_null_directions(design: Design, clock: Clock) -> Design:
    """Further rows charge for what does not change the fit, as all of a group's dummies together.

    A best point has no part along such a direction, which would only make its group longer.
    """
    bases = Bases(design, clock)
    rows = []
    for g in np.unique(design.label[design.label != ALWAYS]):
        columns, found = bases.dependence(design.columns_of(g))
        own = design.label[columns[found.basis]] == g
        size = np.median(found.factor.diagonal()[own]) if own.any() else 1.0
        for j in np.flatnonzero((found.kinds == DEPENDENT) & (design.label[columns] == g)):
            row = np.zeros(design.table.shape[1])
            row[columns[found.basis[own]]] = -found.combinations[j, own]
            row[columns[j]] = 1.0
            rows.append(row * (size / np.linalg.norm(row)))
    if not rows:
        return design
    weights = np.r_[design.weights, np.ones(len(rows))]
    return replace(design, table=with_rows(design.table, np.array(rows)), weights=weights)


def _relaxation(
    groups: RoundGroups, lowered: Floats, squares: Floats, start: Ints
) -> Relaxation | None:
    """Each group lends in proportion to the mean square of its columns."""
    gram = lowered * np.sqrt(np.outer(squares, squares))
    widths = np.diff(start)
    if not (widths.all() and squares[:-1].all()):
        return None
    units = np.add.reduceat(squares[:-1], start[:-1]) / widths
    each = np.repeat(units, widths)
    least, most = linalg.eigvalsh(gram[:-1, :-1] / np.sqrt(np.outer(each, each)))[[0, -1]]
    if not most < _WORST_CONDITION * least:
        return None
    matrix = gram[:-1, :-1] - np.diag(_LENT * least * each)
    rho = 2 * math.sqrt(least * most) * units
    return Relaxation(
        float(gram[-1, -1]),
        gram[-1, :-1].copy(),
        matrix,
        np.linalg.cholesky(matrix).ravel(),
        np.ascontiguousarray(np.linalg.inv(2 * matrix + np.diag(np.repeat(rho, widths)))),
        start,
        _LENT * least * units,
        rho,
        groups.entries.table,
        groups.entries.scale,
        groups.entries.weight,
    )


def _work(model: Relaxation) -> Work:
    count = len(model.scale)
    arcs = int((arc_capacity(model.table, model.scale) + SPARE_ARCS).sum())
    return Work(
        np.zeros((arcs, ARC_COLUMNS)),
        np.zeros((SEGMENTS_PER_ARC * arcs, SEGMENT_COLUMNS)),
        np.zeros(count + 1, np.int64),
        np.zeros(count + 1, np.int64),
        np.zeros(len(model.pull)),
        np.zeros(count),
        np.zeros(count),
    )
