"""Kernels for what an arc costs: the least that one segment can pay for its data."""

import math
from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.blocks.segments.channels import add_parabola, least_of_channel
from pyomo_ddnorm.blocks.segments.newton import Workspace, least_of_fits
from pyomo_ddnorm.blocks.segments.regression import (
    add_row,
    least_squares,
    set_levels,
    solve_squares,
)
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.jit import inner, lean_kernel
from pyomo_ddnorm.numerics.rounding import sum_error

ENDLESS = -1e200  # stands for a cost with no lower bound, so that paths can still be compared
_POINT_TOLERANCE = 1e-14  # of a level's cost


class Fits(NamedTuple):
    """The observations of levels that share their fits. Those of time t start at first[t].

    Under squares, a row ends in its target, and a segment keeps its factor of the rows up to the
    time `factored`. Under other losses, the first row of that array has the segment's levels.
    """

    rows: Floats
    terms: np.ndarray
    first: Ints
    are_squares: bool
    factors: Floats
    factored: Ints
    space: Workspace


class Arcs(NamedTuple):
    """The data of all times, and for each time s the sums over its segment s:reached[s].

    Channel c has observations[first[c, t] : first[c, t + 1]] at time t.
    """

    reached: Ints
    parabolas: np.ndarray  # by time and channel
    observations: np.ndarray
    first: Ints
    fits: Fits
    work: Floats  # one number: the arithmetic done, in rough nanoseconds


@inner
def arc_cost(arcs: Arcs, start: int, end: int, tolerance: float) -> float:
    """A bound for start:end. No segment from this start or a later one may have gone further.

    The parabolas of `start` are left with the segment's levels.
    """
    parabolas, reached = arcs.parabolas, arcs.reached
    width = parabolas.shape[1]
    while reached[start] < end:
        later = reached[start]
        for c in range(width):
            add_parabola(parabolas[start, c], parabolas[later, c])
        reached[start] = reached[later]
        arcs.work[0] += 8.0 * width
    cost, size = 0.0, 0.0
    for c in range(width):
        observations = arcs.observations[arcs.first[c, start] : arcs.first[c, end]]
        least = least_of_channel(parabolas[start, c], observations, tolerance)
        if least == math.inf:
            return least
        least = least if least > ENDLESS else ENDLESS
        cost += least
        size += abs(least)
        arcs.work[0] += 15.0 + 40.0 * len(observations)
    cost -= sum_error(width, size)
    fits = arcs.fits
    if fits.first[start] == fits.first[end]:
        return cost
    # So far it has the linear costs within the levels' bounds. The fits leave those bounds out.
    if fits.are_squares:
        return max(cost, _cost_with_squares(fits, parabolas[start], start, end, arcs.work))
    losses = _cost_of_losses(fits, parabolas[start], start, end, arcs.work)
    return cost + losses - sum_error(2, abs(cost) + losses)


@inner
def _cost_with_squares(fits: Fits, linear: np.ndarray, start: int, end: int, work: Floats) -> float:
    factor, first, scratch = fits.factors[start], fits.first, fits.space.scratch
    leader = fits.rows[first[start]]
    for i in range(first[fits.factored[start]], first[end]):
        add_row(factor, leader, fits.rows[i], fits.terms[i]["weight"], scratch[0])
        work[0] += 6.0 * factor.size
    fits.factored[start] = end
    solve_squares(factor, leader, linear, scratch)
    return least_squares(factor, leader, first[end] - first[start], linear, scratch)


@inner
def _cost_of_losses(fits: Fits, linear: np.ndarray, start: int, end: int, work: Floats) -> float:
    own, x = slice(fits.first[start], fits.first[end]), fits.factors[start, 0, : len(linear)]
    bound = least_of_fits(fits.rows[own], fits.terms[own], x, fits.space)
    set_levels(fits.rows[own.start], x, linear)
    if bound == 0.0:  # the levels may have run far away, which is no start for a longer segment
        x[:] = 0.0
    work[0] += 60.0 * (own.stop - own.start) * fits.space.factor.size
    return bound


@lean_kernel
def fit_arcs(arcs: Arcs, starts: Ints, ends: Ints, costs: Floats, levels: Floats) -> None:
    """The costs and levels of some segments, in rising order. `arcs` must not have been used."""
    for a in range(len(starts)):
        costs[a] = arc_cost(arcs, starts[a], ends[a], _POINT_TOLERANCE)
        for c in range(levels.shape[1]):
            levels[a, c] = arcs.parabolas[starts[a], c]["level"]
