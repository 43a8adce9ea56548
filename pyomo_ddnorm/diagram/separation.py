"""Three ways to find a direction that separates a point from the hull of a diagram.

The cut's bound is always a longest path, so it is valid however the direction was found.
"""

import math

import numpy as np

from pyomo_ddnorm.diagram.explicit import Diagram
from pyomo_ddnorm.diagram.flow import deepest_direction
from pyomo_ddnorm.diagram.levels import LevelDiagram, expand
from pyomo_ddnorm.diagram.paths import longest_path
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.numerics.jit import inner, kernel
from pyomo_ddnorm.numerics.vectors import dot

STEPS = 50  # longest paths for one cut, as in the paper
_DEPTH = 1e-7  # a point that is nearer to the hull counts as inside
_DEEP_ENOUGH = 0.8  # of the distance to the hull


def separate(
    diagram: Diagram | LevelDiagram,
    point: Floats,
    method: str = "min_norm",
    steps: int = STEPS,
    seconds: float = math.inf,
) -> tuple[Floats, float] | None:
    """A unit direction g and a bound h, with g @ x <= h on the diagram and g @ point > h.

    None if none is found. Labels must be finite. `steps` limits the searches, and `seconds` the LP.
    """
    point = np.ascontiguousarray(point, float)
    direction = np.zeros(len(point))
    if method == "min_norm":
        _nearest_point(diagram, point, steps, direction)
    elif method == "subgradient":
        _subgradient(diagram, point, steps, direction)
    elif method == "lp":
        stored = expand(diagram) if isinstance(diagram, LevelDiagram) else diagram
        direction = deepest_direction(stored, point, seconds)
    else:
        raise ValueError(f"separation must be 'min_norm', 'subgradient' or 'lp', not {method!r}")
    direction /= np.linalg.norm(direction) or 1.0
    bound = longest_path(diagram, direction, np.empty(len(point)))
    return (direction, bound) if direction @ point > bound + _DEPTH else None


@kernel
def _subgradient(diagram: Diagram | LevelDiagram, point: Floats, steps: int, best: Floats) -> None:
    """Algorithm 2, with steps of 1 / tau."""
    gamma, path, deepest = np.zeros(len(point)), np.zeros(len(point)), 0.0
    for tau in range(1, steps + 1):
        violation = dot(gamma, point) - longest_path(diagram, gamma, path)
        if violation > deepest:
            deepest = violation
            for i in range(len(point)):
                best[i] = gamma[i]
        for i in range(len(point)):
            gamma[i] += (point[i] - path[i]) / tau
        length = max(math.sqrt(dot(gamma, gamma)), 1.0)  # project onto the unit ball
        for i in range(len(point)):
            gamma[i] /= length


@kernel
def _nearest_point(
    diagram: Diagram | LevelDiagram, point: Floats, steps: int, best: Floats
) -> None:
    """Wolfe's algorithm. The corral holds `point` less each of a few paths."""
    size, room = len(point), min(steps, len(point) + 1) + 1
    corral, gram, factor = np.empty((room, size)), np.empty((room, room)), np.empty((room, room))
    weights, affine = np.empty(room), np.empty(room)
    direction, count, deepest = np.empty(size), 0, 0.0
    for i in range(size):
        direction[i] = point[i] + 1e-3
    for step in range(steps):
        distance = math.sqrt(dot(direction, direction))
        depth = (dot(direction, point) - longest_path(diagram, direction, corral[count])) / distance
        if depth > deepest:
            deepest = depth
            for i in range(size):
                best[i] = direction[i]
        if step and (deepest >= _DEEP_ENOUGH * distance or distance < _DEPTH or count + 1 == room):
            return
        for i in range(size):
            corral[count, i] = point[i] - corral[count, i]
        for k in range(count + 1):
            gram[count, k] = gram[k, count] = 1.0 + dot(corral[count], corral[k])
        weights[count] = 0.0
        count = _settle(corral, gram, factor, weights, affine, count + 1)
        if count == 0:
            return
        for i in range(size):
            direction[i] = 0.0
            for k in range(count):
                direction[i] += weights[k] * corral[k, i]


@inner
def _settle(
    corral: Floats, gram: Floats, factor: Floats, weights: Floats, affine: Floats, count: int
) -> int:
    """Move to the shortest vector in the corral's hull. Returns how many stay, or 0 on failure."""
    while _affine_minimiser(gram, factor, affine, count):
        step, leaving = 1.0, -1
        for k in range(count):
            if affine[k] < 0.0 and weights[k] <= step * (weights[k] - affine[k]):
                step, leaving = weights[k] / (weights[k] - affine[k]), k
        for k in range(count):
            weights[k] += step * (affine[k] - weights[k])
        if leaving < 0:
            return count
        count -= 1
        weights[leaving] = weights[count]
        for i in range(corral.shape[1]):
            corral[leaving, i] = corral[count, i]
        for k in range(count):
            gram[leaving, k] = gram[k, leaving] = gram[count, count if k == leaving else k]
    return 0


@inner
def _affine_minimiser(gram: Floats, factor: Floats, affine: Floats, count: int) -> bool:
    """Solve gram @ affine = 1 by Cholesky's method, and scale the result to sum to 1."""
    for k in range(count):
        for i in range(k + 1):
            rest = gram[k, i] - dot(factor[k, :i], factor[i, :i])
            if i == k and not rest > 1e-14 * gram[k, k]:
                return False
            factor[k, i] = math.sqrt(rest) if i == k else rest / factor[i, i]
        affine[k] = (1.0 - dot(factor[k, :k], affine[:k])) / factor[k, k]
    total = 0.0
    for k in range(count - 1, -1, -1):
        for i in range(k + 1, count):
            affine[k] -= factor[i, k] * affine[i]
        affine[k] /= factor[k, k]
        total += affine[k]
    for k in range(count):
        affine[k] /= total
    return count > 0
