"""The work at a node: find the best prices, round, narrow, and then sharpen or split a block.

Where a small gap narrows a block greatly, and a good point is hard to come by, the search *aims*.
It looks only for points up to a target just above the bound, and doubles the distance if there are
none. One open node, the whole root with that target for its bound, stands for all other points.
"""

import math
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from pyomo_ddnorm.blocks.base import Block, Goal, Mixture, Stopped
from pyomo_ddnorm.hosts.priced.ascent import Aims, Ascent, master_for
from pyomo_ddnorm.hosts.priced.dearest import dearest
from pyomo_ddnorm.hosts.priced.dual import Blocks, Trial
from pyomo_ddnorm.hosts.priced.master import Master
from pyomo_ddnorm.mechanisms import is_on
from pyomo_ddnorm.numerics.arrays import Floats
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.polish import restore
from pyomo_ddnorm.search.processors import Child, Cutoff, NodeProcessor, Processed
from pyomo_ddnorm.search.settings import Settings
from pyomo_ddnorm.search.tasks import TASK_WORK, Node, Report

OUT_OF_MEMORY = "The diagram outgrew its memory. A smaller width needs less."
_PRICE_SHARE, _BLOCK_SHARE = 0.02, 0.2  # of the gap allowed, for the prices and for the blocks
_NO_GAP = 0.01  # of the bound, which stands for the gap while there is no point
_MOST_ROUNDS = 200  # of sharpening, at one node
_FARTHEST_AIM = 100  # times the first. With no point, nothing else would end the doubling.
_HIGHEST_BOUND = 1e120  # beyond it, squares of prices could overflow
_NEARLY_MET = 1e-2  # of a tie's unit: a point that misses by less is worth repairing
_NODE_WORK, _QUIET = 2e-4, 2e-3  # nominal seconds


class Priced(NamedTuple):
    """A node's state: a domain for each block, and the prices to start from."""

    domains: tuple[Any, ...]
    prices: Floats
    rounds: int = 0
    target: float = math.inf  # another node holds the points that are worth more
    aim: float = 0.0  # if set, the node is to be parted at that distance above its bound
    is_rough: bool = False  # prices within a share of the gap will do


class _View(NamedTuple):
    """One block at a node."""

    block: Block
    domain: Any
    mixture: Mixture
    goal: Goal


