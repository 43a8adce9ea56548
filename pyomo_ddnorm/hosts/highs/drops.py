"""Cut a support down by trial: hold one variable at zero, solve the LP again, and keep the best."""

import heapq
import math

import numpy as np

from pyomo_ddnorm.hosts.highs.lp.program import Outcome
from pyomo_ddnorm.hosts.highs.workspace import Workspace
from pyomo_ddnorm.numerics.arrays import Bools, Floats
from pyomo_ddnorm.problem.domain import Domain

_OPENED = 0.05, 0.4  # the least and the largest share of the zeros that a swap lets in
_PATIENCE = 10


class Drops:
    """Greedy descents, which prove nothing. They offer every feasible point that they pass.

    While a budget is broken, the best drop is the one that costs least for what it frees. After
    that, any drop that lowers the objective will do.
    """

    def __init__(self, space: Workspace) -> None:
        self._space = space
        self._problem = space.model.problem
        self._box = space.root.copy()
        self._outer, self._swept = space.root, math.inf  # the incumbent when all was last tried
        entries = self._problem.entries
        size = self._problem.size
        self.scaled = np.isin(np.arange(size), entries.variable[space.chords])
        self._budgeted = np.isin(np.arange(size), entries.variable[entries.owner >= 0])
        self._random = np.random.default_rng(0)
        self._prices = np.full(size, -math.inf)
        self._last = 0
        self.point = np.zeros(size)
        self._value = math.inf
        self._excess = math.inf

    def descend(self, point: Floats, most_solves: int) -> Floats:
        """From an LP's point, with integers relaxed."""
        self._last = self._space.relaxation.solves + most_solves
        self._outer = self._space.root
        self._descend(point[: len(self.scaled)], None)
        return self.point

    def swap(self, most_solves: int) -> None:
        """Let some of the incumbent's zeros into the LP and descend, for as long as that gains.

        The integers keep their values.
        """
        space = self._space
        incumbent = self._space.incumbent
        integer = self._problem.integer
        self._last = space.relaxation.solves + most_solves
        failures = 0
        while incumbent.point is not None and failures < _PATIENCE and self._may_go_on:
            best = self.point = space.model.extend(incumbent.point)
            self._outer = space.root.copy()
            value = incumbent.best
            self._outer.lower[integer] = self._outer.upper[integer] = best[integer]
            box = self._outer.copy()
            unused = self.scaled & (best == 0) & (box.lower <= 0) & (box.upper >= 0)
            shut = unused & (self._random.random(len(best)) > self._random.uniform(*_OPENED))
            box.lower[shut] = box.upper[shut] = 0.0
            if (moved := self._solve(box, np.where(unused, np.inf, 0.0))) is not None:
                self._descend(moved, best if self._swept <= value else None)
                self._swept = incumbent.best
            failures = 0 if incumbent.best < value - 1e-7 * abs(value) else failures + 1

    def _descend(self, z: Floats, old: Floats | None) -> None:
        """What is as in `old` has been tried before."""
        self.point, (self._value, self._excess) = z, self._merits(z)
        self._prices[slice(None) if old is None else old == 0] = -math.inf
        self._meet_budgets(may_enter=False)
        while self._meet_budgets(may_enter=True):
            pass
        while not self._excess:
            start = self.point
            self._lower_objective(self.scaled if old is None else ~np.isclose(start, old))
            if self.point is start:
                break
            old = start

    def _meet_budgets(self, may_enter: bool) -> bool:
        """A drop seldom gets cheaper, so only the cheapest of the old prices is tried again."""
        self._box = self._outer.copy()
        before = self._excess
        queue = sorted((self._prices[j], j) for j in self._droppable(self._budgeted))
        is_short = len(queue) < self._last - self._space.relaxation.solves
        while is_short and queue and self._excess and self._may_go_on:
            j = heapq.heappop(queue)[1]
            if self.point[j] == 0:
                continue
            moved = self._without(j, may_enter)
            value, excess = (math.inf, math.inf) if moved is None else self._merits(moved)
            self._prices[j] = math.inf
            if moved is not None and excess < self._excess:
                self._prices[j] = (value - self._value) / (self._excess - excess)
                if queue and self._prices[j] > queue[0][0]:
                    heapq.heappush(queue, (self._prices[j], j))
                else:
                    self._move(j, moved)
        return self._excess < before

    def _lower_objective(self, tried: Bools) -> None:
        self._box = self._outer.copy()
        for j in self._droppable(tried & ~self._budgeted):
            if self.point[j] != 0 and self._may_go_on:
                if (moved := self._without(j, may_enter=True)) is not None:
                    value, excess = self._merits(moved)
                    if not excess and value < self._value - 1e-9 * abs(value):
                        self._move(j, moved)

    @property
    def _may_go_on(self) -> bool:
        return self._space.relaxation.solves < self._last and not self._space.clock.expired

    def _droppable(self, among: Bools) -> list[int]:
        """Those that pay most come first."""
        box = self._box
        entries = self._problem.entries
        able = among & self.scaled & (self.point != 0) & (box.lower <= 0) & (box.upper >= 0)
        paid = np.bincount(entries.variable, entries.values(self.point), len(able))
        able = np.flatnonzero(able & (box.hole < 0))
        return able[np.argsort(-paid[able], kind="stable")].tolist()

    def _without(self, j: int, may_enter: bool) -> Floats | None:
        """What enters is charged as if it grew to the size of what is dropped."""
        box = self._box.copy()
        unit = self._space.relaxation.units.variable
        unused = self.scaled & (self.point == 0)
        box.lower[j] = box.upper[j] = 0.0
        if not may_enter:
            box.lower[unused] = box.upper[unused] = 0.0
        return self._solve(box, abs(self.point[j]) / unit[j] * unit * unused)

    def _solve(self, box: Domain, reach: Floats) -> Floats | None:
        """Penalties get chords over this reach around the point, and budgets over the box."""
        space = self._space
        z = self.point
        guide = Domain.box(*(np.clip(z + side * reach, *box[:2]) for side in (-1, 1)))
        for part, whole in zip(guide, box):
            part[self._budgeted] = whole[self._budgeted]
        space.relaxation.load(box, guide)
        if space.relaxation.run(box, space.clock) is not Outcome.SOLVED:
            return None
        space.survey()
        return space.relaxation.point[: len(z)].copy()

    def _move(self, j: int, point: Floats) -> None:
        self._box.lower[j] = self._box.upper[j] = 0.0
        self.point, (self._value, self._excess) = point, self._merits(point)

    def _merits(self, z: Floats) -> tuple[float, float]:
        """The objective, and by how much the budgets are broken, in the LP's units."""
        problem = self._problem
        rows = self._problem.entries.rows
        over = (problem.activities(z) - problem.row_upper)[rows]
        over /= self._space.relaxation.units.row[rows]
        return problem.objective(z), float(over[over > 1e-7].sum())
