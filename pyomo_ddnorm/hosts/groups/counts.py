"""Groups that l0 counts: a task runs the compiled search, and values the sets at which it stops."""

import copy
import math
from collections import Counter
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from pyomo_ddnorm.hosts.groups.constraints import MECHANISM, ConstrainedFits
from pyomo_ddnorm.hosts.groups.design import Design, OutOfTime
from pyomo_ddnorm.hosts.groups.gram import Gram
from pyomo_ddnorm.hosts.groups.sifting import Charges, Limits, Path, Stop, descend, sift
from pyomo_ddnorm.mechanisms import attempt
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.presolve.groups import Groups
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.search.clock import Clock
from pyomo_ddnorm.search.ledger import Ledger
from pyomo_ddnorm.search.settings import Settings
from pyomo_ddnorm.search.tasks import TASK_WORK, Node, Report, Task

_WORK_PER_TASK = 5e7  # in products
_WORK_PER_FIT = 1e6  # beside reading the data
_ACCURACY = 0.01  # of the gap allowed: a fit that the Gram matrix values less well is made again


class _Supersets(NamedTuple):
    """The sets that add to `chosen` some groups from `first` on, all by their places in the order.

    `bounds` is the set's row of `Path.bounds` once it has been opened. Until then it is None, and
    the set has the bound on its loss that it `inherited`.
    """

    chosen: Ints
    first: int
    bounds: Floats | None = None
    inherited: float = 0.0


