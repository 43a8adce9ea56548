"""Find chains and trees: problems in which each cost holds one vertex, or a vertex and its parent.

With n vertices, site v is vertex v, and site n is a root that is fixed at 0 and joins all trees.
Site n + 1 + v is the link x[v] - gain[v] x[parent[v]] - offset[v]. Each later site is a form that
fits nowhere, such as the link that closes a ring.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_ddnorm.blocks.chain.ellipsoid import enclosing_box
from pyomo_ddnorm.blocks.chain.products import multiplied_out, with_products
from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.numerics.rounding import UNIT
from pyomo_ddnorm.presolve.structure.forests import Forest, spanning_forest, sums_to_root
from pyomo_ddnorm.presolve.structure.forms import Forms
from pyomo_ddnorm.presolve.structure.sites import (
    Costs,
    Placement,
    Smooth,
    column_costs,
    site_ranges,
)
from pyomo_ddnorm.problem.domain import whole_bounds
from pyomo_ddnorm.problem.problem import Problem

_MOST_INTEGER_VALUES = 64  # each is an arc


@dataclass(frozen=True, eq=False)
class Chain:
    """A relaxation of a problem that is equal to it if it has no strays and relaxes nothing."""

    forms: Forms
    place: Ints  # of each of the forms' vertices
    parent: Ints
    gain: Floats
    offset: Floats
    integer: Bools
    placed: Placement
    smooth: Smooth
    costs: Costs
    exact: bool  # no gain, offset or range was rounded
    strays: Ints  # the forms that fit nowhere
    relaxed: int  # how many integers have too many values

    @property
    def size(self) -> int:
        return len(self.parent)

    @property
    def links(self) -> int:
        return int((self.parent < self.size).sum())


def find_chain(problem: Problem, forms: Forms) -> Chain | None:
    """None unless most costs and constraints lie along a forest."""
    if 4 * (forms.lengths > 2).sum() > len(forms.vertices):
        return None
    size, pairs = len(forms.vertices), _Pairs(forms)
    products = sparse.coo_array(forms.products if forms.products is not None else (size, size))
    forest = _rooted_forest(size, pairs, products)
    gain, offset, placed, crossing = _place(problem, forms, pairs, forest, products)
    count = max(int(placed.site.max()), 2 * size) + 1
    strays = np.setdiff1d(np.flatnonzero(placed.site > 2 * size), crossing)
    if 2 * len(strays) > size:
        return None
    polynomial, squares = column_costs(problem, placed, forms.squares, count)
    if products.nnz or len(crossing):
        lone = np.isin(squares.form, placed.site[crossing])  # multiplied out in their place
        polynomial, products = multiplied_out(forms, forest, crossing, polynomial, products)
        joined = with_products(forest, gain, offset, products, polynomial)
        if joined is None:
            return None
        polynomial, squares = joined[0], squares.where(~lone).joined(joined[1])
    lower, upper = _ranges(forms, placed, forest, gain, offset, count)
    integer = problem.integer[forms.vertices[forest.order]]
    whole = np.flatnonzero(integer)
    lower[whole], upper[whole] = whole_bounds(lower[whole], upper[whole])
    relaxed = integer & (upper[:size] - lower[:size] >= _MOST_INTEGER_VALUES)
    exact = forms.exact and bool(np.all(np.abs(placed.factor) == 1))
    rounded = not exact or bool(len(crossing) or placed.shift[forms.squares.form].any())
    smooth = Smooth(placed.of(slice(problem.size)), polynomial, squares, rounded)
    costs = smooth.costs(lower, upper)
    if costs is None and products.nnz and (box := enclosing_box(problem, forms)):
        lower[:size] = np.maximum(lower[:size], box[0][forest.order])
        upper[:size] = np.minimum(upper[:size], box[1][forest.order])
        lower[whole], upper[whole] = whole_bounds(lower[whole], upper[whole])
        costs = smooth.costs(lower, upper)
    if costs is None:
        return None
    return Chain(
        forms=forms,
        place=forest.place,
        parent=forest.parent,
        gain=gain,
        offset=offset,
        integer=integer & ~relaxed,
        placed=placed,
        smooth=smooth,
        costs=costs,
        exact=exact and pairs.exact,
        strays=strays,
        relaxed=int(relaxed.sum()),
    )


class _Pairs:
    """The forms that hold two vertices."""

    def __init__(self, forms: Forms) -> None:
        self.form, matrix = np.flatnonzero(forms.lengths == 2), forms.matrix
        start = matrix.indptr[self.form]
        self.first, self.second = matrix.indices[start], matrix.indices[start + 1]
        self.of_first, self.of_second = matrix.data[start], matrix.data[start + 1]
        self.exact = True

    def along(self, forest: Forest) -> tuple[Ints, Ints, Floats, Floats]:
        """(form, child, the child's coefficient, the parent's) for those that are links."""
        first, second = forest.place[self.first], forest.place[self.second]
        child, early = np.minimum(first, second), first < second
        own = np.where(early, self.of_first, self.of_second)
        other = np.where(early, self.of_second, self.of_first)
        link = forest.parent[child] == np.maximum(first, second)
        return self.form[link], child[link], own[link], other[link]


def _rooted_forest(size: int, pairs: _Pairs, products: sparse.coo_array) -> Forest:
    """The root is where a decay starts. Eliminated the other way, curvatures would overflow."""
    first, second = np.r_[pairs.first, products.row], np.r_[pairs.second, products.col]
    forest = spanning_forest(size, first, second, np.zeros(size))
    _, child, own, other = pairs.along(forest)
    growth = np.zeros(size)
    np.add.at(growth, child, np.log(np.abs(other / own)))
    if not growth.any():
        return forest
    return spanning_forest(size, first, second, sums_to_root(forest.parent, growth)[forest.place])


def _place(
    problem: Problem, forms: Forms, pairs: _Pairs, forest: Forest, products: sparse.coo_array
) -> tuple[Floats, Floats, Placement, Ints]:
    """Gains, offsets, the forms' sites, and the squares over a link that are not its multiples."""
    size, lengths, matrix = len(forest.order), forms.lengths, forms.matrix
    site, factor, shift = np.full(len(lengths), -1), np.ones(len(lengths)), forms.offset.copy()
    site[lengths == 0] = size
    single = np.flatnonzero(lengths == 1)
    start = matrix.indptr[single]
    site[single], factor[single] = forest.place[matrix.indices[start]], matrix.data[start]

    form, child, own, other = pairs.along(forest)
    rank = np.where((forms.lower > -np.inf) | (forms.upper < np.inf), 1, 0)
    rank[problem.entries.variable] = 2
    gain, offset = np.ones(size), np.zeros(size)
    row, column = forest.place[products.row], forest.place[products.col]
    gain[row[(row < column) & (products.data > 0)]] = -1.0
    leader = np.full(size, -1)  # of the forms on a link, one with a term defines it
    np.maximum.at(leader, child, rank[form] * len(form) + np.arange(len(form)))
    leader = leader[leader >= 0] % max(len(form), 1)
    gain[child[leader]] = -other[leader] / own[leader]
    offset[child[leader]] = -forms.offset[form[leader]] / own[leader]
    skew = np.abs(other + own * gain[child])
    alike = skew <= 4 * UNIT * np.abs(other)
    pairs.exact = not skew[alike].any()
    site[form[alike]], factor[form[alike]] = size + 1 + child[alike], own[alike]
    shift[form[alike]] += (own * offset[child])[alike]
    shift[form[leader]] = 0.0

    strays = np.flatnonzero(site < 0)
    site[strays], shift[strays] = 2 * size + 1 + np.arange(len(strays)), 0.0
    crossing = np.intersect1d(form[~alike], forms.squares.form) if len(strays) else strays
    return gain, offset, Placement(site, factor, shift), crossing


def _ranges(
    forms: Forms, placed: Placement, forest: Forest, gain: Floats, offset: Floats, count: int
) -> tuple[Floats, Floats]:
    """A link keeps only the bounds that its vertices' own do not imply."""
    size = len(gain)
    lower, upper = site_ranges(forms, placed, count)
    lower[size], upper[size] = max(lower[size], 0.0), min(upper[size], 0.0)
    ends = gain * lower[forest.parent] + offset, gain * upper[forest.parent] + offset
    least, most = lower[:size] - np.maximum(*ends), upper[:size] - np.minimum(*ends)
    low, high = lower[size + 1 : 2 * size + 1], upper[size + 1 : 2 * size + 1]
    low[low <= least + 8 * UNIT * np.minimum(np.abs(least), 1e300)] = -np.inf
    high[high >= most - 8 * UNIT * np.minimum(np.abs(most), 1e300)] = np.inf
    return lower, upper
