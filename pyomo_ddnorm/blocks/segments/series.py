"""Puts levels in the order of time, from the equations that define their counted differences."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.presolve.editing import marked
from pyomo_ddnorm.presolve.groups import Ties

NONE = -1
_MOST_CELLS_PER_LEVEL = 16  # series of unlike widths are padded to the widest


class Differences(NamedTuple):
    """x[column] = gain (x[second] - x[first]) by this row. It is 0 if x[counted] is.

    A column stands here once for each count that holds it.
    """

    row: Ints
    column: Ints
    first: Ints
    second: Ints
    gain: Floats
    counted: Ints

    def select(self, keep: Bools | Ints) -> "Differences":
        return Differences._make(field[keep] for field in self)

    def renumbered(self, place: Ints) -> "Differences":
        return self._replace(
            column=place[self.column],
            first=place[self.first],
            second=place[self.second],
            counted=place[self.counted],
        )


class Series(NamedTuple):
    """levels[t, c] is the column of channel c at time t, or NONE.

    The levels of times t - 1 and t are equal if the column counted[t] is 0, or any other that
    counts the same change. Several series stand one after another, and `counted` is NONE where
    each starts.
    """

    levels: Ints
    counted: Ints
    differences: Differences
    radii: Ties

    @property
    def times(self) -> int:
        return len(self.counted)

    def cell_of(self, size: int) -> Ints:
        """For each column, its place in the flattened levels, or NONE."""
        cells = np.full(size + 1, NONE)
        cells[self.levels.ravel()] = np.arange(self.levels.size)
        return cells[:size]

    def change_of(self, size: int) -> Ints:
        """For each column, the time of the change that it counts, or NONE."""
        time, found = self.cell_of(size) // self.levels.shape[1], self.differences
        changes = np.full(size, NONE)
        changes[found.counted] = np.maximum(time[found.first], time[found.second])
        return changes

    def renumbered(self, place: Ints) -> "Series":
        """With column j called place[j]."""
        place, radii = np.r_[place, NONE], self.radii
        return Series(
            place[self.levels],
            place[self.counted],
            self.differences.renumbered(place),
            Ties(radii.row, place[radii.member], place[radii.radius], radii.slope),
        )


def find_series(rows: Any, equations: Ints, is_counted: Bools, radii: Ties) -> Series | None:
    """`equations` are rows of three cells that add up to 0. None unless levels lie along paths."""
    size, every = len(is_counted), _differences(rows, equations, is_counted, radii)
    leader = _leaders(every, size)
    if leader is None:
        return None
    found = every.select(leader == every.counted)
    neighbours = np.bincount(np.r_[found.first, found.second], minlength=size)
    is_lone = (neighbours[found.first] == 1) & (neighbours[found.second] == 1)  # so in no series
    found = found.select(~marked(size, found.counted[is_lone])[found.counted])
    if len(found.row) < 2 or neighbours.max() > 2:
        return None
    found = _without_rings(found, size)
    moments = _moments(found, size) if len(found.row) else None
    if moments is None:
        return None
    levels = np.flatnonzero(moments != NONE)
    time = _along_paths(moments[found.first], moments[found.second])
    if time is None:
        return None
    time = time[moments]
    table = _table(levels, time[levels], _components(found.first, found.second, size)[levels])
    if table is None:
        return None
    counted = np.full(len(table), NONE)
    counted[np.maximum(time[found.first], time[found.second])] = found.counted
    kept = every.select(marked(size, found.counted)[leader])
    return Series(table, counted, kept, radii.select(marked(size, kept.counted)[radii.radius]))


def _differences(rows: Any, equations: Ints, is_counted: Bools, radii: Ties) -> Differences:
    """Those of each count that counts nothing but differences."""
    size, is_radius = len(is_counted), marked(len(is_counted), radii.radius)
    cells = rows.indptr[equations, None] + np.arange(3)
    is_argument = (is_counted | marked(size, radii.member))[rows.indices[cells]]
    turned = (is_argument.argmax(axis=1)[:, None] + np.arange(3)) % 3  # the argument comes first
    cells = np.take_along_axis(cells, turned, axis=1)
    column, first, second = rows.indices[cells].T.astype(np.int64)
    own, of_first, of_second = rows.data[cells].T
    found = Differences(equations, column, first, second, of_first / own, column)
    found = found.select((is_argument.sum(axis=1) == 1) & (of_first == -of_second))

    alone = np.flatnonzero(is_counted & ~is_radius)
    held = _graph(np.r_[alone, radii.radius], np.r_[alone, radii.member], size).tocoo()
    counted, member = held.row.astype(np.int64), held.col
    is_defined = np.bincount(found.column, minlength=size) == 1
    is_whole = ~marked(size, counted[~is_defined[member]])[counted]
    definition = np.zeros(size, np.int64)
    definition[found.column] = np.arange(len(found.column))
    return found.select(definition[member[is_whole]])._replace(counted=counted[is_whole])


def _leaders(found: Differences, size: int) -> Ints | None:
    """For each, the first of the counts that hold the same pairs of levels as its own does.

    None if two counts share some of their pairs, but not all, or if one holds a pair twice.
    """
    pair = np.minimum(found.first, found.second) * size + np.maximum(found.first, found.second)
    order = np.lexsort((found.counted, pair))
    pair, counted = pair[order], found.counted[order]
    leader = np.zeros(len(pair), np.int64)
    leader[order] = counted[np.searchsorted(pair, pair)]
    leader_of, pairs = np.zeros(size, np.int64), np.bincount(counted, minlength=size)
    leader_of[found.counted] = leader
    is_alike = (leader_of[found.counted] == leader) & (pairs[found.counted] == pairs[leader])
    is_repeated = (np.diff(pair) == 0) & (np.diff(counted) == 0)
    return leader if is_alike.all() and not is_repeated.any() else None


def _graph(first: Ints, second: Ints, size: int) -> Any:
    return sparse.csr_array((np.ones(len(first)), (first, second)), shape=(size, size))


def _components(first: Ints, second: Ints, size: int) -> Ints:
    return csgraph.connected_components(_graph(first, second, size), directed=False)[1]


def _without_rings(found: Differences, size: int) -> Differences:
    """Each ring loses its last change, whose rows are left to be ties."""
    channel = _components(found.first, found.second, size)
    is_ring = np.bincount(channel[found.first], minlength=size) == np.bincount(channel, None, size)
    on_ring = found.select(is_ring[channel[found.first]])
    last = np.full(size, NONE)
    np.maximum.at(last, channel[on_ring.first], on_ring.counted)
    return found.select(~marked(size, last[last != NONE])[found.counted])


def _moments(found: Differences, size: int) -> Ints | None:
    """A number for each level, which it shares with those that lie between the same changes.

    None unless each change joins all the levels of one moment to all those of another.
    """
    ends, counted = np.r_[found.first, found.second], np.tile(found.counted, 2)
    least, most = np.full(size, size), np.full(size, NONE)
    np.minimum.at(least, ends, counted)
    np.maximum.at(most, ends, counted)
    levels, moments = np.flatnonzero(most != NONE), np.full(size, NONE)
    moments[levels] = np.unique(least[levels] * size + most[levels], return_inverse=True)[1]

    first, second = moments[found.first], moments[found.second]
    pair, pair_of_change = np.minimum(first, second) * size + np.maximum(first, second), least
    pair_of_change[found.counted] = pair
    is_alike = (first != second) & (pair_of_change[found.counted] == pair)
    return moments if is_alike.all() else None


def _along_paths(first: Ints, second: Ints) -> Ints | None:
    """The rank of each vertex when the paths of a graph are walked, or None if it has a ring."""
    count = int(max(first.max(), second.max())) + 1
    graph = _graph(np.r_[first, second], np.r_[second, first], count)
    paths, path = csgraph.connected_components(graph, directed=False)
    ends = np.flatnonzero(np.diff(graph.indptr) == 1)
    starts = ends[np.unique(path[ends], return_index=True)[1]]
    if len(starts) < paths:
        return None
    distance = csgraph.dijkstra(graph, indices=starts, unweighted=True, min_only=True)
    lengths = np.bincount(path)
    return (np.cumsum(lengths) - lengths)[path] + distance.astype(np.int64)


def _table(levels: Ints, time: Ints, channel: Ints) -> Ints | None:
    """The levels by time, with each channel in one column. None if one passes a time twice."""
    widths = np.bincount(time)
    if len(widths) * widths.max() > _MOST_CELLS_PER_LEVEL * len(levels):
        return None
    order = np.lexsort((channel, time))
    if ((np.diff(time[order]) == 0) & (np.diff(channel[order]) == 0)).any():
        return None
    slot = np.arange(len(levels)) - (np.cumsum(widths) - widths)[time[order]]
    table = np.full((len(widths), widths.max()), NONE)
    table[time[order], slot] = levels[order]
    return table
