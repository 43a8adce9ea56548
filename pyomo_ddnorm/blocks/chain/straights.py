"""The forward pass for a trend. A node is a kink, and its state is the height there.

An arc is a straight segment that skips layers (Fearnhead, Maidstone and Letchford 2019). While it
is open it is a weighted regression, in which its node's quadratic is one more observation.
"""

from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.blocks.chain.envelopes import write_least
from pyomo_ddnorm.blocks.chain.quadratics import (
    Quadratic,
    combined,
    constant,
    end_of,
    extremes,
    load,
    same,
    store,
)
from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.numerics.jit import inner, lean_kernel

_WORK_PER_CALL = 1 << 19


class Series(NamedTuple):
    """A kink at t costs price[t], which may be infinite, and adds step[t] to the count."""

    time: Floats
    weight: Floats
    target: Floats
    price: Floats
    step: Ints
    forced: Bools
    limit: int
    width: int
    slack: float  # negative if counts are not kept apart


class Fit(NamedTuple):
    """A line's least cost, and what it takes to add an observation."""

    cost: float
    weight: float
    time: float  # the mean, as is the height
    height: float
    spread: float  # of the times about their mean
    slope: float


class Segments(NamedTuple):
    fits: Floats
    node: Ints
    levels: Floats  # each one's cost as a quadratic in the present height
    above: Floats  # how near it comes to the envelope


class Kinks(NamedTuple):
    rows: Floats  # the cost so far, as a quadratic in the kink's height
    position: Ints
    parent: Ints
    used: Ints  # the count
    merged: Bools


class Counts(NamedTuple):
    """Each is an array of one number, which the kernel updates."""

    position: Ints  # the next one
    segments: Ints  # that are open
    kinks: Ints
    widest: Ints  # the most kinks in a layer
    merges: Ints

    @classmethod
    def at_start(cls) -> "Counts":
        """One segment is open, from a kink at the first position."""
        return cls(*np.array([[0], [1], [1], [0], [0]]))


@inner
def _observed(fit: Fit, time: float, target: float, weight: float) -> Fit:
    if fit.weight == 0.0:
        return Fit(fit.cost, weight, time, target, 0.0, 0.0)
    lag = time - fit.time
    total = fit.weight + weight
    miss = target - fit.height - fit.slope * lag
    share = weight / total
    spread = fit.spread + share * fit.weight * lag * lag
    if spread == 0.0:
        return fit
    return Fit(
        fit.cost + share * fit.weight * miss * miss * (fit.spread / spread),
        total,
        fit.time + share * lag,
        fit.height + share * (target - fit.height),
        spread,
        fit.slope + share * fit.weight * lag * miss / spread,
    )


@inner
def _level(fit: Fit, time: float) -> Quadratic:
    lag = time - fit.time
    curve = fit.weight if lag == 0.0 else 0.0
    if fit.spread > 0.0:
        curve = 1.0 / (1.0 / fit.weight + lag * lag / fit.spread)
    return Quadratic(fit.height + fit.slope * lag, fit.cost, 0.0, curve)


@inner
def _load_fit(fits: Floats, i: int) -> Fit:
    return Fit(fits[i, 0], fits[i, 1], fits[i, 2], fits[i, 3], fits[i, 4], fits[i, 5])


@inner
def _store_fit(fits: Floats, i: int, fit: Fit) -> None:
    fits[i, 0], fits[i, 1], fits[i, 2], fits[i, 3], fits[i, 4], fits[i, 5] = fit


@lean_kernel
def advance(series: Series, open_: Segments, kinks: Kinks, scratch: Floats, counts: Counts) -> None:
    """Go on for a while, or until an array is too short for a step."""
    work = 0
    last = len(series.time) - 1
    while counts.position[0] <= last and work < _WORK_PER_CALL:
        t = counts.position[0]
        count = counts.segments[0]
        if 2 * count + 2 > len(open_.node) or counts.kinks[0] + count + 2 > len(kinks.parent):
            return
        best = 0
        for i in range(count):
            fit = _load_fit(open_.fits, i)
            if series.weight[t] > 0.0:
                fit = _observed(fit, series.time[t], series.target[t], series.weight[t])
                _store_fit(open_.fits, i, fit)
            store(open_.levels, i, np.inf, _level(fit, series.time[t]))
            best = i if fit.cost < load(open_.levels, best).value else best
        if 0 < t < last and series.price[t] < np.inf and count:
            _branch_off(series, open_, kinks, scratch, counts, best)
        counts.position[0] += 1
        work += (count + 1) * (series.limit + 1 if series.slack >= 0.0 else 1)