class SetExplorer:
    """The `Explorer` of sets of groups. The kernel's values leave out the design's constant."""

    compiled = True

    def __init__(
        self, ledger: Ledger, groups: Groups, design: Design, gram: Gram, change: Any
    ) -> None:
        self._groups = groups
        self._design = design
        self._gram = gram
        self._change = change
        self._box = Domain.box(ledger.problem.lower, ledger.problem.upper)
        self._gaps = Settings(rel_gap=ledger.settings.rel_gap, abs_gap=ledger.settings.abs_gap)
        own = np.c_[groups.price, groups.costs.T][gram.order]
        self._charges = Charges(own, np.minimum.accumulate(own[::-1])[::-1].copy(), groups.limits)
        self._lowest = math.inf  # of the fits so far: one that stays infeasible sets the cutoff
        self._constrained: ConstrainedFits | None = None  # from the first fit that is not feasible
        self.tally: Counter[str] = Counter()  # which the forks share
        self._path = _root_path(gram, self._charges)
        self._held = 0  # the path has a whole factor for this many of its groups

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_path": None, "_held": 0}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._path = _root_path(self._gram, self._charges)

    def fork(self) -> "SetExplorer":
        return copy.copy(self)

    def domain(self, node: Node) -> Domain:
        order = self._gram.order
        passed = np.setdiff1d(np.arange(node.state.first), node.state.chosen)
        return self._groups.domain(self._box, order[node.state.chosen], order[passed])

    def root(self, clock: Clock) -> Report:
        """The fit with no group, and the node of all other sets."""
        report = Report([Node(self._design.constant, 0, _Supersets(np.zeros(0, np.int64), 0))])
        self._value(0, math.inf, clock, report)
        return report

    def explore(self, task: Task, clock: Clock) -> Report:
        report = Report()
        [node, *others] = task.nodes
        report.open += others
        if node.bound >= self._gaps.cutoff(min(task.best, self._lowest)):
            report.closed = node.bound
            return report
        top = len(node.state.chosen)
        stop = Stop(top, False, 0, self._enter(node.state), math.inf)
        while stop.depth >= top and stop.nodes < task.node_budget and not clock.expired:
            cutoff = self._gaps.cutoff(min(task.best, self._lowest)) - self._design.constant
            limits = Limits(top, float(cutoff), int(task.node_budget), _WORK_PER_TASK)
            stop = sift(self._gram, self._charges, self._path, stop, limits)
            if stop.is_due:
                self._value(stop.depth, cutoff + self._design.constant, clock, report)
                stop = stop._replace(work=stop.work + _WORK_PER_FIT + self._design.table.size)
            if stop.work >= _WORK_PER_TASK:
                break
        self._held = max(stop.depth - 1, 0)
        report.nodes = stop.nodes
        report.work = TASK_WORK * stop.work / _WORK_PER_TASK
        report.closed = min(report.closed, self._design.constant + stop.closed)
        for depth in range(top, stop.depth + 1):
            report.open += self._left_below(depth, node)
        return report

    def _enter(self, sets: _Supersets) -> float:
        """Make the path stand where the search left these sets. Returns the work."""
        path = self._path
        depth = len(sets.chosen)
        held = min(self._held, depth)
        known = int(np.cumprod(path.child[:held] == sets.chosen[:held]).sum())
        work = descend(self._gram, self._charges, path, sets.chosen, known)
        if sets.bounds is not None:
            path.child[depth] = sets.first - 1
            path.bounds[depth] = sets.bounds
        else:
            path.child[depth] = -1
            if depth:
                path.bounds[depth - 1, sets.first - 1] = sets.inherited
        return work

    def _left_below(self, depth: int, parent: Node) -> list[Node]:
        """The supersets of the path's set of this depth that are still to be searched, if any."""
        path = self._path
        chosen = path.child[:depth].copy()
        if path.child[depth] >= 0:
            sets = _Supersets(chosen, int(path.child[depth]) + 1, path.bounds[depth].copy())
        elif depth:
            sets = _Supersets(chosen, int(chosen[-1]) + 1, None, path.bounds[depth - 1, chosen[-1]])
        else:
            sets = _Supersets(chosen, 0)
        if sets.first == len(self._gram.order):
            return []
        price, *costs = path.spent[depth] + self._charges.least[sets.first]
        if (costs > self._charges.limits).any():
            return []
        loss = sets.inherited if sets.bounds is None else sets.bounds[sets.first]
        return [Node(max(parent.bound, self._design.constant + loss + price), depth, sets)]

    def _value(self, depth: int, cutoff: float, clock: Clock, report: Report) -> None:
        """Report the best fit with the path's set of this depth, and a bound on it."""
        rest = self._groups.rest
        held, mended = self._constrained_fit(depth)
        if held >= cutoff:
            self.tally["refuted"] += 1
            report.closed = min(report.closed, held)
            return
        bound, x, is_tight = self._free_fit(depth, clock)
        if x is not None and not rest.is_feasible(x):
            if self._constrained is None:
                with suppress(OutOfTime):
                    fits = attempt(MECHANISM, ConstrainedFits, self._groups, self._design, clock)
                    self._constrained = fits
                held, mended = self._constrained_fit(depth)
            x = x if mended is None else mended
        bound = max(bound, held)
        if is_tight:
            self._lowest = min(self._lowest, bound)
        report.closed = min(report.closed, bound)
        if x is not None:
            report.points.append(self._groups.with_radii(x))

    def _constrained_fit(self, depth: int) -> tuple[float, Floats | None]:
        """A bound on the set under the bounds and rows, and its best point there."""
        if self._constrained is None:
            return -math.inf, None
        bound, x = self._constrained.best(self._gram.order[self._path.child[:depth]])
        return bound + self._path.spent[depth, 0], x

    def _free_fit(self, depth: int, clock: Clock) -> tuple[float, Floats | None, bool]:
        """The same without them, and whether the point is worth no more than the bound."""
        path = self._path
        design = self._design
        rest = self._groups.rest
        price = path.spent[depth, 0]
        bound = design.constant + max(path.loss[depth], 0.0) + price
        x = None
        is_tight = False
        if path.height[depth] >= 0:
            x = design.point(rest, self._coefficients(path.height[depth]))
            is_tight = rest.objective(x) + price - bound <= _ACCURACY * self._gaps.tolerance(bound)
        if not is_tight:
            with suppress(OutOfTime):
                coefficients, loss = design.fit(self._gram.order[path.child[:depth]], clock)
                x = design.point(rest, coefficients)
                if is_tight := loss is not None:
                    bound = design.constant + loss + price
        return bound, x, is_tight

    def _coefficients(self, height: int) -> Floats:
        """Those of each target, by the first rows of the path's factor."""
        gram = self._gram
        columns = self._path.columns[:height]
        rows = self._path.factor[:height]
        width = gram.start[-1]
        misses = np.r_[np.zeros((width, len(gram.sizes))), -np.eye(len(gram.sizes))]
        if height:
            misses[columns] = linalg.solve_triangular(
                rows[:, columns], rows[:, width:], check_finite=False
            )
        lengths = np.sqrt(np.where(gram.sizes > 0, gram.sizes, 1.0))
        return (self._change @ (misses * lengths))[: len(self._design.label)].T


def _root_path(gram: Gram, charges: Charges) -> Path:
    count = len(gram.order)
    width = int(gram.start[-1])
    size = len(gram.matrix)
    loss = np.zeros(count + 1)
    loss[0] = gram.matrix.diagonal()[width:] @ gram.sizes
    return Path(
        child=np.full(count + 1, -1),
        height=np.zeros(count + 1, np.int64),
        loss=loss,
        spent=np.zeros((count + 1, charges.own.shape[1])),
        bounds=np.zeros((count + 1, count)),
        columns=np.zeros(width, np.int64),
        factor=np.zeros((width, size)),
        complement=np.zeros((size, width + 1)),
        spare=np.zeros(size * (size + 2)),
    )
