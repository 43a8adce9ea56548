"""One layer of an implicit diagram: a (max, +) convolution.

A state is a whole number of budget units. Every node of a layer has the same arcs, and the arc
that spends `cost` units gains gains[cost], which is -inf where there is no such arc.
"""

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.jit import vectorised


@vectorised
def extend_paths(longest: Floats, gains: Floats, extended: Floats) -> None:
    """Given the longest path that spends at most s units, for each s, add one layer to it."""
    states = len(longest)
    for s in range(states):
        extended[s] = -np.inf
    best_gain = -np.inf
    for cost in range(min(len(gains), states)):
        gain = gains[cost]
        if gain > best_gain:  # else a cheaper arc gains as much
            best_gain = gain
            target = extended[cost:]
            for s in range(states - cost):
                through = longest[s] + gain
                target[s] = through if through > target[s] else target[s]