@inner
def _branch_off(
    series: Series, open_: Segments, kinks: Kinks, scratch: Floats, counts: Counts, best: int
) -> None:
    """Open a segment at each height where a kink can pay, and close those that no longer can.

    Any height and slope can be had from the best segment for two kinks, and any slope from the
    envelope for one.
    """
    t = counts.position[0]
    count = counts.segments[0]
    first = counts.kinks[0]
    levels = open_.levels
    slack = series.slack
    if (
        counts.merges[0] and slack >= 0.0
    ):  # after a merge, the envelope is no longer made of true paths
        slack = np.inf
    store(scratch, 0, np.inf, constant(load(levels, best).value + series.price[t + 1]))
    stop, _ = _lower(scratch, 1, load(levels, best))
    for i in range(count):  # against the envelope so far, which can only keep a segment too long
        stop, open_.above[i] = _lower(scratch, stop, load(levels, i))
    if slack < 0.0:
        _open_owners(series, open_, kinks, scratch[:stop], counts, -1, best)
    else:
        for used in range(series.limit - series.step[t] + 1):
            store(scratch, 0, np.inf, constant(np.inf))
            stop = 1
            for i in range(count):
                if kinks.used[open_.node[i]] == used and open_.above[i] <= slack:
                    stop = _lower(scratch, stop, load(levels, i))[0]
            _open_owners(series, open_, kinks, scratch[:stop], counts, used, -1)
    if counts.kinks[0] - first > series.width:
        _merge(kinks, first, counts, series.width)
    counts.widest[0] = max(counts.widest[0], counts.kinks[0] - first)
    kept = 0
    for i in range(count):
        if open_.above[i] < series.price[t] + max(slack, 0.0) and not series.forced[t]:
            _store_fit(open_.fits, kept, _load_fit(open_.fits, i))
            open_.node[kept] = open_.node[i]
            kept += 1
    for node in range(first, counts.kinks[0]):
        q = load(kinks.rows, node)
        _store_fit(
            open_.fits,
            kept,
            Fit(q.value + series.price[t], q.curve, series.time[t], q.at, 0.0, 0.0),
        )
        open_.node[kept] = node
        kept += 1
    counts.segments[0] = kept


@inner
def _lower(rows: Floats, stop: int, q: Quadratic) -> tuple[int, float]:
    """Lower the function in rows[:stop] to q. Returns its stop, and how far q was above it."""
    above = np.inf
    left = -np.inf
    for i in range(stop):
        right = end_of(rows, i)
        p = load(rows, i)
        if p.value == np.inf:
            above = -np.inf
        else:
            above = min(above, extremes(combined(q, -1.0, p, left, right), left, right)[0])
        left = right
    if above >= 0.0:
        return stop, above
    store(rows, stop, np.inf, q)
    free = stop + 1
    stop = write_least(rows, 0, stop, free) - free
    for i in range(stop):
        store(rows, i, end_of(rows, free + i), load(rows, free + i))
    return stop, above


@inner
def _open_owners(
    series: Series,
    open_: Segments,
    kinks: Kinks,
    envelope: Floats,
    counts: Counts,
    used: int,
    best: int,
) -> None:
    """Make a kink of each segment that is a part of the envelope, among those of one count."""
    t = counts.position[0]
    for i in range(counts.segments[0]):
        q = load(open_.levels, i)
        parent = open_.node[i]
        owns = i == best
        if kinks.used[parent] != used if used >= 0 else open_.above[i] > 0.0 and not owns:
            continue
        for k in range(len(envelope)):
            if same(load(envelope, k), q):
                store(envelope, k, np.inf, constant(-np.inf))  # an equal segment need not follow
                owns = True
        if owns:
            node = counts.kinks[0]
            store(kinks.rows, node, np.inf, q)
            kinks.position[node] = t
            kinks.parent[node] = parent
            kinks.merged[node] = False
            kinks.used[node] = kinks.used[parent] + series.step[t]
            counts.kinks[0] += 1


@inner
def _merge(kinks: Kinks, first: int, counts: Counts, width: int) -> None:
    """Keep the lowest kinks of a layer. The rest become one constant, which is below them all."""
    last = first + width - 1
    for node in range(first, last + 1):
        low = node
        for other in range(node, counts.kinks[0]):
            if load(kinks.rows, other).value < load(kinks.rows, low).value:
                low = other
        p, q = load(kinks.rows, node), load(kinks.rows, low)
        store(kinks.rows, node, np.inf, q)
        store(kinks.rows, low, np.inf, p)
        kinks.parent[node], kinks.parent[low] = kinks.parent[low], kinks.parent[node]
        kinks.used[node], kinks.used[low] = kinks.used[low], kinks.used[node]
    for other in range(last, counts.kinks[0]):
        kinks.used[last] = min(kinks.used[last], kinks.used[other])
    store(kinks.rows, last, np.inf, constant(load(kinks.rows, last).value))
    kinks.merged[last] = True
    counts.kinks[0] = last + 1
    counts.merges[0] += 1
