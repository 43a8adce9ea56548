"""Branching at a node whose LP has no solution to go by, as it is unbounded or HiGHS failed."""

import numpy as np

from pyomo_ddnorm.hosts.highs.branching import Brancher, Child
from pyomo_ddnorm.hosts.highs.lp.program import Outcome
from pyomo_ddnorm.hosts.highs.rays import falls_without_end
from pyomo_ddnorm.hosts.highs.splitting import split
from pyomo_ddnorm.hosts.highs.workspace import Workspace
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.problem.domain import Domain

_MOST_FAILURES = 50  # beyond one for every ten solves, such nodes are given up


def branch_unbounded(
    space: Workspace, brancher: Brancher, domain: Domain, bound: float
) -> list[Child]:
    """Prove the problem unbounded, or branch toward a feasible point, or against the LP's ray."""
    relaxation, problem, size = space.relaxation, space.problem, len(domain.lower)
    direction = relaxation.direction()
    if relaxation.find_point(domain, space.clock) is not Outcome.SOLVED:
        return branch_blindly(space, domain, bound)
    space.survey()
    x = problem.snap(relaxation.point[: problem.size])
    start = x if problem.is_feasible(x) else space.incumbent.point
    if start is not None:
        z, paid = space.model.extend(start), relaxation.point[size : size + len(space.shapes)]
        if falls_without_end(space.model, relaxation.units, z, paid, space.clock.remaining):
            space.incumbent.offer(start)
            space.unbounded = True
            return []
    space.violations.update(relaxation, charged=True)
    if not space.violations.feasible and (children := brancher.branch(domain, bound)):
        return children
    if direction is None:
        return branch_blindly(space, domain, bound)
    moved = space.nonconvex[direction[space.nonconvex] != 0]
    return _split_least_decided(space, domain, bound, moved, direction)


def branch_blindly(space: Workspace, domain: Domain, bound: float) -> list[Child]:
    """Smaller domains give other LPs, which may be easier. Each child keeps the node's bound."""
    space.failures += 1
    if space.failures > _MOST_FAILURES + space.successes // 10:
        return []
    lower, upper, _ = domain
    integers = np.flatnonzero(
        space.model.problem.integer & (lower < upper) & (upper - lower < np.inf)
    )
    if not len(integers):
        return _split_least_decided(
            space, domain, bound, space.nonconvex, np.where(upper > -lower, 1.0, -1.0)
        )
    j = int(integers[0])
    halves = split(space.relaxation, domain, j, (lower[j] + upper[j]) / 2)
    return [Child(half, bound) for half in halves or ()]


def _split_least_decided(
    space: Workspace, domain: Domain, bound: float, variables: Ints, sides: Floats
) -> list[Child]:
    """Split the scale variable that may be smallest, on the side that `sides` gives its sign."""
    lower, upper, hole = domain
    near = np.maximum(np.abs(np.clip(0, lower, upper)), hole)
    for j in variables[np.argsort(near[variables], kind="stable")].tolist():
        x = np.copysign(np.nextafter(max(near[j], 0), np.inf), sides[j])
        if lower[j] < x < upper[j] and (
            halves := split(space.relaxation, domain, len(lower) + j, x)
        ):
            return [Child(half, bound) for half in halves]
    return []
