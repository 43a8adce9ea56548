"""The host's own branch-and-cut: chords and envelopes first, and branching by pseudo-costs."""

import math

from pyomo_ddnorm.cuts.callbacks import DiagramCuts, scale_rows
from pyomo_ddnorm.hosts.highs.branching import Branch, Origin
from pyomo_ddnorm.hosts.highs.lp.program import Outcome
from pyomo_ddnorm.hosts.highs.lp.separable import Separable
from pyomo_ddnorm.hosts.highs.milp.handover import Root
from pyomo_ddnorm.hosts.highs.nodes import LpProcessor
from pyomo_ddnorm.hosts.highs.row_cutting import cut_root
from pyomo_ddnorm.mechanisms import attempt, is_on
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.settings import Settings
from pyomo_ddnorm.search.tasks import Report

_MOST_ROUNDS = 100
_ROOT_PATIENCE = 3  # rounds
# Shares of the gap that make it worth going on.
_ROOT_ROUND_GAIN = 0.01
_ROUND_GAIN = 0.1
_STALE = 0.3


class EnvelopeSearch(LpProcessor):
    """A diagram cut costs as much as dozens of nodes, so `auto` waits until the tree has grown."""

    def __init__(
        self, problem: Problem, model: Separable, settings: Settings, root: Domain
    ) -> None:
        super().__init__(problem, model, settings, root)
        rows = scale_rows(model.problem) if settings.diagram != "off" else []
        self._diagrams = [
            DiagramCuts(row, settings.width, settings.separation, self.cutter.work) for row in rows
        ]
        self._uses_diagrams = settings.diagram == "on"
        self._has_untried_diagrams = bool(rows) and not self._uses_diagrams and is_on("cut/diagram")
        self._diagram_gain: tuple[float, float] | None = None  # the bounds around their first use

    def bound(
        self, domain: Domain, bound: float, origin: Origin | None, at_root: bool
    ) -> tuple[Outcome, float]:
        space = self.space
        incumbent = space.incumbent
        bounds: list[float] = []  # the LP's, after each round
        for round_number in range(_MOST_ROUNDS):
            outcome, proved = self.solve(domain, bound, at_root)
            bound = max(bound, proved)
            bounds.append(proved if proved == math.inf else space.relaxation.bound)
            if round_number and self.cutter.uses_rows:
                gain = min(bounds[-1], incumbent.limit) - bounds[-2]
                self.cutter.rows.earn(gain / max(space.gap(bounds[-2]), 1e-300), at_root)
            if origin is not None and not round_number:
                self.brancher.observe(origin, bounds[0])
            if outcome is Outcome.UNBOUNDED and self.cutter.cut_ray(domain, round_number):
                continue
            if outcome is not Outcome.SOLVED or proved >= incumbent.best:
                break
            self.survey(round_number)
            if bound >= incumbent.cutoff or space.clock.expired:
                break
            if not self._cut(domain, bounds, at_root):
                break
        return outcome, bound

    def _cut(self, domain: Domain, bounds: list[float], at_root: bool) -> bool:
        """Shrink the domain and add cuts. True if the LP is then worth solving again."""
        space = self.space
        cutter = self.cutter
        space.relaxation.shrink(domain, space.incumbent.limit)
        if cutter.ask_user():
            return True
        if not space.violations.count:
            return cutter.approximate(domain, at_root)
        space.shrink_basics(domain)
        gap = space.gap(bounds[-1])
        rounds, worthwhile = (_ROOT_PATIENCE, _ROOT_ROUND_GAIN) if at_root else (1, _ROUND_GAIN)
        if len(bounds) > rounds and not bounds[-1] - bounds[-1 - rounds] > worthwhile * gap:
            return False
        cuts = cutter.from_scale_rows(self._diagrams, domain) if self._uses_diagrams else []
        again = cutter.add(cuts + cutter.from_linear_rows(domain), local=not at_root)
        again |= cutter.approximate(domain, at_root)
        again |= at_root and cutter.reduce_coefficients(domain)
        return again or space.relaxation.staleness(domain) > _STALE * gap

    def branch(self, domain: Domain, bound: float) -> list[Branch]:
        return self.brancher.branch(domain, bound)

    def revisit_root(self) -> None:
        """The first return to the root is for the diagrams of scale rows."""
        if not self._has_untried_diagrams:
            return super().revisit_root()
        before = self.floor
        self._uses_diagrams = True
        self.strengthen_again()
        self._uses_diagrams = self._has_untried_diagrams = False
        if self.cutter.counts["diagram"]:
            self._diagram_gain = before, min(self.floor, self.space.incumbent.dropped)

    def tally(self, report: Report) -> None:
        super().tally(report)
        report.diagram_gain = self._diagram_gain
        self._diagram_gain = None

    # The rest is work on the root between tasks, which goes straight to the ledger.

    @property
    def cells_to_cut(self) -> int:
        """The nonzeros of the linear rows that get a diagram."""
        rows = self.cutter.rows
        if self.space.settings.diagram == "off" or not len(rows.indices) or not is_on("cut/row"):
            return 0
        return int(rows.problem.rows[rows.indices].nnz)

    def cut_rows(self, ledger: Ledger) -> bool:
        """Cut the root with the rows' diagrams. True if the LP has changed for good."""
        self.floor = max(self.floor, cut_root(ledger, self.space, self.cutter))
        self._report(ledger)
        ledger.nodes = max(ledger.nodes, int(ledger.closed))
        return self.cutter.uses_rows

    def root_for_milp(self, outside: float) -> Root:
        """What has been left out of the root so far is worth `outside` or more."""
        space = self.space
        size = space.problem.size
        space.relaxation.pool.enter(())
        space.relaxation.solve(space.root, space.clock)
        return Root(
            space.model.domain_of(space.root),
            min(outside, space.incumbent.dropped),
            [] if len(space.model.copied) else space.relaxation.pool.shared(),
            space.relaxation.point[:size].copy(),
            self.floor,
            self.visit.limit,
        )

    def improve_root(self, ledger: Ledger, root: Root) -> Root:
        """Strengthen the root if the ledger's best point is much better than the one it had."""
        space = self.space
        space.follow(ledger.clock, ledger.best, ledger.point)
        if root.is_stale(space.incumbent.best) and is_on("bounds/root-again"):
            attempt("bounds/root-again", self.strengthen_again)
            ledger.prove(min(self.floor, space.incumbent.dropped))
            root = root if ledger.done else self.root_for_milp(root.outside)
        self._report(ledger)
        return root

    def _report(self, ledger: Ledger) -> None:
        ledger.cuts.update(self.cutter.take_counts())
        ledger.diagrams.take(self.cutter.work)
        for point in self.space.incumbent.take_found():
            ledger.offer(point)
