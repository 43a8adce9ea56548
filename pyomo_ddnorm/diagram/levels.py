"""The implicit diagram, which cuts each domain at the level sets of its scale function.

A state is a whole number of units of what the budget has to spare. Every node of a layer has the
same arcs, so a layer is stored as the two labels of each cost.
"""

import math
from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.diagram.explicit import Diagram, Layer, require_room, stack_layers
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.jit import lean_kernel
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.scales.pieces import (
    ScaleTable,
    holds_zero,
    least_value,
    scale_value,
    side_range,
    side_reach,
)

MOST_CELLS = 50_000_000  # layers times width
_NUDGE = 1e-9


class LevelDiagram(NamedTuple):
    """For c units, variable i gets the labels low[i, c] and high[i, c], which widen with c.

    A path spends fewer units than the width. floor[i] is what variable i pays in any case.
    """

    low: Floats
    high: Floats
    floor: Floats
    unit: float
    budget: float

    @property
    def variables(self) -> int:
        return self.low.shape[0]

    @property
    def width(self) -> int:
        return self.low.shape[1]


def level_diagram(
    table: ScaleTable,
    scales: Ints,
    weights: Floats,
    domain: Domain,
    budget: float,
    width: int,
) -> LevelDiagram | None:
    """The diagram of sum weights[i] scales[i](x_i) <= budget, or None if no point meets that.

    Costs are rounded down, so its boxes cover the set.
    """
    if len(scales) * width > MOST_CELLS:
        raise ValueError(
            f"a diagram of width {width:,} over {len(scales):,} variables does not fit in memory: "
            f"the limit on their product is {MOST_CELLS:,}"
        )
    floor, ceiling = np.empty(len(scales)), np.empty(len(scales))
    cost_ranges(table, scales, weights, *domain, floor, ceiling)
    forced = float(floor.sum())
    spare = budget - forced + 1e-12 * (abs(budget) + forced)
    if not spare >= 0:
        return None
    unit = _aligned_unit(spare / (width - 0.5), ceiling - floor, spare)
    unit *= 1 - _NUDGE
    units = math.floor(spare / unit) if unit > 0 else 0
    low, high = np.empty((len(scales), units + 1)), np.empty((len(scales), units + 1))
    _fill_labels(table, scales, weights, *domain, floor, unit, low, high)
    return LevelDiagram(low, high, floor, unit, float(budget))


def _aligned_unit(least: float, rises: Floats, spare: float) -> float:
    """A unit that divides the largest affordable rise, so rounding costs a count nothing."""
    step = float(rises[rises <= spare].max(initial=0.0))
    return step / math.floor(step / least) if step >= least > 0 else least


@lean_kernel
def cost_ranges(
    table: ScaleTable,
    scales: Ints,
    weights: Floats,
    lower: Floats,
    upper: Floats,
    hole: Floats,
    floor: Floats,
    ceiling: Floats,
) -> None:
    """The least and the most that each variable pays on its domain."""
    for i in range(len(scales)):
        floor[i] = weights[i] * least_value(table, scales[i], lower[i], upper[i], hole[i])
        ends = scale_value(table, scales[i], lower[i]), scale_value(table, scales[i], upper[i])
        ceiling[i] = max(weights[i] * max(ends[0], ends[1]), floor[i])


@lean_kernel
def _fill_labels(
    table: ScaleTable,
    scales: Ints,
    weights: Floats,
    lower: Floats,
    upper: Floats,
    hole: Floats,
    floor: Floats,
    unit: float,
    low: Floats,
    high: Floats,
) -> None:
    """The ends of the level set that c + 1 units buy."""
    for i in range(len(scales)):
        for c in range(low.shape[1]):
            left, right = np.inf, -np.inf
            if holds_zero(lower[i], upper[i], hole[i]):
                left = right = 0.0
            level = (floor[i] + (c + 1) * unit) / weights[i] * (1.0 + 1e-14)
            for negative in range(2):
                near, far = side_range(lower[i], upper[i], hole[i], negative == 1)
                far = min(far, side_reach(table, 2 * scales[i] + negative, level))
                if near <= far:
                    ends = (-far, -near) if negative else (near, far)
                    left, right = min(left, ends[0]), max(right, ends[1])
            if left > right:  # rounding hid the cheapest point
                left, right = lower[i], upper[i]
            low[i, c], high[i, c] = left, right


def expanded_size(diagram: LevelDiagram) -> tuple[int, int]:
    """The numbers of nodes and arcs that `expand` would store."""
    nodes, arcs = 1, 0
    for spent, costs, _ in _reachable_layers(diagram):
        nodes += len(spent)
        arcs += int(np.searchsorted(spent, diagram.width - costs).sum())
    return nodes, arcs


def expand(diagram: LevelDiagram) -> Diagram:
    """The same diagram with stored arcs. A label appears only at the least cost that buys it."""
    require_room(expanded_size(diagram)[1])
    layers, paid = [], np.cumsum(diagram.floor)
    for i, (spent, costs, labels) in enumerate(_reachable_layers(diagram)):
        tail, arc = np.nonzero(spent[:, None] + costs < diagram.width)
        reached, head = np.unique(spent[tail] + costs[arc], return_inverse=True)
        states = paid[i] + diagram.unit * reached
        if i == diagram.variables - 1:
            head, states = np.zeros_like(head), np.array([diagram.budget])
        layers.append(Layer(tail, head, labels[arc], states))
    return stack_layers(layers)


def _reachable_layers(diagram: LevelDiagram) -> list[tuple[Ints, Ints, Floats]]:
    """For each variable, the states that its arcs leave from, and their costs and labels."""
    layers, reached = [], np.arange(diagram.width) == 0
    for low, high in zip(diagram.low, diagram.high):
        labels, first = np.unique(np.column_stack([low, high]).ravel(), return_index=True)
        costs, before = first // 2, reached.copy()
        layers.append((np.flatnonzero(before), costs, labels))
        for cost in np.unique(costs):
            reached[cost:] |= before[: diagram.width - cost]
    return layers
