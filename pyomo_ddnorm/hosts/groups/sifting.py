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

_WORK_PER_SET = 100.0  # in products, as all work is
_BOUNDING_WORK = 4.0  # the most for the children of one set, in limits on all work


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
    """The search stands at the set of `depth`, which is a candidate if it `is_due`."""

    depth: int
    is_due: bool
    nodes: int
    work: float
    closed: float


class Limits(NamedTuple):
    """The search stays at or below the set of depth `top`."""

    top: int
    cutoff: float
    nodes: int
    work: float


@inner
def _fill_rows(gram: Gram, path: Path, first: int, last: int, begin: int, end: int) -> None:
    """Rows first:last of the factor, over the columns begin:end."""
    for r in range(first, last):
        c = path.columns[r]
        row = path.factor[r, begin:end]
        copy(gram.matrix[c, begin:end], row)
        for k in range(r):
            add_multiple(-path.factor[k, c], path.factor[k, begin:end], row)
        share = 1.0 / path.factor[r, c]
        for j in range(len(row)):
            row[j] *= share


@inner
def _add_group(gram: Gram, charges: Charges, path: Path, depth: int, g: int) -> float:
    """The set of depth + 1, with its factor over its own columns and the targets only.

    Returns the work, as do the next two.
    """
    first = path.height[depth]
    begin, end = gram.start[g], gram.start[g + 1]
    width = gram.start[-1]
    for k in range(path.spent.shape[1]):
        path.spent[depth + 1, k] = path.spent[depth, k] + charges.own[g, k]
    path.child[depth] = g
    path.child[depth + 1] = -1
    path.height[depth + 1] = -1
    path.loss[depth + 1] = 0.0
    if first < 0:
        return _WORK_PER_SET
    last = first + end - begin
    work = _WORK_PER_SET + (end - begin) * last * (end - begin + len(gram.sizes))
    for c in range(begin, end):
        r = first + c - begin
        pivot = gram.matrix[c, c]
        for k in range(r):
            pivot -= path.factor[k, c] ** 2
        if not pivot > 0.0:
            return work
        path.columns[r] = c
        path.factor[r, c] = math.sqrt(pivot)
        _fill_rows(gram, path, r, r + 1, c + 1, end)
    loss = path.loss[depth]
    _fill_rows(gram, path, first, last, width, len(gram.matrix))
    for r in range(first, last):
        for t in range(len(gram.sizes)):
            loss -= gram.sizes[t] * path.factor[r, width + t] ** 2
    path.height[depth + 1] = last
    path.loss[depth + 1] = loss
    return work


@inner
def _extend_factor(gram: Gram, path: Path, depth: int) -> float:
    """Fill in the rows of a set's newest group over all later groups, as its children need."""
    if depth == 0 or path.height[depth] < 0:
        return 0.0
    first, last = path.height[depth - 1], path.height[depth]
    begin, end = gram.start[path.child[depth - 1] + 1], gram.start[-1]
    _fill_rows(gram, path, first, last, begin, end)
    return float((last - first) * last * (end - begin))


@inner
def _bound_children(gram: Gram, path: Path, depth: int, first: int, most: float) -> float:
    """Takes the later groups out of the set's columns and the targets, from the last one back.

    Each bound needs a factorisation. So a large set gets only some, or none, and the children in
    between take that of an earlier sibling.
    """
    height = path.height[depth]
    width = gram.start[-1]
    size = height + len(gram.sizes)
    first = max(first, gram.regular)
    work = (width - gram.start[first]) * size**2 / 2.0
    each = size * (height + 1.0) ** 2 / 6.0
    if max(work, each) > most:
        return 0.0
    stride = int((len(gram.order) - first) * each / most) + 1
    columns = path.columns
    complement = path.complement
    column, factor = path.spare[:size], path.spare[size:]
    for i in range(size):
        own = columns[i] if i < height else width + i - height
        for k in range(min(i, height)):
            complement[i, k] = gram.matrix[own, columns[k]]
        complement[i, min(i, height)] = gram.matrix[own, own]
    for g in range(len(gram.order) - 1, first - 1, -1):
        for c in range(gram.start[g], gram.start[g + 1]):
            for i in range(size):
                column[i] = gram.tail[c, columns[i] if i < height else width + i - height]
                last = min(i, height)
                add_multiple(-column[i], column[:last], complement[i])
                complement[i, last] -= column[i] ** 2
        if (g - first) % stride:
            continue
        work += each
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
                return work
        for later in range(g, min(g + stride, len(gram.order))):
            path.bounds[depth, later] = max(path.bounds[depth, later], bound)
    return work


@inner
def _fits(charges: Charges, spent: Floats, added: Floats, times: float) -> bool:
    for k in range(len(charges.limits)):
        if spent[k + 1] + times * added[k + 1] > charges.limits[k]:
            return False
    return True


@lean_kernel
def descend(gram: Gram, charges: Charges, path: Path, chosen: Ints, known: int) -> float:
    """Lead the path to a set, of whose groups it holds the first `known`. Returns the work."""
    work = 0.0
    for depth in range(known, len(chosen)):
        work += _add_group(gram, charges, path, depth, chosen[depth])
        work += _extend_factor(gram, path, depth + 1)
    return work


@lean_kernel
def sift(gram: Gram, charges: Charges, path: Path, stop: Stop, limits: Limits) -> Stop:
    """Goes on from a stop. A set's `child` is -1 until it is opened."""
    depth, _, nodes, work, closed = stop
    count = len(gram.order)
    while depth >= limits.top and nodes < limits.nodes:
        spent = path.spent[depth]
        g = path.child[depth] + 1
        if g == 0:
            g = path.child[depth - 1] + 1 if depth else 0
            inherited = path.bounds[depth - 1, g - 1] if depth else 0.0
            for later in range(g, count):
                path.bounds[depth, later] = inherited
            work += count - g
            if (
                g < count
                and path.height[depth] >= 0
                and _fits(charges, spent, charges.least[g], 1.0)
            ):
                work += _extend_factor(gram, path, depth)
                if _fits(charges, spent, charges.least[g], 2.0):
                    work += _bound_children(gram, path, depth, g, _BOUNDING_WORK * limits.work)
        if g == count or not _fits(charges, spent, charges.least[g], 1.0):
            depth -= 1
            continue
        bound = path.bounds[depth, g] + spent[0] + charges.least[g, 0]
        if bound >= limits.cutoff:
            closed = min(closed, bound)
            depth -= 1
            continue
        path.child[depth] = g
        if _fits(charges, spent, charges.own[g], 1.0):
            work += _add_group(gram, charges, path, depth, g)
            depth += 1
            nodes += 1
            value = max(path.loss[depth], path.bounds[depth - 1, g]) + path.spent[depth, 0]
            if value < limits.cutoff:
                return Stop(depth, True, nodes, work, closed)
            closed = min(closed, value)
            if work >= limits.work:
                break
    return Stop(depth, False, nodes, work, closed)
