"""Where lines touch the terms that are not a few quadratic pieces, such as lp and log-sum."""

import numpy as np

from pyomo_ddnorm.blocks.chain.arcs import part_below
from pyomo_ddnorm.blocks.chain.quadratics import height
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.jit import lean_kernel
from pyomo_ddnorm.scales.pieces import (
    END,
    FORM,
    POLYNOMIAL,
    START,
    ScaleTable,
    piece_beyond,
    side_value,
)

_MOST_EXACT_PIECES = 6  # on one side
_FIRST_KNOTS = 3.0 ** np.arange(-5, 1)  # times the size of the data


class Knots:
    """Term k has the knots values[first[k]:first[k+1]], which are sizes of its argument."""

    def __init__(self, table: ScaleTable, scales: Ints, size: float) -> None:
        self._table = table
        self._scales = scales
        curved = np.logical_or.reduceat(table.pieces[:, FORM] != POLYNOMIAL, table.first[:-1])
        rough = curved | (np.diff(table.first) > _MOST_EXACT_PIECES)
        terms = np.flatnonzero(rough[2 * scales] | rough[2 * scales + 1])
        self._keep(np.repeat(terms, len(_FIRST_KNOTS)), np.tile(size * _FIRST_KNOTS, len(terms)))

    def sharpen(self, arguments: Floats, weights: Floats, allowed: float) -> bool:
        """Add knots around the arguments at which the lines are much too low, if any are."""
        count = len(self.values)
        if not count:
            return False
        errors = np.zeros(len(arguments))
        wanted = np.zeros((len(arguments), 3))
        _measure(self._table, self._scales, self.first, self.values, arguments, errors, wanted)
        errors *= weights
        if not errors.sum() > allowed:
            return False
        terms = np.flatnonzero(errors > allowed / (2 * np.count_nonzero(errors)))
        self._keep(
            np.r_[self._terms, np.repeat(terms, 3)], np.r_[self.values, wanted[terms].ravel()]
        )
        return len(self.values) > count

    def _keep(self, terms: Ints, values: Floats) -> None:
        order = np.lexsort((values, terms))
        terms = terms[order]
        values = values[order]
        new = (np.diff(terms, prepend=-1) > 0) | (np.diff(values, prepend=0) > 1e-12 * values)
        self._terms = terms[new]
        self.values = values[new]
        self.first = np.searchsorted(self._terms, np.arange(len(self._scales) + 1))


@lean_kernel
def _measure(
    table: ScaleTable,
    scales: Ints,
    first: Ints,
    knots: Floats,
    arguments: Floats,
    errors: Floats,
    wanted: Floats,
) -> None:
    """By how much each term's line is too low, and three knots that would mend that."""
    for term in range(len(scales)):
        t = abs(arguments[term])
        side = 2 * scales[term] + (arguments[term] < 0.0)
        if t == 0.0 or first[term] == first[term + 1]:
            continue
        near = 0.0
        far = np.inf
        inside = t * (1.0 - 1e-13)
        for k in range(first[term], first[term + 1]):
            near, far = (knots[k], far) if knots[k] < inside else (near, min(far, knots[k]))
        errors[term] = side_value(table, side, t) - height(part_below(table, side, near, far), t)
        below, above = 0.5 * (near + t), min(0.5 * (t + far), 2.0 * t)
        k = piece_beyond(table, side, inside)
        if table.pieces[k, FORM] == POLYNOMIAL:  # the piece's own ends make it exact
            below = table.pieces[k, START] if table.pieces[k, START] > near else below
            above = table.pieces[k, END] if table.pieces[k, END] < far else above
        wanted[term, 0], wanted[term, 1], wanted[term, 2] = below, t, above
