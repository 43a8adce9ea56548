"""What the parts of one worker share: the model, its LP, the incumbent and the clock."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_ddnorm.cuts.callbacks import Cut
from pyomo_ddnorm.hosts.highs.incumbent import Incumbent
from pyomo_ddnorm.hosts.highs.lp.program import Outcome
from pyomo_ddnorm.hosts.highs.lp.relaxation import Relaxation
from pyomo_ddnorm.hosts.highs.lp.separable import Separable
from pyomo_ddnorm.hosts.highs.lp.tangents import Tangents
from pyomo_ddnorm.hosts.highs.violations import Violations
from pyomo_ddnorm.mechanisms import attempt
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.problem.rows import flatten_rows
from pyomo_ddnorm.scales.shapes import CONCAVE, CONVEX, scale_shapes
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.propagation import propagate
from pyomo_ddnorm.search.settings import Settings

_PASSES = 4
_DRIFT = 30.0  # the LP gets new units when the objective has changed size by this factor


class Workspace:
    """`root` holds every point that is still of interest, and all nodes lie inside it.

    Without `has_envelopes`, the LP has no chord, envelope or perspective of a term. It then knows
    terms only through the cuts that it is given, and convex ones are branched on too.
    """

    def __init__(
        self,
        problem: Problem,
        model: Separable,
        settings: Settings,
        root: Domain,
        has_envelopes: bool = True,
    ) -> None:
        self.problem = problem
        self.model = model
        self.settings = settings
        self.root = root
        self.has_envelopes = has_envelopes
        self.clock = Clock()
        self.incumbent = Incumbent(problem, settings)
        self.table = model.problem.entries.table
        self.tangents = Tangents(model, perspective=has_envelopes)
        self.shapes = scale_shapes(self.table)[model.problem.entries.scale]
        self.chords = (self.shapes == CONCAVE) & has_envelopes
        self.nonconvex = np.unique(model.problem.entries.variable[self.shapes != CONVEX])
        self.unbounded = False
        self.successes = self.failures = self.rays = 0
        self.rows = flatten_rows(model.problem)
        nearest = np.clip(0.0, root.lower, root.upper)[: problem.size]
        value = abs(problem.objective(nearest) - problem.constant) if len(model.smooth) else 0.0
        self.relaxation = Relaxation(model, root, value, self.chords, self.tangents.counts)
        self.relaxation.pool.add(self.tangents.first(root), local=False)
        self.violations = Violations(model, self.shapes, not has_envelopes)

    def follow(self, clock: Clock, best: float, point: Floats | None) -> None:
        """Take the search's clock, and its best point if that is better."""
        self.clock = self.incumbent.clock = clock
        self.incumbent.adopt(best, point)

    def rescale(self, bound: float) -> None:
        """Rebuild the LP if its units no longer suit the incumbent. Local cuts are lost."""
        best = self.incumbent.best
        old = self.relaxation
        if best == math.inf or (best == 0 and bound == -math.inf):
            return
        value = max(
            abs(best), 1e-3 * abs(bound) if bound > -math.inf else 0, 1e3 * self.settings.abs_gap
        )
        if not 0 < value < math.inf or old.value / _DRIFT < value < old.value * _DRIFT:
            return
        if len(self.tangents.variables) or not 0.1 < value / old.units.objective < 1e4:
            self.rebuild(value, old.lifted, old.pool.shared())

    def rebuild(self, value: float, lifted: Ints, cuts: list[Cut]) -> None:
        """A new LP, in which cuts may use the epigraphs of the lifted entries."""
        solves = self.relaxation.solves
        lifted = np.union1d(lifted, self.tangents.counts)
        self.relaxation = Relaxation(self.model, self.root, value, self.chords, lifted)
        self.relaxation.solves = solves
        self.relaxation.pool.add(cuts, local=False)

    def narrow(self, domain: Domain) -> bool:
        """Propagate the rows and the incumbent. False if nothing of interest is left."""
        self.rows.upper[-1] = self.incumbent.limit - self.model.problem.constant
        return propagate(self.rows, self.table, *domain, _PASSES)

    def bound(self, domain: Domain) -> tuple[Outcome, float]:
        """Narrow a domain, and solve its LP. The bound is inf if nothing of interest is left."""
        if not self.narrow(domain):
            return Outcome.INFEASIBLE, math.inf
        outcome = self.relaxation.solve(domain, self.clock)
        self.successes += outcome is Outcome.SOLVED
        return outcome, self.incumbent.round_up(self.relaxation.bound)

    def shrink_basics(self, domain: Domain) -> None:
        """After a solve of a small LP, narrow the basic variables by their rows of the tableau."""
        if self.relaxation.is_small:
            shrink = self.relaxation.shrink_basics
            attempt_narrowing("bounds/tableau", domain, shrink, domain, self.incumbent.limit)

    def gap(self, bound: float) -> float:
        """What a bound has yet to gain, or its own size while there is no incumbent."""
        if self.incumbent.limit < math.inf:
            return self.incumbent.limit - bound
        return abs(bound) + self.relaxation.units.objective

    def survey(self) -> bool:
        """Find what the LP's point violates, and keep it if it is a better feasible point."""
        violations = self.violations
        best = self.incumbent.best
        violations.update(self.relaxation)
        better = violations.value < best - 1e-9 * abs(violations.value)
        return violations.feasible and better and self.incumbent.offer(self.relaxation.point)

    def inside_root(self, domain: Domain) -> Domain:
        """A copy of a domain, without what the root has lost since."""
        root = self.root
        return Domain(
            np.maximum(domain.lower, root.lower),
            np.minimum(domain.upper, root.upper),
            np.maximum(domain.hole, root.hole),
        )


def attempt_narrowing(
    name: str, domain: Domain, step: Callable[..., None], *arguments: Any
) -> None:
    """Run a mechanism, which has succeeded if it changes the domain."""
    lower, upper = domain.lower.tobytes(), domain.upper.tobytes()

    def has_changed(_: None) -> bool:
        return lower != domain.lower.tobytes() or upper != domain.upper.tobytes()

    attempt(name, step, *arguments, succeeded=has_changed)


def root_domain(model: Separable) -> Domain | None:
    """What the rows leave of the variables' bounds, or None if that is nothing."""
    problem = model.problem
    root = Domain.box(problem.lower, problem.upper)
    return root if propagate(flatten_rows(problem), problem.entries.table, *root, 10) else None
