"""One pass over the diagram, and the shortest path that it leaves."""

from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.blocks.base import Stopped
from pyomo_ddnorm.blocks.segments.arcs import Arcs, fit_arcs
from pyomo_ddnorm.blocks.segments.sweep import LINKS, NO_NODE, PROGRESS, Paths, sweep
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.search.clock import Clock

_WORK_BETWEEN_LOOKS = 2e7  # at the clock


class Diagram(NamedTuple):
    """`value` and `parent` are by node and count. No node needed over `width` arcs."""

    nodes: np.ndarray
    value: Floats
    parent: np.ndarray
    width: int
    work: float  # in nominal seconds

    def path(self, count: int) -> Ints:
        """The nodes of the shortest path to a state of the terminal."""
        path = [len(self.nodes) - 1]
        while t := path[-1]:
            path.append(int(self.parent[t, count]))
            count -= self.nodes["step"][t]
        return np.array(path[::-1])


def build(arcs: Arcs, nodes: np.ndarray, states: int, clock: Clock) -> Diagram:
    """It uses up the `arcs`. Raises `Stopped` if the clock expires."""
    count = len(nodes)
    paths = Paths(
        value=np.full((count, states), np.inf),
        parent=np.full((count, states), NO_NODE, np.int32),
        offer=np.zeros((count, states)),
        links=np.full(count, NO_NODE, LINKS),
        stack=np.zeros(count, np.int64),
        arriving=np.zeros(states),
        source=np.zeros(states, np.int64),
    )
    paths.value[0, 0] = 0.0
    progress = np.zeros(1, PROGRESS)
    progress["node"], progress["leader"] = 1, NO_NODE
    while progress["node"][0] < count:
        if clock.expired:
            raise Stopped
        sweep(arcs, nodes, paths, progress, _WORK_BETWEEN_LOOKS)
    width = int(progress["widest"][0])
    return Diagram(nodes, paths.value, paths.parent, width, 1e-9 * arcs.work[0])


def fitted(arcs: Arcs, starts: Ints, ends: Ints) -> tuple[Floats, Floats]:
    """The costs and the levels of some segments, in rising order. It uses up the `arcs`."""
    costs, levels = np.zeros(len(starts)), np.zeros((len(starts), arcs.parabolas.shape[1]))
    fit_arcs(arcs, starts, ends, costs, levels)
    return costs, levels
