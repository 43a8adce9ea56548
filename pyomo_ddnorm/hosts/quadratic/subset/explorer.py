"""The `Explorer` for best subset."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pyomo_ddnorm.hosts.quadratic.subset.kernel import NO_DOUBT, OWN_LOSS, search_levels
from pyomo_ddnorm.hosts.quadratic.subset.levels import TALLY, Levels, Search
from pyomo_ddnorm.hosts.quadratic.subset.reduction import Reduced, reduce_carefully, reduce_roughly
from pyomo_ddnorm.hosts.quadratic.subset.regression import Regression
from pyomo_ddnorm.numerics.arrays import Ints
from pyomo_ddnorm.numerics.cholesky import pivoted_cholesky
from pyomo_ddnorm.numerics.extended import EXTENDED_COST
from pyomo_ddnorm.numerics.rounding import UNIT
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.settings import CUTOFF_SHARE, Settings
from pyomo_ddnorm.search.tasks import TASK_WORK, Node, Report, Task

_TASK_EFFORT = 6e7
_SETUP_EFFORT = 4e5  # what preparing a node costs in Python
_LEVEL_BYTES = 1 << 29
_LEAST_PIVOT = 1e-9  # for an inverse worth having
_FEW_DEPENDENT = 12
_WIDE_MARGIN = 0.1  # of the gap that is allowed; a wider one is worth narrowing


class Choice(NamedTuple):
    """A node's state. A `careful` one is prepared in twice the precision."""

    chosen: Ints
    undecided: Ints
    careful: bool = False


