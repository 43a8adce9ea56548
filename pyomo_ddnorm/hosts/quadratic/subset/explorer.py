"""The `Host` for best subset. A node is the variables that are in and those still undecided."""

import math
from functools import cached_property

import numpy as np
from scipy.linalg import lapack, solve_triangular

from pyomo_ddnorm.hosts.quadratic.subset.kernel import (
    BOUND,
    CHOSEN,
    CLOSED,
    EFFORT,
    FOUND,
    NODES,
    ROUNDING,
    UNDECIDED,
    Levels,
    Search,
    search_levels,
)
from pyomo_ddnorm.hosts.quadratic.subset.regression import Regression
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.settings import CUTOFF_SHARE, Settings
from pyomo_ddnorm.search.tasks import Node, Report, Task

_TASK_EFFORT = 6e7
_SETUP_EFFORT = 4e5  # what preparing a node costs in Python
_LEVEL_BYTES = 1 << 29
_LEAST_PIVOT = 1e-9  # for an inverse worth having
_FEW_DEPENDENT = 12


class SubsetExplorer:
    compiled = True

    def __init__(
        self, regression: Regression, box: Domain, gaps: tuple[float, float], negligible: float
    ) -> None:
        self.regression, self.box, self.gaps = regression, box, gaps
        self.negligible = negligible

    @classmethod
    def of(
        cls, regression: Regression, problem: Problem, settings: Settings, trusted: bool
    ) -> "SubsetExplorer":
        """Unless the data is `trusted`, no column that looks dependent is taken to be."""
        negligible = 1e-26 * (regression.constant - regression.floor) if trusted else -1.0
        gaps = CUTOFF_SHARE * settings.abs_gap, CUTOFF_SHARE * settings.rel_gap
        return cls(regression, Domain.box(problem.lower, problem.upper), gaps, negligible)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return SubsetExplorer, (self.regression, self.box, self.gaps, self.negligible)

    def fork(self) -> "SubsetExplorer":
        return SubsetExplorer(self.regression, self.box, self.gaps, self.negligible)

    def root(self) -> Node:
        return Node(self.regression.floor, 0, (np.zeros(0, np.int64), self.regression.counted))

    def domain(self, node: Node) -> Domain:
        domain = self.box.copy()
        out = np.setdiff1d(self.regression.counted, np.concatenate(node.state))
        domain.lower[out] = domain.upper[out] = domain.hole[node.state[0]] = 0.0
        return domain

    @cached_property
    def _levels(self) -> Levels:
        n = max(len(self.regression.counted), 1)
        count = min(self.regression.limit + 2, max(_LEVEL_BYTES // (16 * n * n), 3))
        matrices, vectors = np.empty((2, count, n, n)), np.empty((2, count, n))
        variables, counts = np.empty((count, n), np.int64), np.empty((count, 3), np.int64)
        return Levels(
            matrices[0],
            matrices[1],
            vectors[0],
            vectors[1],
            variables,
            counts,
            np.empty((count, 4)),
        )

    def explore(self, task: Task, clock: Clock) -> Report:
        regression, report = self.regression, Report()
        cutoff = task.best - max(self.gaps[0], self.gaps[1] * abs(task.best))
        tally = np.array(
            [task.best, cutoff if task.best < math.inf else math.inf, math.inf, 0, 0, -1]
        )
        n, total = len(regression.counted), regression.constant - regression.floor
        search = Search(
            regression.price,
            float(regression.floor),
            float(total),
            math.inf,
            float(self.negligible),
            *self.gaps,
            np.zeros(n + 2, np.int64),
            np.zeros(n + 2, np.int64),
            tally,
            np.zeros(n + 2),
        )
        effort = _TASK_EFFORT + 0.1 * n**3
        for node in task.nodes:
            if tally[NODES] >= task.node_budget or tally[EFFORT] > effort or clock.expired:
                report.open.append(node)
            elif node.bound >= cutoff:
                report.closed = min(report.closed, node.bound)
            elif not clock.affords(len(node.state[1]) ** 3):
                report.open.append(node)
            else:
                report.open += self._expand(node, search, task.node_budget, effort)
        report.nodes, report.closed = int(tally[NODES]), min(report.closed, tally[CLOSED])
        if tally[FOUND] >= 0:
            report.points.append(regression.fit(search.best_subset[: int(tally[FOUND])]))
        return report

    def _expand(self, node: Node, search: Search, node_budget: int, effort: float) -> list[Node]:
        (chosen, undecided), levels = node.state, self._levels
        gram, correlation, loss, error = self._minimise_out(chosen, undecided)
        n, room, loss_all = len(undecided), self.regression.limit - len(chosen), search.floor
        search.tally[EFFORT] += _SETUP_EFFORT + 0.02 * n**3
        if min(room, n) > 2:
            factor, failed = lapack.dpotrf(gram.T)  # transposed, for Fortran's order
            if not failed and factor.diagonal().min() ** 2 > _LEAST_PIVOT:
                fit = lapack.dpotrs(factor, correlation)[0]
                inverse = lapack.dpotri(factor, overwrite_c=True)[0].T
                levels.inverse[0, :n, :n], levels.fit[0, :n] = inverse, fit
                margin = (error + 2e-16 * n) * inverse.diagonal().max() * search.total
                search, loss_all = search._replace(margin=float(margin)), loss - correlation @ fit
            elif children := self._split_dependent(node, gram, correlation):
                search.tally[NODES] += 1
                return children
        levels.gram[0, :n, :n], levels.correlation[0, :n] = gram, correlation
        levels.variables[0, :n], levels.counts[0] = undecided, (n, len(chosen), room)
        levels.numbers[0], search.chosen[: len(chosen)] = (
            (loss, loss_all, error, node.bound),
            chosen,
        )
        height = search_levels(levels, search, node_budget, max(effort, search.tally[EFFORT] + 1))
        states = (
            (search.chosen[: counts[CHOSEN]].copy(), variables[: counts[UNDECIDED]].copy())
            for counts, variables in zip(levels.counts[:height], levels.variables)
        )
        return [self._node(bound, *state) for bound, state in zip(levels.numbers[:, BOUND], states)]

    def _node(self, bound: float, chosen: Ints, undecided: Ints) -> Node:
        return Node(
            float(bound), len(self.regression.counted) - len(undecided), (chosen, undecided)
        )

    def _minimise_out(self, chosen: Ints, undecided: Ints) -> tuple[Floats, Floats, float, float]:
        """G and b over the undecided, the loss of what is in, and the rounding error of G."""
        regression = self.regression
        inside = np.r_[regression.always, chosen]
        gram, correlation = regression.gram, regression.correlation[undecided]
        if not np.array_equal(undecided, np.arange(len(gram))):
            gram = gram.take(undecided, 0).take(undecided, 1)
        if not len(inside):
            return gram, correlation, regression.constant, ROUNDING
        rows = regression.gram[inside]
        factor = lapack.dpotrf(rows[:, inside], lower=True)[0]
        both = np.c_[rows[:, undecided], regression.correlation[inside]]
        both = solve_triangular(factor, both, lower=True, check_finite=False)
        shared, explained = both[:, :-1], both[:, -1]
        error = ROUNDING * (1 + (factor.diagonal() ** -2).sum())
        loss = regression.constant - explained @ explained
        return gram - shared.T @ shared, correlation - shared.T @ explained, loss, error

    def _split_dependent(self, node: Node, gram: Floats, correlation: Floats) -> list[Node]:
        """Branch on a dependent column, if a few such branchings will leave G regular."""
        chosen, undecided = node.state
        useless = (gram.diagonal() <= 1e-11) & (correlation**2 <= self.negligible)
        if useless.any():
            return [self._node(node.bound, chosen, undecided[~useless])]
        _, order, rank, _ = lapack.dpstrf(gram, tol=_LEAST_PIVOT, lower=True)
        j = order[-1] - 1
        if not 0 < len(gram) - rank <= _FEW_DEPENDENT or gram[j, j] <= _LEAST_PIVOT:
            return []
        rest = np.delete(undecided, j)
        return [
            self._node(node.bound, inside, rest) for inside in (chosen, np.r_[chosen, undecided[j]])
        ]