class PricedProcessor(NodeProcessor):
    compiled = True
    work_per_task = TASK_WORK
    plunge: float = 0.3

    def __init__(self, problem: Problem, blocks: Blocks, settings: Settings) -> None:
        self.problem = problem
        self.blocks = blocks
        self._gaps = Settings(rel_gap=settings.rel_gap, abs_gap=settings.abs_gap)
        # In a recorded tree, every node's bound must hold for its whole domain.
        self._may_aim = not settings.record_tree and is_on("bounds/aims")
        self.units: Floats | None = None  # of the ties, once a solution has shown them
        self.root: Priced | None = None  # as it was last left
        self._master: Master | None = None
        self._root_bounds: list[float] = []
        self._mixtures: list[Mixture] = []  # of the present node, one for each block
        self._guide: Floats | None = None
        self._has_outgrown_memory = False

    def fork(self) -> "PricedProcessor":
        twin = PricedProcessor(self.problem, self.blocks.fork(), self._gaps)
        twin._may_aim, twin.units = self._may_aim, self.units
        return twin

    def first_node(self, bound: float) -> Node:
        domains = tuple(block.root() for block in self.blocks.members)
        return Node(bound, 0, Priced(domains, np.zeros(len(self.blocks.ties.rows))))

    def domain(self, node: Node) -> Domain:
        whole = Domain.box(self.problem.lower, self.problem.upper)
        for block, domain in zip(self.blocks.members, node.state.domains):
            whole.narrow(block.part.columns, block.box(domain))
        return whole

    def defers(self, node: Node, least: float, cutoff: Cutoff) -> bool:
        """The gap ends at the node's target. The rest of the root waits until it is the least."""
        if not node.depth or node.bound <= least:
            return False
        gap = min(cutoff.value, node.state.target) - least
        return bool(node.state.aim) or node.bound - least > self.plunge * gap

    def tally(self, report: Report) -> None:
        for block in self.blocks.members:
            report.diagrams.take(block.diagrams)
        report.rounds, self._root_bounds = self._root_bounds, []
        report.guide = self._guide
        if self._has_outgrown_memory:
            report.notes.append(OUT_OF_MEMORY)

    def process(self, node: Node, cutoff: Cutoff, clock: Clock) -> Processed:
        state = node.state
        ascent, has_ended = self._ascend(node, cutoff, clock)
        if ascent is None:
            return Processed(node.bound, finished=not clock.expired)
        top = ascent.top
        work = _NODE_WORK + sum(trial.work for trial in ascent.trials)
        points = self._points(state, ascent, cutoff, clock)
        for point in points:
            cutoff = self._judged(point, cutoff)
        done = partial(Processed, points=points, work=work)
        if top.bound >= min(cutoff.value, state.target):
            return done(top.bound if cutoff.value <= state.target else math.inf)
        if top.bound > self._hopeless(cutoff):
            return done(math.inf if top.bound > self._dearest else top.bound)
        if top.value == math.inf or not has_ended:
            return done(top.bound, finished=not clock.expired)
        return self._divide(node, top, cutoff, clock)._replace(points=points, work=work)

    def _ascend(self, node: Node, cutoff: Cutoff, clock: Clock) -> tuple[Ascent | None, bool]:
        """The ascent, if it has made a trial, and whether it has run to its end."""
        state = node.state
        limit = min(cutoff.value, state.target)
        accuracy = self._accuracy(node.bound, cutoff)
        unheard = 0.0  # the work since the clock was read

        def trial_at(prices: Floats) -> Trial:
            nonlocal unheard
            if unheard > _QUIET and clock.expired:
                raise Stopped
            trial = self.blocks.trial(prices, state.domains, limit, accuracy, clock)
            unheard = trial.work + unheard * (unheard <= _QUIET)
            return trial

        def enough(value: float) -> float:
            gap = limit - value if limit < math.inf else _NO_GAP * abs(value)
            return _PRICE_SHARE * (self._gaps.tolerance(value) + max(gap, 0.0) * state.is_rough)

        ascent = None
        try:
            first = trial_at(state.prices)
            if self._master is None:
                self._master = master_for(self._units(first), *self.blocks.price_limits)
            aims = Aims(limit, enough, self._hopeless(cutoff))
            ascent = Ascent(trial_at, first, aims, self._master)
            ascent.run()
        except Stopped:
            self._has_outgrown_memory |= not clock.expired
            return ascent, False
        return ascent, True

    def _divide(self, node: Node, top: Trial, cutoff: Cutoff, clock: Clock) -> Processed:
        """Narrow every block. Then sharpen all that can be, or else aim, or else split one."""
        views = self._narrowed(node.state, top, cutoff, clock)
        state = node.state._replace(domains=tuple(view.domain for view in views), prices=top.prices)
        left = partial(Processed, top.bound, dropped=cutoff.value)
        if not node.depth:
            self.root = state
            self._root_bounds.append(top.bound)
        if state.rounds < _MOST_ROUNDS and not state.aim and (sharper := _sharpened(state, views)):
            return left([Child(sharper)], finished=False)
        state = state._replace(rounds=0)
        if state.aim or self._may_aim and not node.depth:
            first = views[0].block.first_aim(top.minima[0], views[0].goal)
            aim = state.aim or first
            if aim < _FARTHEST_AIM * first and top.bound + aim < cutoff.value:
                rest = Child(state._replace(aim=2 * aim), top.bound + aim)
                return left([rest, Child(state._replace(target=top.bound + aim, aim=0.0))])
            state = state._replace(aim=0.0)
        if children := _halves(state, views):
            return left(children)
        if state.is_rough:  # only better prices can close it
            return left([Child(state._replace(is_rough=False))], finished=False)
        return left()

    def _narrowed(self, state: Priced, top: Trial, cutoff: Cutoff, clock: Clock) -> list[_View]:
        """Each block has the whole gap to itself."""
        gap = min(cutoff.value, state.target) - top.bound
        accuracy = self._accuracy(top.bound, cutoff)
        views = []
        for block, domain, mixture in zip(self.blocks.members, state.domains, self._mixtures):
            goal = Goal(mixture.top.bound + gap if gap < math.inf else gap, accuracy, clock)
            domain = block.narrow(top.prices, domain, mixture.top, goal)
            views.append(_View(block, domain, mixture, goal))
        return views

    def _points(self, state: Priced, ascent: Ascent, cutoff: Cutoff, clock: Clock) -> list[Floats]:
        """The cheapest solution that meets the ties, and the mixture, as the blocks round them."""
        least, most = self.blocks.price_limits
        top = ascent.top
        points = []
        cheaper = [trial for trial in ascent.trials if trial.cost < cutoff.best]
        meeting = []
        if cheaper and len(top.prices):
            excesses = np.array([trial.excess for trial in cheaper])
            misses = np.minimum(np.maximum(excesses, least), most).any(axis=1)
            meeting = [trial for trial, miss in zip(cheaper, misses) if not miss]
        if meeting:
            cheapest = min(meeting, key=lambda trial: trial.cost)
            alone = [Mixture(np.ones(1), [own], own) for own in cheapest.minima]
            points.append(self._rounded(cheapest.prices, state, alone, cutoff, clock))
        if top.value < math.inf and (top.bound < cutoff.value or not len(top.prices)):
            self._mixtures = [
                Mixture(ascent.weights, [trial.minima[b] for trial in ascent.mixed], own)
                for b, own in enumerate(top.minima)
            ]
            point = self._rounded(top.prices, state, self._mixtures, cutoff, clock)
            if point is not None:
                self._guide = point
                points.append(self._repaired(point, cutoff, clock))
        return [point for point in points if point is not None]

    def _rounded(
        self, prices: Floats, state: Priced, mixtures: list[Mixture], cutoff: Cutoff, clock: Clock
    ) -> Floats | None:
        members = self.blocks.members
        best = cutoff.best - self.blocks.constant if len(members) == 1 else math.inf
        goal = Goal(math.inf, 0.0, clock, best)
        point = np.zeros(self.problem.size)
        for block, domain, mixture in zip(members, state.domains, mixtures):
            if (own := block.round(prices, domain, mixture, goal)) is None:
                return None
            point[block.part.columns] = own
        return self.problem.snap(point)

    def _repaired(self, point: Floats, cutoff: Cutoff, clock: Clock) -> Floats:
        """A mixture meets the ties only as closely as the prices have settled. Its zeros stay."""
        problem = self.problem
        if self.units is None or not len(self.units) or not problem.objective(point) < cutoff.best:
            return point
        misses = np.abs(problem.misses(point))[self.blocks.ties.rows]
        if not misses.any() or (misses > _NEARLY_MET * self.units).any():
            return point
        repaired = restore(problem, point, clock, units=1.0 * (point != 0))
        return point if repaired is None else repaired

    def _judged(self, point: Floats, cutoff: Cutoff) -> Cutoff:
        value = self.problem.objective(point)
        if -math.inf < value < cutoff.best and self.problem.is_feasible(point):
            return Cutoff(self._gaps.cutoff(value), value, point)
        return cutoff

    def _hopeless(self, cutoff: Cutoff) -> float:
        """The bound at which a node is given up, while there is no point to cut it off."""
        if cutoff.value < math.inf or not len(self.blocks.ties.rows):
            return math.inf
        return min(self._dearest, _HIGHEST_BOUND)

    @cached_property
    def _dearest(self) -> float:
        return dearest(self.problem)

    def _accuracy(self, bound: float, cutoff: Cutoff) -> float:
        value = cutoff.best if cutoff.best < math.inf else bound
        return _BLOCK_SHARE * self._gaps.tolerance(value) / len(self.blocks.members)

    def _units(self, first: Trial) -> Floats:
        """The size of each tie's nearer limit and its blocks' uses, or else of its coefficients."""
        if self.units is None:
            ties = self.blocks.ties
            sizes = np.minimum(np.abs(ties.lower), np.abs(ties.upper))
            if first.value < math.inf:
                sizes = sizes + sum(np.abs(own.use) for own in first.minima if own.use is not None)
            if not sizes.all():
                sizes = np.where(sizes > 0, sizes, abs(self.problem.rows[ties.rows]).sum(axis=1))
            self.units = np.where(sizes > 0, sizes, 1.0)
        return self.units


def _sharpened(state: Priced, views: list[_View]) -> Priced | None:
    found = [
        view.block.sharpen(state.prices, view.domain, view.mixture, view.goal) for view in views
    ]
    if all(domain is None for domain in found):
        return None
    domains = tuple(old if new is None else new for old, new in zip(state.domains, found))
    return state._replace(domains=domains, rounds=state.rounds + 1)


def _halves(state: Priced, views: list[_View]) -> list[Child]:
    """By the split of the block that loses most."""
    splits = [
        view.block.split(state.prices, view.domain, view.mixture, view.goal) for view in views
    ]
    found = [(split, b) for b, split in enumerate(splits) if split is not None]
    if not found:
        return []
    split, b = max(found, key=lambda pair: pair[0].loss)
    halves = ((*state.domains[:b], half, *state.domains[b + 1 :]) for half in split.halves)
    return [Child(state._replace(domains=half, is_rough=True)) for half in halves]
