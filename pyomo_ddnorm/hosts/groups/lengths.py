"""Spatial branch-and-bound on the lengths of the groups, for any penalty."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pyomo_ddnorm.hosts.groups.design import ALWAYS, Design
from pyomo_ddnorm.hosts.groups.gram import centred, lowered_gram, orthonormal
from pyomo_ddnorm.hosts.groups.relaxation import Relaxation, Work, relax
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.dependence import DEPENDENT, find_dependence
from pyomo_ddnorm.presolve.round_groups import RoundGroups
from pyomo_ddnorm.scales.arcs import ARC_COLUMNS, SPARE_ARCS, arc_capacity
from pyomo_ddnorm.scales.envelope import SEGMENT_COLUMNS, SEGMENTS_PER_ARC
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.tasks import Node
from pyomo_ddnorm.search.tree import OpenNodes

_LENT = 0.95  # of the least eigenvalue
_WORST_CONDITION = 1e7
_EFFORT = 2e6  # entries of the matrix, times the checks in one call of the kernel
_MOST_CHECKS = 20_000  # at one node
_MOST_OPEN_BYTES = 1 << 27


class _State(NamedTuple):
    intervals: Floats
    z: Floats
    v: Floats
    checks: int = 0


def search_lengths(ledger: Ledger, groups: RoundGroups, design: Design) -> None:
    """Does nothing unless the loss curves along every direction. Values leave out the constant."""
    design = _without_null_directions(
        replace(design, matrix=design.matrix / groups.stretch[design.variables[0]])
    )
    order = np.argsort(design.label, kind="stable")
    always, counted = np.split(order, [np.count_nonzero(design.label == ALWAYS)])
    table = np.c_[design.matrix[:, counted], design.targets]
    table, fits = centred(design.matrix[:, always], table, design.weights)
    fixed = orthonormal(table[:, :0], design.matrix[:, always], design.weights)
    start = np.searchsorted(design.label[counted], np.arange(len(groups.members) + 1))
    if fixed is None:
        return
    if (model := _relaxation(groups, *lowered_gram(fixed, table, design.weights), start)) is None:
        return

    def offer(z: Floats) -> None:
        x, variables = groups.rest.snap(np.zeros(groups.rest.size)), design.variables[0]
        x[variables[counted]] = z / groups.stretch[variables[counted]]
        x[variables[always]] = fits @ np.r_[-z, 1.0]
        ledger.offer(groups.with_radii(x))

    work, settings, count = _work(model), ledger.settings, len(groups.members)
    nodes = OpenNodes(min(settings.max_open_nodes, _MOST_OPEN_BYTES // (32 * len(order) + 500)))
    whole = np.array([np.zeros(count), np.full(count, np.inf)])
    nodes.extend([Node(0.0, 0, _State(whole, *np.zeros((2, len(counted)))))])
    checks, closed, lowest = int(_EFFORT // model.matrix.size) + 1, math.inf, math.inf
    while nodes and not ledger.done:
        [node] = nodes.take(1)
        best = min(ledger.best, lowest)  # a fit that breaks a bound still sets the cutoff
        cutoff, slack = settings.cutoff(best) - design.constant, settings.tolerance(best)
        bound, (intervals, z, v, spent) = node.bound, node.state
        children = []
        if bound < cutoff:
            z, v = z.copy(), v.copy()
            found, value, is_solved = relax(
                model, work, intervals, z, v, float(cutoff), float(slack), checks
            )
            bound, ledger.nodes = max(bound, found), ledger.nodes + (not spent)
            if value + design.constant < best - slack / 100:
                lowest = value + design.constant
                offer(z)
                is_solved &= settings.tolerance(lowest) > slack / 2  # or it stopped too soon
            if not is_solved and spent < _MOST_CHECKS:
                children = [_State(intervals, z, v, spent + checks)]
            elif bound < settings.cutoff(min(best, lowest)) - design.constant:
                children = [_State(half, z, v) for half in _halves(intervals, work, slack)]
        nodes.extend(Node(bound, node.depth + 1, child) for child in children)
        closed = closed if children else min(closed, bound)
        ledger.prove(design.constant + min(closed, nodes.bound), len(nodes))
        if ledger.nodes <= 1:
            ledger.root_bound = ledger.bound


def _halves(intervals: Floats, work: Work, slack: float) -> list[Floats]:
    """Of the group whose envelope is furthest below its penalty. None if that is of no use."""
    g = int(work.gaps.argmax())
    (low, high), r = intervals[:, g], work.lengths[g]
    if high < math.inf:
        r = np.clip(r, low + 0.1 * (high - low), high - 0.1 * (high - low))
    if not (low < r < high and work.gaps[g] > 1e-3 * slack / len(work.gaps)):
        return []
    below, above = intervals.copy(), intervals.copy()
    below[1, g] = above[0, g] = r
    return [below, above]


def _without_null_directions(design: Design) -> Design:
    """Further rows charge for what does not change the fit, as all of a group's dummies together.

    A best point has no part along such a direction, which would only make its group longer.
    """
    always, rows = np.flatnonzero(design.label == ALWAYS), []
    for g in np.unique(design.label[design.label != ALWAYS]):
        columns = np.r_[always, np.flatnonzero(design.label == g)]
        found = find_dependence(design.matrix[:, columns], design.weights)
        own = found.basis >= len(always)
        size = np.median(found.factor.diagonal()[own]) if own.any() else 1.0
        for j in np.flatnonzero((found.kinds == DEPENDENT) & (design.label[columns] == g)):
            rows.append(row := np.zeros(len(design.label)))
            row[columns[found.basis[own]]], row[columns[j]] = -found.combinations[j, own], 1.0
            row *= size / np.linalg.norm(row)
    return replace(
        design,
        matrix=np.vstack([design.matrix, *rows]),
        weights=np.r_[design.weights, np.ones(len(rows))],
        targets=np.pad(design.targets, ((0, len(rows)), (0, 0))),
    )


def _relaxation(
    groups: RoundGroups, lowered: Floats, squares: Floats, start: Ints
) -> Relaxation | None:
    """Each group lends in proportion to the mean square of its columns."""
    gram, widths = lowered * np.sqrt(np.outer(squares, squares)), np.diff(start)
    if not (widths.all() and squares[:-1].all()):
        return None
    units = np.add.reduceat(squares[:-1], start[:-1]) / widths
    each = np.repeat(units, widths)
    least, most = linalg.eigvalsh(gram[:-1, :-1] / np.sqrt(np.outer(each, each)))[[0, -1]]
    if not most < _WORST_CONDITION * least:
        return None
    matrix, rho = (
        gram[:-1, :-1] - np.diag(_LENT * least * each),
        2 * math.sqrt(least * most) * units,
    )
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
