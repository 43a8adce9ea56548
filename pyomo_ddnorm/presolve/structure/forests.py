"""Spanning forests, numbered so that each vertex comes before its parent."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pyomo_ddnorm.numerics.arrays import Floats, Ints


class Forest(NamedTuple):
    """Place i holds vertex order[i]. The roots of all trees have the parent len(order)."""

    order: Ints
    place: Ints  # of each vertex
    parent: Ints  # of each place


def spanning_forest(size: int, first: Ints, second: Ints, merit: Floats) -> Forest:
    """Of the graph with edges (first, second). Each root has the most merit in its tree."""
    edges = np.r_[first, second], np.r_[second, first]
    graph = sparse.csr_array((np.ones(len(edges[0])), edges), shape=(size + 1, size + 1))
    graph.indices, graph.indptr = graph.indices.astype(np.int32), graph.indptr.astype(np.int32)
    count, tree = csgraph.connected_components(graph, connection="strong")
    merit = np.r_[merit, 0.0]
    most, roots = np.full(count, -np.inf), np.zeros(count, np.int64)
    np.maximum.at(most, tree, merit)
    best = np.flatnonzero(merit == most[tree])
    roots[tree[best]] = best
    graph.indices = np.r_[graph.indices, roots[roots < size].astype(np.int32)]
    graph.data, graph.indptr[-1] = np.ones(len(graph.indices)), len(graph.indices)
    visits, parents = csgraph.breadth_first_order(graph, size)
    order = visits[:0:-1].astype(np.int64)
    order = order[np.argsort(tree[order], kind="stable")]
    place = np.full(size + 1, size)
    place[order] = np.arange(size)
    return Forest(order, place[:size], place[parents[order]])


def sums_to_root(parent: Ints, values: Floats) -> Floats:
    """For each place, the sum of its value and its ancestors', by pointer doubling."""
    above, totals = np.r_[parent, len(parent)], np.r_[values, 0.0]
    while above.min() < len(parent):
        above, totals = above[above], totals + totals[above]
    return totals[:-1]
