"""The Gram matrix that the search over sets factorises, with the groups in the order of search."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from pyomo_ddnorm.hosts.groups.bases import Bases, without_first
from pyomo_ddnorm.hosts.groups.design import ALWAYS, Design, require_time
from pyomo_ddnorm.mechanisms import attempt
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.search.clock import Clock

_MOST_GREEDY_PICKS = 20


class Gram(NamedTuple):
    """Group order[g] has the columns start[g]:start[g + 1], and the targets come last.

    A target's sum of squares counts `sizes` times. Row c of `tail` is that of a factorisation that
    takes the columns from the last to the first. It exists for the groups from `regular` on.
    """

    matrix: Floats
    start: Ints
    order: Ints
    sizes: Floats
    tail: Floats
    regular: int


def as_gram(design: Design, count: int, clock: Clock) -> tuple[Gram, Any] | None:
    """The matrix, and the change from the design's columns to its own, which have length 1.

    None if some columns of one group are too nearly dependent to tell. May raise `OutOfTime`.
    """
    bases = Bases(design, clock)
    changes = []
    for group in ALWAYS, *range(count):
        if (change := bases.orthonormal(group)) is None:
            return None
        changes.append(change)
    fixed, *parts = changes
    change = sparse.csc_array(sparse.hstack([*parts, bases.centred(design.targets)]))
    matrix, squares = bases.lowered_gram(fixed, change)
    widths = np.array([part.shape[1] for part in parts])
    *columns, targets = np.split(np.arange(len(matrix)), np.cumsum(widths))
    greedy = partial(_greedy_order, matrix.copy(), columns, squares[targets], clock)
    order = attempt("bounds/group_order", greedy, succeeded=lambda _: True)
    if order is None:
        order = np.arange(count)
    places = np.concatenate([*(columns[g] for g in order), targets])
    matrix = matrix[np.ix_(places, places)]
    start = np.r_[0, np.cumsum(widths[order])]
    gram = Gram(matrix, start, order, squares[targets], *_tail(matrix, start, clock))
    norms = np.sqrt(np.where(squares > 0, squares, 1.0))
    return gram, sparse.csc_array(change / norms)[:, places]


def _greedy_order(matrix: Floats, columns: list[Ints], sizes: Floats, clock: Clock) -> Ints:
    """Good groups first, so that good fits come early and the later groups alone fit badly."""
    waiting = list(range(len(columns)))
    picks: list[int] = []
    targets = slice(-len(sizes), None)

    def solved(own: Ints, right: Floats) -> np.ndarray:
        return np.linalg.solve(matrix[np.ix_(own, own)] + 1e-6 * np.eye(len(own)), right)

    def gain(g: int) -> float:
        pulls = matrix[columns[g], targets]
        return float((pulls * solved(columns[g], pulls)).sum(axis=0) @ sizes)

    while waiting and len(picks) < _MOST_GREEDY_PICKS:
        waiting.sort(key=gain, reverse=True)
        picks.append(waiting.pop(0))
        own = columns[picks[-1]]
        require_time(clock, len(own) * matrix.size)
        matrix -= matrix[:, own] @ solved(own, matrix[own])
    return np.array(picks + waiting, np.int64)


def _tail(matrix: Floats, start: Ints, clock: Clock) -> tuple[Floats, int]:
    width = int(start[-1])
    require_time(clock, width**3)
    places = np.r_[np.arange(width)[::-1], np.arange(width, len(matrix))]
    turned = matrix[np.ix_(places, places)]
    tail = np.zeros((width, len(matrix)))
    failed = linalg.lapack.dpotrf(turned[:width, :width], lower=True)[1] if width else 0
    regular = int(np.searchsorted(start, width - failed + 1)) if failed else 0
    count = width - int(start[regular])
    try:
        tail[np.ix_(places[:count], places)] = without_first(turned, count)[0]
    except linalg.LinAlgError:
        regular = len(start) - 1
    return tail, regular
