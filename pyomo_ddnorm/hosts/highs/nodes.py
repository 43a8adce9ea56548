"""What every branch-and-cut over this host's LP does at a node, whatever its cuts and branches."""

import math
from abc import abstractmethod
from copy import deepcopy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.cuts.callbacks import Cut
from pyomo_ddnorm.hosts.highs.branching import Branch, Brancher, Origin, PseudoCosts
from pyomo_ddnorm.hosts.highs.cutting import Cutter
from pyomo_ddnorm.hosts.highs.fallbacks import branch_blindly, branch_unbounded, look_again
from pyomo_ddnorm.hosts.highs.lp.program import Outcome
from pyomo_ddnorm.hosts.highs.lp.separable import Separable
from pyomo_ddnorm.hosts.highs.tightening import bound_in_a_box, tighten_root
from pyomo_ddnorm.hosts.highs.workspace import Workspace
from pyomo_ddnorm.mechanisms import attempt
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.polish import polish
from pyomo_ddnorm.search.processors import Child, Cutoff, NodeProcessor, Processed
from pyomo_ddnorm.search.settings import Settings
from pyomo_ddnorm.search.tasks import Node, Report, Task

_ROOT_WORK = 10_000_000  # LP solves between two reports, times the LP's size
_REVISIT_GROWTH = 2
_LEAST_REVISIT_SOLVES = 300
# Shares of the gap that make it worth going on.
_ROOT_PASS_GAIN = 0.05
_REVISIT_GAIN = 0.1
_UNSOLVED = "The LP of some node was beyond HiGHS's accuracy, so that node kept a weaker bound."


class Subproblem(NamedTuple):
    """A node's state: its domain, the local cuts that it inherits, and the branch that made it."""

    domain: Domain
    cuts: tuple[Cut, ...] = ()
    origin: Origin | None = None


class RootVisit(NamedTuple):
    """The LP solves so far, the incumbent's limit and the gap, when the root was last left."""

    solves: float = math.inf
    limit: float = math.inf
    gap: float = math.inf


class _Copy(NamedTuple):
    """What a processor in another thread or process starts from."""

    arguments: tuple[Problem, Separable, Settings, Domain]
    cuts: list[Cut]
    lifted: Ints | None  # the entries that cuts from linear rows use, if there are such cuts
    history: PseudoCosts
    visit: RootVisit


