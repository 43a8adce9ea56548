"""Build the diagram of each row over its variables' values, and link them."""

import numpy as np

from pyomo_ddnorm.blocks.rows.network import Unsuited
from pyomo_ddnorm.blocks.rows.rises import Rises
from pyomo_ddnorm.blocks.rows.values import Values
from pyomo_ddnorm.diagram.construction import grow
from pyomo_ddnorm.diagram.linked import FREE, Linked
from pyomo_ddnorm.diagram.work import DiagramWork
from pyomo_ddnorm.numerics.arrays import Bools, Floats


def link_rows(
    values: Values,
    rises: Rises,
    kept: Bools,
    duals: Floats,
    width: int,
    room: int,
    work: DiagramWork,
) -> Linked:
    """Diagrams over the kept values, whose first split of the costs is that of the rows' duals.

    Raises `Unsuited` if they have more than `room` arcs.
    """
    row, value, rise, noise = rises.select(kept[rises.value])
    degree = np.bincount(value, minlength=len(kept))
    alone = np.flatnonzero(kept & (degree == 0))  # these share one more row, which always holds
    row = np.append(row, np.full(len(alone), len(noise)))
    value = np.append(value, alone)
    rise = np.append(rise, np.zeros(len(alone)))
    degree[alone] = 1
    lower, upper = np.append(values.row_lower, -np.inf), np.append(values.row_upper, np.inf)
    noise = np.append(noise, 0.0)
    variable = values.variable[value]
    arcs = []
    ends = []
    nodes = 0
    left = room
    rows, firsts = np.unique(row, return_index=True)
    for i, first, last in zip(rows, firsts, np.append(firsts[1:], len(row))):
        start = np.flatnonzero(np.diff(variable[first:last], prepend=-1, append=-1))
        most = int(min(left, (last - first) * width))
        built = grow(start, rise[first:last], lower[i], upper[i], noise[i], width, most, False)
        if not built.whole:
            raise Unsuited(f"the diagrams of its rows have over {room:,} arcs")
        arcs.append((first + built.choice, nodes + built.tail, nodes + built.head))
        ends.append((nodes, nodes + len(built.low) - 1))
        nodes = nodes + len(built.low)
        left = left - len(built.tail)
        work.count(int(np.diff(built.node_start).max()), exact=not built.merged)
    cell, tail, head = map(np.concatenate, zip(*arcs))
    slots = np.argsort(value, kind="stable")  # each pair of a row and a value is a slot
    slot = np.argsort(slots)[cell]
    order = np.argsort(slot, kind="stable")
    priced = np.append(duals, 0.0)[row] * rise
    reduced = values.cost - np.bincount(value, priced, len(kept))
    ids = np.flatnonzero(kept)
    value_start = np.searchsorted(ids, values.start)
    return Linked(
        np.arange(len(value_start) - 1),
        degree[ids[value_start[:-1]]],
        value_start,
        ids,
        (priced + reduced[value] / degree[value])[slots],
        np.append(0, np.cumsum(np.bincount(slot, minlength=len(slots)))).astype(np.uint32),
        tail[order].astype(np.uint32),
        head[order].astype(np.uint32),
        np.array(ends).T.copy(),
        nodes,
        np.full(len(value_start) - 1, FREE),
    )