class SubsetExplorer:
    compiled = True

    def __init__(self, regression: Regression, box: Domain, gaps: tuple[float, float]) -> None:
        self.regression = regression
        self.box = box
        self.gaps = gaps

    @classmethod
    def of(cls, regression: Regression, problem: Problem, settings: Settings) -> "SubsetExplorer":
        gaps = CUTOFF_SHARE * settings.abs_gap, CUTOFF_SHARE * settings.rel_gap
        return cls(regression, Domain.box(problem.lower, problem.upper), gaps)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return SubsetExplorer, (self.regression, self.box, self.gaps)

    def fork(self) -> "SubsetExplorer":
        return SubsetExplorer(self.regression, self.box, self.gaps)

    def root(self) -> Node:
        return self._node(self.regression.floor, np.zeros(0, np.int64), self.regression.counted)

    def domain(self, node: Node) -> Domain:
        domain, (chosen, undecided, _) = self.box.copy(), node.state
        out = np.setdiff1d(self.regression.counted, np.r_[chosen, undecided])
        domain.lower[out] = domain.upper[out] = domain.hole[chosen] = 0.0
        return domain

    @cached_property
    def _levels(self) -> Levels:
        n = max(len(self.regression.counted), 1)
        count = min(self.regression.limit + 2, max(_LEVEL_BYTES // (16 * n * n), 3))
        matrices = np.empty((2, count, n, n))
        vectors = np.empty((3, count, n))
        variables = np.empty((count, n), np.int64)
        counts = np.empty((3, count), np.int64)
        return Levels._make([*matrices, *vectors, variables, *counts, *np.empty((4, count))])

    def _gap(self, value: float) -> float:
        return max(self.gaps[0], self.gaps[1] * abs(value))

    def explore(self, task: Task, clock: Clock) -> Report:
        regression = self.regression
        report = Report()
        n = len(self.regression.counted)
        cutoff = task.best - self._gap(task.best) if task.best < math.inf else math.inf
        tally = np.zeros(1, TALLY).view(np.recarray)[0]
        tally.best = task.best
        tally.cutoff = cutoff
        tally.closed = math.inf
        tally.found = -1
        unknown = math.inf, math.inf, math.inf, math.inf, -1
        subsets = np.zeros(n + 2, np.int64), np.zeros(n + 2, np.int64)
        search = Search(
            regression.price,
            regression.floor,
            *unknown,
            *self.gaps,
            *subsets,
            tally,
            np.zeros(n + 2),
            np.zeros(n + 2),
        )
        effort = _TASK_EFFORT + 0.1 * n**3
        waiting = task.nodes[::-1]
        while waiting:
            node = waiting.pop()
            if tally.nodes >= task.node_budget or tally.effort > effort or clock.expired:
                report.open.append(node)
            elif node.bound >= tally.cutoff:
                report.closed = min(report.closed, node.bound)
            elif not clock.affords(len(node.state.undecided) ** 3):
                report.open.append(node)
            else:
                waiting += self._expand(node, search, task.node_budget, effort, clock)
        report.nodes = int(tally.nodes)
        report.closed = min(report.closed, float(tally.closed))
        report.work = TASK_WORK * float(tally.effort) / _TASK_EFFORT
        if tally.found >= 0:
            report.points.append(regression.fit(search.best_subset[: tally.found]))
        return report

    def _expand(
        self, node: Node, search: Search, node_budget: int, effort: float, clock: Clock
    ) -> list[Node]:
        (chosen, undecided, careful), regression, tally = node.state, self.regression, search.tally
        may_extend = regression.objective.affords_rests(clock)
        tally.effort += _SETUP_EFFORT + 0.02 * len(undecided) ** 3
        if careful and may_extend:
            reduced = reduce_carefully(regression, chosen, undecided)
            tally.effort += _SETUP_EFFORT + EXTENDED_COST * (len(chosen) + 9) * len(undecided) ** 2
        else:
            reduced = reduce_roughly(regression, chosen, undecided) or False
        again = (
            [self._node(node.bound, chosen, undecided, True)] if may_extend and not careful else []
        )
        if reduced is False and again:
            return again
        if reduced is False or not (reduced is True or reduced.whole):
            tally.closed = min(tally.closed, node.bound)
        if isinstance(reduced, bool):
            tally.nodes += 1
            return []
        search = self._load(reduced, node, search)
        if search.margin < math.inf:
            if again and search.margin > _WIDE_MARGIN * self._gap(tally.best):
                return again
        elif (j := _nearly_dependent(reduced, self._room(chosen, tally.cutoff))) is not None:
            tally.nodes += 1
            return self._branch(node.bound, chosen, reduced.variables, j, careful)
        levels = self._levels
        height = search_levels(levels, search, node_budget, max(effort, tally.effort + 1))
        states = [
            (levels.bound[at], search.chosen[: levels.chosen[at]].copy(), rest[:count].copy())
            for at, rest, count in zip(range(height), levels.variables, levels.undecided)
        ]
        if tally.doubt == NO_DOUBT:
            return [self._node(*state, careful) for state in states]
        last = states[-1]
        nodes = [self._node(*state, careful) for state in states[:-1]]
        if tally.doubt == OWN_LOSS:
            return [*nodes, self._node(*last, True)]
        tally.nodes += 1
        return nodes + self._branch(*last, tally.doubt, True)

    def _room(self, chosen: Ints, cutoff: float) -> int:
        """How many more variables a better subset may have, by the limit or by their price."""
        price = self.regression.price
        affordable = (cutoff - self.regression.floor) / price if price else math.inf
        return int(min(self.regression.limit, max(affordable, 0.0))) - len(chosen)

    def _load(self, reduced: Reduced, node: Node, search: Search) -> Search:
        """Fill level 0, with an inverse if one is worth having. Returns the search for it."""
        levels, n, (chosen, _, careful) = self._levels, len(reduced.variables), node.state
        room = self.regression.limit - len(chosen)
        gram = reduced.gram
        correlation = reduced.correlation
        levels.gram[0, :n, :n], levels.correlation[0, :n] = gram, correlation
        levels.lengths[0, :n], levels.variables[0, :n] = reduced.lengths, reduced.variables
        levels.undecided[0], levels.chosen[0], levels.room[0] = n, len(chosen), min(room, n)
        levels.loss_in[0], levels.loss_all[0] = reduced.loss, search.floor
        levels.target_length[0], levels.bound[0] = reduced.target_length, node.bound
        search.chosen[: len(chosen)] = chosen
        search = search._replace(rounding=reduced.rounding, settled=len(chosen) if careful else -1)
        if min(room, n) <= 2:
            return search
        factor, failed = lapack.dpotrf(gram.T)  # transposed, for Fortran's order
        if failed or factor.diagonal().min() ** 2 <= _LEAST_PIVOT:
            return search
        fit = lapack.dpotrs(factor, correlation)[0]
        inverse = lapack.dpotri(factor, overwrite_c=True)[0].T
        # No fit of a column of length 1 has a coefficient above sqrt(V_jj).
        reach = float(np.sort(reduced.lengths * np.sqrt(inverse.diagonal()))[-room:].sum())
        if not 10 * reduced.rounding * reach**2 < 1:
            return search
        gain = max(reduced.loss - search.floor, 0.0) + reduced.rounding * reduced.target_length**2
        longest_target = float(reduced.target_length + reach * math.sqrt(gain))
        levels.inverse[0, :n, :n], levels.fit[0, :n] = inverse, fit
        levels.loss_all[0] = reduced.loss - correlation @ fit
        of_inverse = 2 * n * UNIT * inverse.diagonal().max() * gain
        return search._replace(
            margin=float(2 * reduced.rounding * longest_target**2 + of_inverse),
            longest=float(reduced.lengths.max() + reach),
            longest_target=longest_target,
        )

    def _node(self, bound: float, chosen: Ints, undecided: Ints, careful: bool = False) -> Node:
        depth = len(self.regression.counted) - len(undecided)
        return Node(float(bound), depth, Choice(chosen, undecided, careful))

    def _branch(
        self, bound: float, chosen: Ints, undecided: Ints, j: int, careful: bool
    ) -> list[Node]:
        rest = undecided[undecided != j]
        return [
            self._node(bound, inside, rest, careful) for inside in (chosen, np.append(chosen, j))
        ]


def _nearly_dependent(reduced: Reduced, room: int) -> int | None:
    """A variable to branch on, if a few such branchings will leave G regular.

    They must cost less than the kernel takes to try every subset, the last two members at once.
    """
    if room <= 2:
        return None
    triangle, order = pivoted_cholesky(reduced.gram, _LEAST_PIVOT)
    n, dependent = len(order), len(order) - len(triangle)
    if not 0 < dependent <= _FEW_DEPENDENT:
        return None
    repays = _SETUP_EFFORT * 2**dependent < math.comb(n, min(room - 2, n // 2)) * n * n
    return int(reduced.variables[order[-1]]) if repays else None
