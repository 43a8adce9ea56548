"""Groups are put in or left out one by one, and a host solves what is left without its counts.

A host would branch on the radii too, but must carry two rows for each member through every node.
"""

import heapq
import itertools
import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.numerics.arrays import Bools, Floats
from pyomo_ddnorm.presolve.groups import Groups, find_groups
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.outer.rounds import Aside, Run
from pyomo_ddnorm.search.plans import HandOver, Plan, Refusal, Solver
from pyomo_ddnorm.search.settings import Settings


class _Choice(NamedTuple):
    """`fit` is the best point with all that is not left out, if known. None is below `least`."""

    inside: Bools
    undecided: Bools
    least: float
    fit: Floats | None


def plan(problem: Problem, settings: Settings) -> Plan | Refusal:
    """For fits only. Without a loss, the hosts' own relaxations of the counts are the stronger."""
    is_fit = problem.losses and not (problem.integer.any() or problem.formulas or problem.sos)
    if not is_fit or settings.host != "auto" or (groups := find_groups(problem)) is None:
        return Refusal("it is no fit with counts of groups")
    return Plan(partial(_run, groups), "found groups to put in or leave out")


def _run(groups: Groups, ledger: Ledger, start: Floats | None, solver: Solver) -> HandOver:
    _Search(ledger, groups, solver.host).run()
    return HandOver()


class _Search:
    def __init__(self, ledger: Ledger, groups: Groups, search: Run) -> None:
        self.ledger, self.groups, self._search = ledger, groups, search
        self._closed = math.inf  # no discarded point is worth less
        self._open: list[tuple[float, int, _Choice]] = []
        self._order = itertools.count()

    def run(self) -> None:
        """Each dive starts from the least bound, and puts groups in until none fits."""
        ledger, none = self.ledger, np.zeros(len(self.groups.members), bool)
        ledger.offer(np.zeros(ledger.problem.size))
        if (self.groups.limits >= 0).all():
            self._keep(_Choice(none, ~none, -math.inf, None))
        while True:
            least = self._open[0][0] if self._open else math.inf
            ledger.prove(min(self._closed, least), len(self._open))
            if ledger.done or not self._open:
                return
            choice: _Choice | None = heapq.heappop(self._open)[-1]
            while choice is not None and not ledger.done:
                choice = self._step(choice)
            if choice is not None:
                self._keep(choice)

    def _bound(self, choice: _Choice) -> float:
        return choice.least + float(self.groups.price @ choice.inside)

    def _keep(self, choice: _Choice) -> None:
        heapq.heappush(self._open, (self._bound(choice), -next(self._order), choice))

    def _step(self, choice: _Choice) -> _Choice | None:
        """Keeps the child that leaves a group out, and returns the one that puts it in."""
        groups, cutoff = self.groups, self.ledger.settings.cutoff(self.ledger.best)
        room = groups.limits - groups.costs @ choice.inside
        fits = (groups.costs <= room[:, None]).all(axis=0)
        if (choice.undecided & ~fits).any():
            choice = choice._replace(undecided=choice.undecided & fits, fit=None)
        if choice.fit is None and self._bound(choice) < cutoff:
            choice = self._solved(choice)
        sizes = np.ones(len(groups.members))
        if (fit := choice.fit) is not None:
            sizes = np.array([np.linalg.norm(fit[members]) for members in groups.members])
        if self._bound(choice) >= cutoff or not (sizes := sizes * choice.undecided).any():
            self._closed = min(self._closed, self._bound(choice))
            return None
        picked = np.arange(len(sizes)) == sizes.argmax()
        choice = choice._replace(undecided=choice.undecided & ~picked)
        self._keep(choice._replace(fit=None))
        return choice._replace(inside=choice.inside | picked)

    def _solved(self, choice: _Choice) -> _Choice:
        ledger, groups, rest = self.ledger, self.groups, self.groups.rest
        lower, upper = rest.lower.copy(), rest.upper.copy()
        for g in np.flatnonzero(~(choice.inside | choice.undecided)):
            members = groups.members[g]
            lower[members], upper[members] = lower[members].clip(min=0), upper[members].clip(max=0)
        if (lower > upper).any():
            return choice._replace(least=math.inf)
        gaps = {name: getattr(ledger.settings, name) / 20 for name in ("rel_gap", "abs_gap")}
        fit = Aside(ledger, replace(rest, lower=lower, upper=upper), **gaps)
        fit.run(self._search, ledger.point)
        if fit.point is not None:
            ledger.offer(groups.with_radii(fit.point))
        return choice._replace(least=max(choice.least, fit.proved), fit=fit.point)
