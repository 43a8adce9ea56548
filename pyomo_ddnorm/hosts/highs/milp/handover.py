"""Hand a MILP to HiGHS's own branch-and-cut, for the sake of its cuts and its heuristics."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.cuts.callbacks import Cut
from pyomo_ddnorm.hosts.highs.milp.formulation import Formulation
from pyomo_ddnorm.hosts.highs.milp.kinds import is_exact, is_milp, is_straight
from pyomo_ddnorm.hosts.highs.milp.runs import Run, is_well_scaled
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.polish import polish
from pyomo_ddnorm.search.supports import least_use

_NEAR = 0.05  # a relative gap within which the best point cuts domains short
_STALE = 0.3  # a better point that closes this share of a root's gap will narrow its domain
_FAR = 0.25  # of the root's gap
_SEARCHED = 50  # nodes of our own tree, after which HiGHS seldom finds a much better point
_WHOLE, _FEW_NODES, _MANY_NODES = 1e-3, 30, 200
# What one part of the objective may miss, as a share of the tolerance or else of the gap.
_OF_TOLERANCE, _OF_GAP = 0.25, 0.005


class Root(NamedTuple):
    """No point outside the domain is worth less than `outside`. The cuts hold inside it."""

    domain: Domain
    outside: float = math.inf
    cuts: Sequence[Cut] = ()
    guides: Sequence[Floats] = ()  # its LP's point, and any others whose nonzeros are promising
    bound: float = -math.inf  # of its LP
    best: float = math.inf  # the incumbent that it was narrowed with

    def is_stale(self, best: float) -> bool:
        gain = self.best - best
        return best < self.best and (gain == math.inf or gain > _STALE * (self.best - self.bound))


def may_hand_over(ledger: Ledger) -> bool:
    """Whether the problem suits it, and the user asks for nothing that needs our own tree."""
    settings = ledger.settings
    hooked = settings.cut_callback or settings.record_tree or settings.executor is not None
    ours = hooked or settings.method == "paper" or settings.diagram == "on"
    return not ours and is_milp(ledger.problem)


class Rounds:
    """MILPs, each exact at the points of those before, and in a domain that the best has narrowed.

    `improved` looks for a better point, and returns a new root if the old one has gone stale.
    """

    def __init__(
        self, ledger: Ledger, root: Root, improved: Callable[[Root], Root] | None = None
    ) -> None:
        self._ledger, self._root, self._improved = ledger, root, improved
        self._is_exact, self._seen = is_exact(ledger.problem), list[Floats]()
        self._is_draft = not is_straight(ledger.problem)  # which only shows where knots are needed
        is_near = ledger.best - ledger.bound < _NEAR * abs(ledger.best)
        self._may_nest = not (is_near and ledger.nodes >= _SEARCHED)

    def search(self) -> None:
        """The ledger is left open if a scale variable has no bound, the numbers are unsafe,
        HiGHS fails, or the MILP is unbounded.
        """
        ledger, points = self._ledger, list[Floats]()
        while not ledger.done:
            before = ledger.bound, ledger.best
            self._find_points(points)
            form = self._formulation(self._root.domain, self._seen)
            if ledger.done or not form.is_bounded or (run := self._prove(form)) is None:
                return
            points = self._keep(run)
            has_moved = any(map(form.refine_at, points)) or before != (ledger.bound, ledger.best)
            is_cut_short = run.was_stopped and (self._is_draft or self._is_stale)
            if not (is_cut_short or has_moved and not self._is_exact):
                return
            self._is_draft = False

    def _prove(self, form: Formulation) -> Run | None:
        ledger, root = self._ledger, self._root
        milp = form.milp(root.cuts)
        if root.cuts and not is_well_scaled(milp):
            milp = form.milp()
        if not is_well_scaled(milp):
            return None
        run = Run(ledger, form, milp, self._has_enough, root.bound)
        bound = run.search(0.9 if self._is_exact else 0.3, root.outside, self._may_nest)
        if bound <= ledger.best + 1e-7 * abs(ledger.best) + ledger.settings.abs_gap:  # or it erred
            ledger.prove(min(bound, ledger.best))
        return run

    def _has_enough(self, nodes: int, bound: float, value: float) -> bool:
        """A MILP that underpays cannot close the gap, so it is not worth solving to the end."""
        best = self._ledger.best
        is_far = best - bound > _FAR * (best - self._root.bound)  # or it will end sooner as it is
        if nodes and best < math.inf and self._is_draft:
            return True
        if nodes >= _MANY_NODES and self._is_stale and is_far:
            return True
        tolerance = self._ledger.settings.tolerance(best)
        if best - value > tolerance:
            return value - bound < best - value < math.inf
        return not self._is_exact and bound > best - 0.99 * tolerance

    @property
    def _is_stale(self) -> bool:
        root, best = self._root, self._ledger.best
        return root.is_stale(best) and best - root.bound < _NEAR * abs(best)

    def _find_points(self, points: list[Floats]) -> None:
        ledger, best = self._ledger, math.nan
        while self._improved and not (ledger.done or ledger.best >= ledger.settings.cutoff(best)):
            self._root, best = self._improved(self._root), ledger.best
            guides = [*self._root.guides, *points]
            self._glance(self._formulation(self._around(guides), guides))
            if ledger.point is None and len(ledger.problem.entries.rows):
                self._glance(Formulation(least_use(ledger.problem), self._root.domain), True)

    def _around(self, guides: list[Floats]) -> Domain:
        """The points that share the zeros and integers of the best point and of all the guides."""
        problem, box, best = self._ledger.problem, self._root.domain.copy(), self._ledger.point
        centre, scaled = problem.snap(guides[0]) if best is None else best, problem.entries.variable
        shared = problem.integer & (np.abs(guides - centre) < _WHOLE).all(axis=0)
        shared[scaled] |= ~np.any([centre, *guides], axis=0)[scaled]
        shared &= (box.lower <= centre) & (centre <= box.upper)
        box.lower[shared] = box.upper[shared] = centre[shared]
        return box

    def _glance(self, form: Formulation, any_will_do: bool = False) -> None:
        """A short search for points."""

        def has_enough(nodes: int, *_: float) -> bool:
            return nodes >= _FEW_NODES or any_will_do and self._ledger.point is not None

        if form.is_bounded and not self._ledger.done:
            run = Run(self._ledger, form, form.milp(), has_enough, self._root.bound)
            if any_will_do:
                run.search(1.0, math.inf)
            else:
                run.glance()
            self._keep(run)

    def _formulation(self, domain: Domain, points: list[Floats]) -> Formulation:
        ledger, form = self._ledger, Formulation(self._ledger.problem, domain)
        if form.is_bounded and not self._is_exact:
            tolerance, gap = ledger.settings.tolerance(ledger.best), ledger.best - ledger.bound
            best = [] if ledger.point is None else [ledger.point]
            form.refine([*best, *points[::-1]], max(_OF_TOLERANCE * tolerance, _OF_GAP * gap))
        return form

    def _keep(self, run: Run) -> list[Floats]:
        """A run's last points, and the best point on the face of the very last."""
        if self._is_exact or not run.points:
            return []
        self._ledger.offer(best := polish(self._ledger.problem, run.points[-1], self._ledger.clock))
        self._seen += (points := [*run.points[-3:], best])
        return points
