"""The two questions that the solver asks of a diagram, for a diagram that is a graph."""

import math
from typing import NamedTuple

import networkx as nx
import numpy as np
from numpy.typing import ArrayLike

from pyomo_ddnorm.diagram import separation
from pyomo_ddnorm.diagram.explicit import Diagram
from pyomo_ddnorm.diagram.export import Arc, from_networkx
from pyomo_ddnorm.numerics.arrays import Floats


class LongestPath(NamedTuple):
    """`point` holds the labels of the `arcs`, which are (tail, head, key) triples."""

    length: float
    point: Floats
    arcs: list[Arc]


class Cut(NamedTuple):
    """direction @ x <= bound."""

    direction: Floats
    bound: float


def longest_path(diagram: nx.MultiDiGraph, direction: ArrayLike) -> LongestPath:
    """The path on which direction @ x is greatest. No point of the set is worth more."""
    stored, arcs = from_networkx(diagram)
    slopes = np.repeat(_vector(stored, direction, "direction"), np.diff(stored.arc_start))
    gains = slopes * np.where(slopes == 0, 0.0, stored.label)
    # The solver's kernel keeps only labels, which do not tell a path's arcs apart.
    longest, last_arc = {0: 0.0}, {}
    for a, (tail, head, gain) in enumerate(zip(stored.tail, stored.head, gains.tolist())):
        if tail in longest and longest[tail] + gain > longest.get(head, -math.inf):
            longest[head], last_arc[head] = longest[tail] + gain, a
    terminal = node = len(stored.state) - 1
    if terminal not in longest:
        raise ValueError("no path of the diagram reaches its terminal, so the set is empty")
    path: list[int] = []
    while node:
        path.insert(0, last_arc[node])
        node = stored.tail[path[0]]
    return LongestPath(longest[terminal], stored.label[path], [arcs[a] for a in path])


def separate(diagram: nx.MultiDiGraph, point: ArrayLike, method: str = "min_norm") -> Cut | None:
    """A cut that holds on the diagram's hull and that the point breaks, or None if none is found.

    `method` is "min_norm", "subgradient" (the paper's Algorithm 2) or "lp".
    """
    stored, _ = from_networkx(diagram)
    if not np.isfinite(stored.label).all():
        raise ValueError("the diagram has an infinite label: give each variable finite bounds")
    found = separation.separate(stored, _vector(stored, point, "point"), method)
    return None if found is None else Cut(found[0], float(found[1]))


def _vector(diagram: Diagram, given: ArrayLike, role: str) -> Floats:
    vector = np.asarray(given, float)
    if vector.shape != (diagram.variables,) or not np.isfinite(vector).all():
        raise ValueError(
            f"the {role} needs a finite number for each of the diagram's {diagram.variables} "
            f"variables, not {given!r}"
        )
    return vector
