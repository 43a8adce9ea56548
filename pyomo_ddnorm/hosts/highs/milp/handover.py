"""Hand a MILP to HiGHS's own branch-and-cut, for the sake of its cuts and its heuristics."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from pyomo_ddnorm.cuts.callbacks import Cut
from pyomo_ddnorm.hosts.highs.milp.runs import Run, is_well_scaled
from pyomo_ddnorm.mechanisms import count, is_on
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.presolve.structure.milps import is_milp
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.reformulate.backend import Standing
from pyomo_ddnorm.reformulate.dialect import Dialect
from pyomo_ddnorm.reformulate.formulation import Formulation
from pyomo_ddnorm.reformulate.milp import Milp
from pyomo_ddnorm.reformulate.refine import Approximation, Estimate, refine
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.polish import polish

_DIALECT = Dialect()
_NEAR = 0.05  # a relative gap within which the best point cuts domains short
_STALE = 0.3  # a better point that closes this share of a root's gap will narrow its domain
_FAR = 0.25  # of the root's gap
_SEARCHED = 50  # nodes of our own tree, after which HiGHS seldom finds a much better point
_MANY_NODES = 200
# What one part of the objective may miss, as a share of the tolerance or else of the gap.
_OF_TOLERANCE, _OF_GAP = 0.25, 0.005


class Root(NamedTuple):
    """No point outside the domain is worth less than `outside`. The cuts hold inside it."""

    domain: Domain
    outside: float = math.inf
    cuts: Sequence[Cut] = ()
    point: Floats | None = None  # of its LP
    bound: float = -math.inf  # of its LP
    best: float = math.inf  # the incumbent that it was narrowed with

    def is_stale(self, best: float) -> bool:
        gain = self.best - best
        return best < self.best and (gain == math.inf or gain > _STALE * (self.best - self.bound))


def may_hand_over(ledger: Ledger) -> bool:
    """Whether the problem suits it, and the user asks for nothing that needs our own tree."""
    settings = ledger.settings
    hooked = settings.cut_callback or settings.record_tree or settings.executor is not None
    ours = hooked or settings.diagram == "on"
    return not ours and is_milp(ledger.problem)


class Rounds(Approximation):
    """MILPs, each exact at the points of those before, and in a domain that the best has narrowed.

    `improved` returns a new root if the old one has gone stale.
    """

    def __init__(self, ledger: Ledger, root: Root, improved: Callable[[Root], Root]) -> None:
        super().__init__(ledger)
        self.root = root
        self._improved = improved
        self.has_run = False  # whether HiGHS has been given any MILP
        self._seen: list[Floats] = []
        self._form = Formulation(ledger.problem, root.domain, _DIALECT)
        self._is_exact = self._form.is_exact
        self._is_draft = not self._form.segments.is_exact  # it only shows where knots are needed
        is_near = ledger.best - ledger.bound < _NEAR * abs(ledger.best)
        self._may_nest = not (is_near and ledger.nodes >= _SEARCHED)

    def search(self) -> None:
        """The ledger is left open if a scale variable has no bound, the numbers are unsafe,
        HiGHS fails, or the MILP is unbounded.
        """
        if not self.ledger.done:
            self.ledger.attempt("method/milp", refine, self)

    def below(self) -> Estimate:
        ledger = self.ledger
        self._before = ledger.bound, ledger.best
        self._narrow_root()
        self._form = self._formulation(self.root.domain, self._seen)
        self._run = run = self._new_run()
        if run is None:
            return Estimate()
        self.has_run = True
        nodes = ledger.nodes
        terms = self._is_exact, self.root.outside, self._may_nest
        bound = run.search(*terms)
        is_sudden = ledger.nodes <= nodes + 1
        if is_sudden and not self._is_exact and bound >= ledger.settings.cutoff(ledger.best):
            # With knots and a start, HiGHS's root can drop every better point. Another seed checks.
            self._run = run = self._new_run()
            if run is None:
                return Estimate()
            bound = min(bound, run.search(*terms, seed=1))
        return Estimate(self._keep(run), bound)

    def offer(self, point: Floats) -> None:
        """A run offers its points as it finds them."""

    def sharpen(self, points: Sequence[Floats]) -> bool:
        """The next formulation is written anew, with knots at all the points seen."""
        if self._run is None:
            return False
        has_moved = any(map(self._form.sharpen_at, points))
        has_moved |= self._before != (self.ledger.bound, self.ledger.best)
        is_cut_short = self._run.was_stopped and (self._is_draft or self._is_stale)
        self._is_draft = False
        return is_cut_short or has_moved and not self._is_exact

    def _new_run(self) -> Run | None:
        """With the root's cuts, if HiGHS can be trusted with them."""
        if self.ledger.done or not self._form.is_bounded:
            return None
        cuts = self.root.cuts if is_on("cut/root_cuts_in_milp") else ()
        milp = Milp(self._form, cuts)
        if cuts and not is_well_scaled(milp.problem):
            cuts, milp = (), Milp(self._form)
        count("cut/root_cuts_in_milp", bool(cuts))
        if not is_well_scaled(milp.problem):
            return None
        return Run(self.ledger, milp, self._has_enough, self.root.bound)

    def _has_enough(self, standing: Standing) -> bool:
        """A MILP that underpays cannot close the gap, so it is not worth solving to the end."""
        best = self.ledger.best
        nodes, bound, value, _ = standing
        is_far = best - bound > _FAR * (best - self.root.bound)  # or it will end sooner as it is
        if nodes and best < math.inf and self._is_draft:
            return True
        if nodes >= _MANY_NODES and self._is_stale and is_far:
            return True
        tolerance = self.ledger.settings.tolerance(best)
        if best - value > tolerance:
            return value - bound < best - value < math.inf
        return not self._is_exact and bound > best - 0.99 * tolerance

    @property
    def _is_stale(self) -> bool:
        root, best = self.root, self.ledger.best
        return root.is_stale(best) and best - root.bound < _NEAR * abs(best)

    def _narrow_root(self) -> None:
        """Better points and a narrower root help each other, so alternate while the points gain."""
        ledger, best = self.ledger, math.nan
        while not (ledger.done or ledger.best >= ledger.settings.cutoff(best)):
            self.root = self._improved(self.root)
            best = ledger.best
            if self.root.point is not None:
                ledger.points.search_near(self.root.point)

    def _formulation(self, domain: Domain, points: list[Floats]) -> Formulation:
        ledger = self.ledger
        form = Formulation(ledger.problem, domain, _DIALECT)
        if form.is_bounded and not self._is_exact:
            tolerance, gap = ledger.settings.tolerance(ledger.best), ledger.best - ledger.bound
            best = [] if ledger.point is None else [ledger.point]
            error = max(_OF_TOLERANCE * tolerance, _OF_GAP * gap)
            form.sharpen_between([*best, *points[::-1]], error)
        return form

    def _keep(self, run: Run) -> list[Floats]:
        """A run's last points, and the best point on the face of the very last."""
        if self._is_exact or not run.points:
            return []
        self.ledger.offer(best := polish(self.ledger.problem, run.points[-1], self.ledger.clock))
        self._seen += (points := [*run.points[-3:], best])
        return points
