"""A user's own partition and branching rule, in place of the paper's. Neither can lose a point."""

import math
import numbers

import numpy as np

from pyomo_ddnorm.diagram.levels import LevelDiagram
from pyomo_ddnorm.diagram.partitions import covering, widen
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.settings import BranchRule, Partition


def repartition(
    diagram: LevelDiagram, variables: Ints, box: Domain, problem: Problem, partition: Partition
) -> None:
    """A variable that is fixed or unbounded on this box keeps its level sets."""
    for layer, j in enumerate(variables.tolist()):
        lower, upper = float(box.lower[j]), float(box.upper[j])
        if j >= problem.size or not 0 < upper - lower < math.inf:
            continue
        given = partition(j, lower, upper)
        try:
            breakpoints = covering(given, lower, upper)
        except ValueError as error:
            raise ValueError(f"partition of {problem.variable_name(j)}: {error}") from None
        widen(diagram, layer, breakpoints)


def own_halves(
    point: Floats, box: Domain, problem: Problem, rule: BranchRule
) -> tuple[Domain, Domain] | None:
    """The box in two. None if the rule declines, or if one half would be the whole box again."""
    lower, upper = box.lower[: problem.size], box.upper[: problem.size]
    choice = rule(np.clip(point[: problem.size], lower, upper), np.column_stack([lower, upper]))
    if choice is None:
        return None
    j, at = choice
    if not (isinstance(at, numbers.Real) and math.isfinite(at) and lower[j] <= at <= upper[j]):
        raise ValueError(
            f"branch_callback cannot split {problem.variable_name(j)} at {at!r}, which is not a "
            f"finite number in its domain [{lower[j]:.12g}, {upper[j]:.12g}]"
        )
    first, second = box.copy(), box.copy()
    if problem.integer[j]:
        first.upper[j] = math.floor(float(at))
        second.lower[j] = first.upper[j] + 1
    else:
        first.upper[j] = second.lower[j] = at
    return (first, second) if first.upper[j] < upper[j] and second.lower[j] > lower[j] else None
