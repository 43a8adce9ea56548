"""The compiled search over sets of groups, depth first and in a fixed order (Furnival and Wilson).

The children of a set add one later group each. Nothing below a child fits better than the set with
that group and all later ones, which gives its bound. The kernel only sifts: it stops at each set
that may beat the cutoff, which the caller then values carefully.
"""

import math
from typing import NamedTuple

from pyomo_ddnorm.hosts.groups.gram import Gram
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.cholesky import eliminate
from pyomo_ddnorm.numerics.jit import inner, lean_kernel
from pyomo_ddnorm.numerics.vectors import add_multiple, copy


class Path(NamedTuple):
    """The sets from the root down. That of depth d holds the groups child[:d].

    Its factor is the first height[d] rows of `factor`, for the `columns` of that many, or its
    height is -1 if a pivot failed. `spent` is its price and then its costs, `loss` its sum of
    squares, and bounds[d, g] that of the best fit with group g and all later ones.
    """

    child: Ints
    height: Ints
    loss: Floats
    spent: Floats
    bounds: Floats
    columns: Ints
    factor: Floats
    complement: Floats
    spare: Floats


class Charges(NamedTuple):
    """For each group, its price and then its costs. `least` is over it and all later ones."""

    own: Floats
    least: Floats
    limits: Floats


class Stop(NamedTuple):
    """The set of `depth` is a candidate, if it `is_due`. The search is over at depth -1."""

    depth: int
    is_due: bool
    nodes: int
    closed: float


@inner
def _fill_rows(gram: Gram, path: Path, first: int, last: int, begin: int, end: int) -> None:
    """Rows first:last of the factor, over the columns begin:end."""
    for r in range(first, last):
        c, row = path.columns[r], path.factor[r, begin:end]
        copy(gram.matrix[c, begin:end], row)
        for k in range(r):
            add_multiple(-path.factor[k, c], path.factor[k, begin:end], row)
        share = 1.0 / path.factor[r, c]
        for j in range(len(row)):
            row[j] *= share


@inner
def _add_group(gram: Gram, path: Path, depth: int, g: int) -> None:
    """The set of depth + 1, with its factor over its own columns and the targets only."""
    first, begin, end, width = path.height[depth], gram.start[g], gram.start[g + 1], gram.start[-1]
    path.height[depth + 1], path.loss[depth + 1] = -1, 0.0
    if first < 0:
        return
    for c in range(begin, end):
        r = first + c - begin
        pivot = gram.matrix[c, c]
        for k in range(r):
            pivot -= path.factor[k, c] ** 2
        if not pivot > 0.0:
            return
        path.columns[r], path.factor[r, c] = c, math.sqrt(pivot)
        _fill_rows(gram, path, r, r + 1, c + 1, end)
    last, loss = first + end - begin, path.loss[depth]
    _fill_rows(gram, path, first, last, width, len(gram.matrix))
    for r in range(first, last):
        for t in range(len(gram.sizes)):
            loss -= gram.sizes[t] * path.factor[r, width + t] ** 2
    path.height[depth + 1], path.loss[depth + 1] = last, loss


@inner
def _bound_children(gram: Gram, path: Path, depth: int, first: int) -> None:
    """Takes the later groups out of the set's columns and the targets, from the last one back."""
    height, width, count = path.height[depth], gram.start[-1], len(gram.sizes)
    size, columns, complement = height + count, path.columns, path.complement
    column, factor = path.spare[:size], path.spare[size:]
    for i in range(size):
        own = columns[i] if i < height else width + i - height
        for k in range(min(i, height)):
            complement[i, k] = gram.matrix[own, columns[k]]
        complement[i, min(i, height)] = gram.matrix[own, own]
    for g in range(len(gram.order) - 1, max(first, gram.regular) - 1, -1):
        for c in range(gram.start[g], gram.start[g + 1]):
            for i in range(size):
                column[i] = gram.tail[c, columns[i] if i < height else width + i - height]
                last = min(i, height)
                add_multiple(-column[i], column[:last], complement[i])
                complement[i, last] -= column[i] ** 2
        bound = 0.0
        for i in range(size):
            last = min(i, height)
            copy(complement[i, : last + 1], factor[last * size :])
            pivot = eliminate(factor, size, last)
            if i >= height:
                bound += gram.sizes[i - height] * pivot
            elif pivot > 0.0:
                factor[i * size + i] = math.sqrt(pivot)
            else:
                return
        path.bounds[depth, g] = max(path.bounds[depth, g], bound)


@inner
def _fits(charges: Charges, spent: Floats, added: Floats, times: float) -> bool:
    for k in range(len(charges.limits)):
        if spent[k + 1] + times * added[k + 1] > charges.limits[k]:
            return False
    return True


@lean_kernel
def sift(gram: Gram, charges: Charges, path: Path, stop: Stop, cutoff: float, most: int) -> Stop:
    """Goes on from a stop, for up to `most` sets. A set's `child` is -1 until it is opened."""
    depth, closed, count, nodes = stop.depth, stop.closed, len(gram.order), 0
    while depth >= 0 and nodes < most:
        spent, g = path.spent[depth], path.child[depth] + 1
        if g == 0:
            g = path.child[depth - 1] + 1 if depth else 0
            inherited = path.bounds[depth - 1, g - 1] if depth else 0.0
            for later in range(g, count):
                path.bounds[depth, later] = inherited
            if (
                g < count
                and path.height[depth] >= 0
                and _fits(charges, spent, charges.least[g], 1.0)
            ):
                if depth:
                    rows = path.height[depth - 1], path.height[depth]
                    _fill_rows(gram, path, rows[0], rows[1], gram.start[g], gram.start[-1])
                if _fits(charges, spent, charges.least[g], 2.0):
                    _bound_children(gram, path, depth, g)
        if g == count or not _fits(charges, spent, charges.least[g], 1.0):
            depth -= 1
            continue
        bound = path.bounds[depth, g] + spent[0]
        if bound + charges.least[g, 0] >= cutoff:
            depth, closed = depth - 1, min(closed, bound + charges.least[g, 0])
            continue
        path.child[depth] = g
        if _fits(charges, spent, charges.own[g], 1.0):
            for k in range(len(spent)):
                path.spent[depth + 1, k] = spent[k] + charges.own[g, k]
            _add_group(gram, path, depth, g)
            depth, nodes = depth + 1, nodes + 1
            path.child[depth] = -1
            value = max(path.loss[depth], path.bounds[depth - 1, g]) + path.spent[depth, 0]
            if value < cutoff:
                return Stop(depth, True, nodes, closed)
            closed = min(closed, value)
    return Stop(depth, False, nodes, closed)
