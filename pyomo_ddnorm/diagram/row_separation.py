"""A cut in values and costs, from the diagram of a linear row."""

import numpy as np

from pyomo_ddnorm.diagram.activity import RowDiagram
from pyomo_ddnorm.diagram.paths import lift, longest_path
from pyomo_ddnorm.diagram.separation import separate
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.rounding import UNIT

SHALLOW = 1e-3  # the least depth of a cut, in a box of side 1
_NEGLIGIBLE = 1e-5  # of a cut's largest coefficient
_COST_ERROR = 1e-13  # relative: of a term's value, and of a price times a term's weight


def separate_row(
    built: RowDiagram,
    x: Floats,
    paid: Floats,
    ranges: Floats,
    method: str,
    steps: int,
    seconds: float,
) -> tuple[Floats, Floats, float] | None:
    """slopes @ x - prices @ paid <= bound, which the point breaks and no feasible one does.

    `ranges` are the lengths of the variables' domains.
    """
    diagram = built.diagram
    count = len(x)
    first = built.diagram.arc_start[:-1]
    layer = np.repeat(np.arange(count), np.diff(diagram.arc_start))
    low, high = (end.reduceat(diagram.label, first) for end in (np.minimum, np.maximum))
    most = np.maximum.reduceat(diagram.cost, first)
    # Labels and costs are each mapped onto [0, 1].
    span = np.maximum(high - low, SHALLOW * ranges)
    top = np.where(most > 0, most, 1.0)
    labels = (diagram.label - low[layer]) / span[layer]
    scaled = diagram._replace(label=labels, cost=diagram.cost / top[layer])
    target = np.append((x - low) / span, np.minimum(paid, most) / top)
    if (found := separate(scaled, target, method, steps, seconds)) is None:
        return None
    direction = found[0]
    direction[count:] = np.minimum(direction[count:], 0.0) * (most > 0)
    lift(scaled, direction)
    direction[np.abs(direction) < _NEGLIGIBLE * np.abs(direction).max()] = 0.0
    least_depth = SHALLOW * np.linalg.norm(direction)
    direction /= np.append(span, top)
    slopes = direction[:count]
    prices = -direction[count:]
    size = np.abs(slopes) @ np.maximum(-low, high) + prices @ most
    error = (_COST_ERROR + 4 * count * UNIT) * size + (np.abs(slopes) * built.blur).max()
    bound = float(longest_path(diagram, direction, np.empty(2 * count)) + error)
    return (slopes, prices, bound) if slopes @ x - prices @ paid > bound + least_depth else None
