"""A convex term lies above its tangents, so it needs no binary."""

import numpy as np

from pyomo_ddnorm.cuts.callbacks import EnvelopeCuts
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.problem import Problem

_SHARES = np.linspace(0.11, 0.99, 9) ** 2  # of each side's length
_STEEPEST = 1e9


class Tangents:
    """Entry `entry[k]` is worth at least intercept[k] + slope[k] x, without its weight."""

    def __init__(self, problem: Problem, members: Ints, domain: Domain) -> None:
        self._problem = problem
        self._domain = domain
        self._envelopes = EnvelopeCuts(problem, members)
        self.members = members
        self.entry = np.zeros(0, np.int64)
        self.intercept = np.zeros(0)
        self.slope = np.zeros(0)

    def spread(self, reach: float) -> None:
        """Along each side, and out to `reach` on one with no end."""
        lower, upper, _ = self._domain
        centre = np.clip(0.0, lower, upper)
        for sign, end in (1, upper), (-1, lower):
            for share, size in zip(_SHARES, np.geomspace(0.1, reach, len(_SHARES))):
                self.add(centre + np.where(np.isinf(end), sign * size, share * (end - centre)))

    def add_around(self, x: Floats) -> bool:
        """At a point that is undervalued, and on either side. False if none is needed."""
        if was_short := self.add(x):
            self.add(0.9 * x)
            self.add(1.1 * x)
        return was_short

    def add(self, x: Floats) -> bool:
        """Make the tangents exact at a point. False if that changes nothing."""
        if not len(self.members):
            return False
        problem = self._problem
        x = x.clip(self._domain.lower, self._domain.upper)
        heights = np.zeros(len(problem.entries))
        lines = self.intercept + self.slope * x[problem.entries.variable[self.entry]]
        np.maximum.at(heights, self.entry, lines)
        cuts = self._envelopes(self._domain, np.append(x, heights))
        cuts = [cut for cut in cuts if abs(cut.coefficients[0]) < _STEEPEST]
        entry = np.array([cut.columns[1] - problem.size for cut in cuts], np.int64)
        self.entry = np.append(self.entry, entry)
        self.intercept = np.append(self.intercept, [-cut.bound for cut in cuts])
        self.slope = np.append(self.slope, [cut.coefficients[0] for cut in cuts])
        return len(cuts) > 0
