"""Branching at a node whose LP shows no way: it is unbounded, has failed, or violates nothing."""

import numpy as np

from pyomo_ddnorm.hosts.highs.branching import Branch, Rule
from pyomo_ddnorm.hosts.highs.lp.program import Outcome
from pyomo_ddnorm.hosts.highs.rays import falls_without_end
from pyomo_ddnorm.hosts.highs.splitting import split
from pyomo_ddnorm.hosts.highs.workspace import Workspace
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.problem.domain import Domain

_MOST_FAILURES = 50  # beyond one for every ten solves, such nodes are given up
_LEAST_GAP = 1e-9  # of a bound: no branching closes a smaller one


def look_again(
    space: Workspace, rule: Rule, domain: Domain, bound: float
) -> tuple[float, list[Branch]]:
    """The domain may have shrunk past the point, or a violation have passed for rounding."""
    outcome, proved = space.bound(domain)
    bound = max(bound, proved)
    if outcome is not Outcome.SOLVED:
        return bound, []
    space.survey()
    if bound >= space.incumbent.cutoff:
        return bound, []
    if not space.violations.count:
        outcome = space.relaxation.refine(domain, space.clock)
        bound = max(bound, space.incumbent.round_up(space.relaxation.bound))
        if outcome is Outcome.SOLVED:
            space.survey()
        if bound >= space.incumbent.cutoff:
            return bound, []
        space.violations.update(space.relaxation, 0.0)
    if not space.violations.count:
        space.relaxation.read(domain, 0.0)
        space.violations.update(space.relaxation, 0.0)
    branches = rule(domain, bound)
    if not branches and space.gap(bound) > _LEAST_GAP * abs(bound):
        branches = _bisect_integer(space, domain, bound)
    return bound, branches


def branch_unbounded(space: Workspace, rule: Rule, domain: Domain, bound: float) -> list[Branch]:
    """Prove the problem unbounded, or branch toward a feasible point, or against the LP's ray."""
    relaxation = space.relaxation
    problem = space.problem
    size = len(domain.lower)
    direction = relaxation.direction()
    if relaxation.find_point(domain, space.clock) is not Outcome.SOLVED:
        return branch_blindly(space, domain, bound)
    space.survey()
    x = problem.snap(relaxation.point[: problem.size])
    start = x if problem.is_feasible(x) else space.incumbent.point
    lower, upper, hole = domain
    moved = (
        space.nonconvex if direction is None else space.nonconvex[direction[space.nonconvex] != 0]
    )
    undecided = ((hole < 0) & (lower <= 0) & (upper >= 0) & (lower < upper))[moved].any()
    space.rays += 1  # the proof takes LPs of its own, and seldom works before the zeros are chosen
    if start is not None and (space.rays.bit_count() == 1 or not undecided):
        z = space.model.extend(start)
        paid = relaxation.point[size : size + len(space.shapes)]
        if falls_without_end(relaxation.model, relaxation.units, z, paid, space.clock):
            space.incumbent.offer(start)
            space.unbounded = True
            return []
    space.violations.update(relaxation, charged=True)
    if not space.violations.feasible and (children := rule(domain, bound)):
        return children
    if direction is None:
        return branch_blindly(space, domain, bound)
    return _split_least_decided(space, domain, bound, moved, direction)


def branch_blindly(space: Workspace, domain: Domain, bound: float) -> list[Branch]:
    """Smaller domains give other LPs, which may be easier. Each child keeps the node's bound."""
    space.failures += 1
    if space.failures > _MOST_FAILURES + space.successes // 10:
        return []
    sides = np.where(domain.upper > -domain.lower, 1.0, -1.0)
    return _bisect_integer(space, domain, bound) or _split_least_decided(
        space, domain, bound, space.nonconvex, sides
    )


def _bisect_integer(space: Workspace, domain: Domain, bound: float) -> list[Branch]:
    """An integer with a huge coefficient can hide a violation inside the LP's tolerance."""
    lower, upper, _ = domain
    loose = space.model.problem.integer & (lower < upper) & (upper - lower < np.inf)
    if not loose.any():
        return []
    j = int(loose.argmax())
    halves = split(space.relaxation, domain, j, (lower[j] + upper[j]) / 2)
    return [Branch(half, bound) for half in halves or ()]


def _split_least_decided(
    space: Workspace, domain: Domain, bound: float, variables: Ints, sides: Floats
) -> list[Branch]:
    """Split the scale variable that may be smallest, on the side that `sides` gives its sign."""
    lower, upper, hole = domain
    near = np.maximum(np.abs(np.clip(0, lower, upper)), hole)
    for j in variables[np.lexsort((hole[variables], near[variables]))].tolist():
        x = np.copysign(np.nextafter(max(near[j], 0), np.inf), sides[j])
        if lower[j] < x < upper[j] and (
            halves := split(space.relaxation, domain, len(lower) + j, x)
        ):
            return [Branch(half, bound) for half in halves]
    return []
