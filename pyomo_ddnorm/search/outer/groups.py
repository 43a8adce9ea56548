"""Groups are put in or left out one by one, and a host solves what is left without its counts.

A host would branch on the radii too, but must carry two rows for each member through every node.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.numerics.arrays import Bools, Floats
from pyomo_ddnorm.presolve.groups import Groups, find_groups
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.outer.rounds import INNER_GAP, Aside, Run, run_inside
from pyomo_ddnorm.search.plans import HandOver, Plan, Refusal, Solver
from pyomo_ddnorm.search.processors import Child, Cutoff, NodeProcessor, Processed, search
from pyomo_ddnorm.search.settings import Settings
from pyomo_ddnorm.search.tasks import Node, Report

# Given the groups that may be used and a start: a bound on the fit, and its best point.
Fitter = Callable[[Bools, Floats | None], tuple[float, Floats | None]]
_WORK_PER_FIT = 0.005  # nominal seconds


class _Choice(NamedTuple):
    """A node. No fit with all that is not left out is worth less than `least`."""

    inside: Bools
    undecided: Bools
    least: float


def plan(problem: Problem, settings: Settings) -> Plan | Refusal:
    """For fits only. Without a loss, the hosts' own relaxations of the counts are the stronger."""
    is_fit = problem.losses and not (problem.integer.any() or problem.formulas or problem.sos)
    if not is_fit or settings.host != "auto" or (groups := find_groups(problem)) is None:
        return Refusal("it is no fit with counts of groups")
    return Plan(partial(_run, groups), "found groups to put in or leave out")


def _run(groups: Groups, ledger: Ledger, start: Floats | None, solver: Solver) -> HandOver:
    ledger.offer(np.zeros(ledger.problem.size))
    if (groups.limits < 0).any():
        ledger.prove(math.inf)
    else:
        search_choices(ledger, groups, partial(_fit_by_host, ledger, groups, solver.host))
    return HandOver()


def search_choices(ledger: Ledger, groups: Groups, fit: Fitter) -> None:
    none = np.zeros(len(groups.members), bool)
    root = _Choice(none, ~none, -math.inf)
    search(ledger, ChoiceProcessor(ledger, groups, fit), root, 2 * len(none) + 500)


def _fit_by_host(
    ledger: Ledger, groups: Groups, host: Run, allowed: Bools, start: Floats | None
) -> tuple[float, Floats | None]:
    rest = groups.rest
    box = Domain.box(rest.lower, rest.upper)
    lower, upper, _ = groups.domain(box, np.zeros_like(allowed), ~allowed)
    if (lower > upper).any():
        return math.inf, None
    fit = Aside(
        ledger,
        replace(rest, lower=lower, upper=upper),
        rel_gap=INNER_GAP * ledger.settings.rel_gap,
        abs_gap=INNER_GAP * ledger.settings.abs_gap,
        record_tree=False,
    )
    run_inside(fit, host, start)
    return fit.proved, fit.point


class ChoiceProcessor(NodeProcessor):
    """A node is one fit, with all groups that are not left out. A task is one dive."""

    local = True
    plunge = 1.0

    def __init__(self, ledger: Ledger, groups: Groups, fit: Fitter) -> None:
        self._ledger = ledger
        self._groups = groups
        self._fit = fit

    def domain(self, node: Node) -> Domain:
        problem = self._ledger.problem
        inside, undecided, _ = node.state
        box = Domain.box(problem.lower, problem.upper)
        return self._groups.domain(box, inside, ~(inside | undecided))

    def process(self, node: Node, cutoff: Cutoff, clock: Clock) -> Processed:
        choice = node.state._replace(undecided=node.state.undecided & self._fitting(node.state))
        least, fit = self._fit(choice.inside | choice.undecided, cutoff.point)
        choice = choice._replace(least=max(choice.least, least))
        bound = self._bound(choice)
        points = [] if fit is None else [self._groups.with_radii(fit)]
        if clock.expired:
            return Processed(bound, points=points, finished=False)
        children, rest = self._children(choice, fit, cutoff.value)
        if not children:
            return Processed(bound, points=points)
        return Processed(bound, children, points, dropped=rest, work=float(rest < math.inf))

    def tally(self, report: Report) -> None:
        report.work = _WORK_PER_FIT * report.nodes

    def _children(
        self, choice: _Choice, fit: Floats | None, cutoff: float
    ) -> tuple[list[Child], float]:
        """Put groups in, the longest first, for as long as the same fit stays the best.

        Each gives a child that leaves it out. Also returns a bound on what no child holds.
        """
        members = self._groups.members
        lengths = np.array([1.0 if fit is None else np.linalg.norm(fit[own]) for own in members])
        children = []
        while self._bound(choice) < cutoff and (lengths * choice.undecided).any():
            picked = np.arange(len(members)) == (lengths * choice.undecided).argmax()
            choice = choice._replace(undecided=choice.undecided & ~picked)
            children.append(Child(choice, self._bound(choice)))
            choice = choice._replace(inside=choice.inside | picked)
            if (choice.undecided & ~self._fitting(choice)).any():
                return [*children, Child(choice, self._bound(choice))], math.inf
        return children, self._bound(choice)

    def _bound(self, choice: _Choice) -> float:
        return choice.least + float(self._groups.price @ choice.inside)

    def _fitting(self, choice: _Choice) -> Bools:
        """Whether the limits have room for each group."""
        room = self._groups.limits - self._groups.costs @ choice.inside
        return np.asarray((self._groups.costs <= room[:, None]).all(axis=0))
