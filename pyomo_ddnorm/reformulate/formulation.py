"""Where the terms of a problem have their knots and tangents. `milp` writes them out."""

from collections.abc import Sequence

import numpy as np

from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.presolve.editing import is_curved
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.reformulate.dialect import Dialect
from pyomo_ddnorm.reformulate.segments import Segments
from pyomo_ddnorm.reformulate.squares import Squares
from pyomo_ddnorm.reformulate.tangents import Tangents

_SLIVER = 1e-7
_HALVINGS = 2  # with fewer there are more rounds, and with more each is too large


class Formulation:
    """It is nowhere above the problem on the domain, and meets it at its knots and tangents."""

    def __init__(self, problem: Problem, domain: Domain, dialect: Dialect) -> None:
        self.problem = problem
        self.domain = _without_slivers(problem, domain)
        self.dialect = dialect
        self.segments = Segments(problem.entries, self.domain, dialect)
        self.tangents = Tangents(problem, np.flatnonzero(self.segments.is_convex), self.domain)
        self.squares = Squares(problem.ridge * (not dialect.keeps_ridge), self.segments)

    @property
    def is_exact(self) -> bool:
        return self.segments.is_exact and not len(self.squares.squared)

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.segments.far).all())

    def spread(self, reach: float) -> None:
        """The first knots and tangents, for want of a point. On an endless side, out to `reach`."""
        self.segments.halve(self.problem.entries.weight, 0.0)
        self.tangents.spread(reach)

    def sharpen_at(self, x: Floats) -> bool:
        """Be exact at a point. False if that changes nothing."""
        return self.segments.add_knots(x) | self.tangents.add(x) | self.squares.add_tangents(x)

    def sharpen_around(self, x: Floats, slack: float) -> bool:
        """Be within `slack` of a point's value, and nearly exact beside it. False if it was."""
        is_linear = not (self.problem.formulas or is_curved(self.problem))
        has_knots = self.segments.add_knots_around(x, slack, is_linear)
        return has_knots | self.tangents.add_around(x) | self.squares.add_tangents(x)

    def sharpen_between(self, points: Sequence[Floats], error: float) -> None:
        """Be exact at some points, and then add a little where a part misses by over `error`.

        Only the variables that have needed a knot get more. Others tend to lie at their bounds.
        """
        entries, segments = self.problem.entries, self.segments
        plain = len(segments.variable)
        for x in points:
            self.sharpen_at(x)
        knotted = np.isin(entries.variable, segments.variable[plain:])
        for _ in range(_HALVINGS):
            segments.halve(entries.weight * (knotted & (entries.owner == OBJECTIVE)), error)
        self.squares.spread(error)


def _without_slivers(problem: Problem, domain: Domain) -> Domain:
    """Propagation leaves a sliver of what a row fixes, on which HiGHS's presolve is very slow."""
    width = domain.upper - domain.lower
    sliver = np.flatnonzero((0 < width) & (width < _SLIVER))
    sliver = np.setdiff1d(sliver, problem.entries.variable)
    widened = domain.copy()
    widened.lower[sliver] = problem.lower[sliver]
    widened.upper[sliver] = problem.upper[sliver]
    return widened