class LpProcessor(NodeProcessor):
    """A subclass has `bound` and `branch`. This adds derived bounds and remedies.

    Every bound here is the larger of the node's old one and what some duals have proved.
    """

    work_per_task = 1_000_000  # LP solves, times a measure of the LP's size
    plunge = 0.5
    has_envelopes = True  # see `Workspace`

    def __init__(
        self, problem: Problem, model: Separable, settings: Settings, root: Domain
    ) -> None:
        self.space = Workspace(problem, model, settings, root, self.has_envelopes)
        self.cutter = Cutter(self.space)
        self.brancher = Brancher(self.space)
        self.floor = -math.inf  # the root's bound
        self.visit = RootVisit()
        self._is_paused = False  # the root's work is not finished
        self._rounds: list[float] = []  # the root's bounds that are not yet reported
        self._has_given_up = False

    @abstractmethod
    def bound(
        self, domain: Domain, bound: float, origin: Origin | None, at_root: bool
    ) -> tuple[Outcome, float]:
        """Solve, cut and shrink the domain. The LP is left at the last round's solution."""

    @abstractmethod
    def branch(self, domain: Domain, bound: float) -> list[Branch]:
        """Parts that cover the domain, the more promising last. Empty if it cannot be split."""

    def process(self, node: Node, cutoff: Cutoff, clock: Clock) -> Processed:
        space = self.space
        incumbent = space.incumbent
        bound = max(node.bound, self.floor)
        if bound >= incumbent.cutoff:
            return Processed(bound, work=0.0)
        solves = space.relaxation.solves
        space.relaxation.pool.purge()
        space.relaxation.pool.enter(node.state.cuts)
        domain = space.inside_root(node.state.domain)
        at_root = node.depth == 0
        if at_root:
            outcome, bound = self._open_root(domain, bound)
        else:
            incumbent.spend_tolerance()
            outcome, bound = self.bound(domain, bound, node.state.origin, False)
        branches: list[Branch] = []
        must_wait = clock.expired or (at_root and self._is_paused)
        if bound < incumbent.cutoff and not must_wait:
            bound, branches = self._divide(domain, outcome, bound)
        is_open = not branches and bound < incumbent.cutoff
        must_wait |= clock.expired or space.unbounded
        self._has_given_up |= is_open and not must_wait
        cuts = space.relaxation.pool.inherited()
        work = (space.relaxation.solves - solves) * space.relaxation.solve_cost
        return Processed(
            bound,
            [Child(Subproblem(part.domain, cuts, part.origin), part.bound) for part in branches],
            incumbent.take_found(),
            work=math.inf if must_wait else work,
            finished=not (is_open and must_wait),
        )

    def _divide(self, domain: Domain, outcome: Outcome, bound: float) -> tuple[float, list[Branch]]:
        """The node's bound and its branches. With none, the bound is all that is known."""
        space = self.space
        if outcome is Outcome.UNBOUNDED:
            return bound, branch_unbounded(space, self.branch, domain, bound)
        if outcome is not Outcome.SOLVED:
            return bound, branch_blindly(space, domain, bound)
        point = space.relaxation.point.copy()
        branches = self.branch(domain, bound) if space.violations.count else []
        if not branches:
            bound, branches = look_again(space, self.branch, domain, bound)
        if bound < space.incumbent.cutoff and not branches:
            self._polish(point)
        return bound, branches

    def _open_root(self, domain: Domain, bound: float) -> tuple[Outcome, float]:
        space = self.space
        space.root = domain
        space.incumbent.offer(np.zeros(space.problem.size))
        return self._strengthen_root(bound)

    def _strengthen_root(self, bound: float) -> tuple[Outcome, float]:
        """Tighter bounds give steeper chords, which tighten again, so go on while the gap shrinks.

        After much work it pauses, so that the tree hears of its progress.
        """
        space = self.space
        incumbent = space.incumbent
        space.rescale(bound)
        outcome, bound = self.bound(space.root, bound, None, True)
        if outcome is Outcome.SOLVED and space.relaxation.bound == -math.inf:
            bound = max(bound, bound_in_a_box(space, space.root))
            outcome, bound = self.bound(space.root, bound, None, True)
        allowance = _ROOT_WORK // space.relaxation.solve_cost
        last = space.relaxation.solves + allowance
        self._is_paused = False
        while outcome is Outcome.SOLVED and bound < incumbent.cutoff and not space.clock.expired:
            relaxed = space.relaxation.bound
            limit = incumbent.limit
            space.rescale(bound)
            if bound < incumbent.cutoff:
                tighten_root(space, allowance)
            outcome, bound = self.bound(space.root, bound, None, True)
            gain = limit - incumbent.limit if limit > incumbent.limit else 0.0
            if not gain + space.relaxation.bound - relaxed > _ROOT_PASS_GAIN * space.gap(relaxed):
                break
            if space.relaxation.solves > last:
                self._is_paused = True
                break
        self.floor = bound
        self.visit = RootVisit(space.relaxation.solves, incumbent.limit, space.gap(bound))
        return outcome, bound

    def strengthen_again(self) -> bool:
        """True if the root's bound has risen."""
        before = self.floor
        self.space.relaxation.pool.enter(())
        return self._strengthen_root(before)[1] > before

    def revisit_root(self) -> None:
        """A much better point will narrow the root's domain."""
        if self.visit.limit - self.space.incumbent.limit > _REVISIT_GAIN * self.visit.gap:
            attempt("bounds/root-again", self.strengthen_again)

    def solve(self, domain: Domain, bound: float, at_root: bool) -> tuple[Outcome, float]:
        """One solve of the LP, with the bound that it proves."""
        outcome, proved = self.space.bound(domain)
        if at_root:
            self._rounds.append(min(max(bound, proved), self.space.incumbent.dropped))
        return outcome, proved

    def survey(self, round_number: int) -> None:
        """Find what the LP's point violates. Tangents converge slowly, so polish it at times."""
        space = self.space
        is_promising = space.survey() or not space.violations.count
        if self.cutter.curved and is_promising and round_number % 4 == 0:
            self._polish(space.relaxation.point)

    def _polish(self, point: Floats) -> None:
        """Offer the best point of a point's face, and make the LP exact there."""
        space = self.space
        size = space.problem.size
        x = polish(space.problem, point[:size], space.clock, space.relaxation.units.variable[:size])
        if space.incumbent.offer(x):
            z = space.model.extend(x)[space.tangents.variables]
            self.cutter.add(space.tangents.at(z), local=False)

    def guide(self, ledger: Ledger) -> None:
        """Let the search for points start from the first LP, as the root needs a good point."""
        space = self.space
        space.follow(ledger.clock, ledger.best, ledger.point)
        outcome, bound = space.bound(space.root.copy())
        if outcome is Outcome.SOLVED and bound < space.incumbent.cutoff:
            ledger.prove(min(bound, space.incumbent.dropped))
            ledger.points.start_from(space.relaxation.point[: space.problem.size].copy())

    def prepare(self, task: Task, clock: Clock) -> None:
        space = self.space
        space.follow(clock, task.best, task.point)
        space.rescale(max(node.bound for node in task.nodes))
        if space.relaxation.solves >= _REVISIT_GROWTH * self.visit.solves + _LEAST_REVISIT_SOLVES:
            self.revisit_root()

    def tally(self, report: Report) -> None:
        report.points += self.space.incumbent.take_found()
        report.closed = min(report.closed, self.space.incumbent.dropped)
        report.guide = self.space.relaxation.point[: self.space.problem.size].copy()
        report.unbounded = self.space.unbounded
        report.cuts.update(self.cutter.take_counts())
        report.diagrams.take(self.cutter.work)
        report.rounds = self._rounds
        self._rounds = []
        if self._has_given_up:
            report.notes.append(_UNSOLVED)

    def domain(self, node: Node) -> Domain:
        return self.space.model.domain_of(node.state.domain)

    def __getstate__(self) -> _Copy:
        space = self.space
        settings = replace(
            space.settings, executor=None, cut_callback=None, incumbent_callback=None
        )
        return _Copy(
            (space.problem, space.model, settings, space.root.copy()),
            space.relaxation.pool.shared(),
            space.relaxation.lifted if self.cutter.uses_rows else None,
            deepcopy(self.brancher.history),
            self.visit,
        )

    def __setstate__(self, copy: _Copy) -> None:
        type(self).__init__(self, *copy.arguments)
        if copy.lifted is not None:
            self.space.rebuild(self.space.relaxation.value, copy.lifted, [])
            self.cutter.uses_rows = True
        self.space.relaxation.pool.add(copy.cuts, local=False)
        self.brancher.history = copy.history
        self.visit = copy.visit

    def fork(self) -> "LpProcessor":
        twin = object.__new__(type(self))
        twin.__setstate__(self.__getstate__())
        return twin
