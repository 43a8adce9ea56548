"""El0ps, L0BnB and OKRidge. Each is first run on a few columns, so that it compiles untimed."""

import math
import time
from collections.abc import Callable

import numpy as np

from benchmarks.cases.instance import Fit, Instance
from benchmarks.process import begin_timed_part
from benchmarks.solvers.answer import GAP, Answer, Task

REHEARSAL_COLUMNS = 30

Method = Callable[[Task, Fit], Answer]

_rehearsed: set[tuple[Method, bool]] = set()


def solve(task: Task, method: Method) -> Answer:
    fit, term = task.instance.fit, task.instance.term
    assert fit is not None, "specialists take only regressions"
    if (method, fit.logistic) not in _rehearsed:
        narrow = fit._replace(X=np.asfortranarray(fit.X[:, :REHEARSAL_COLUMNS]))
        instance = Instance.of_fit(narrow, term)
        start = None if task.hint is None else task.hint[:REHEARSAL_COLUMNS]
        for _ in range(2):  # compiling can use up the first run's time at its root
            method(Task(instance, 0.5, start), narrow)
        _rehearsed.add((method, fit.logistic))
    by_column = fit._replace(X=np.asfortranarray(fit.X))
    begin_timed_part()
    return method(task, by_column)


def el0ps(task: Task, fit: Fit) -> Answer:
    from el0ps import datafit, penalty, solver

    loss = datafit.Logistic(fit.y) if fit.logistic else datafit.Leastsquares(fit.y)
    factor = 1.0 if fit.logistic else 0.5  # its squared loss is half of ours
    ridge, price = penalty.L2norm(factor * fit.ridge), factor * task.instance.term.multiplier
    search = solver.BnbSolver(relative_gap=GAP, time_limit=task.seconds)
    began = time.perf_counter()
    result = search.solve(loss, ridge, fit.X, price)
    elapsed = time.perf_counter() - began
    finished = result.status == solver.Status.OPTIMAL
    bound = (1 - GAP) * result.objective_value / factor if finished else -math.inf  # it gives none
    return Answer(finished, elapsed, result.x, bound, result.iter_count)


def l0bnb(task: Task, fit: Fit) -> Answer:
    from l0bnb import BNBTree

    # An optimum is no worse than 0, so ridge |x|^2 <= |y|^2.
    box = min(task.box, math.sqrt(fit.y @ fit.y / fit.ridge))
    start = task.hint.copy() if task.hint is not None and task.hint.any() else None
    halves = {"l0": task.instance.term.multiplier / 2, "l2": fit.ridge / 2}
    began = time.perf_counter()
    tree = BNBTree(fit.X, fit.y)
    result = tree.solve(**halves, m=box, gap_tol=GAP, warm_start=start, time_limit=task.seconds)
    elapsed = time.perf_counter() - began
    finished = result.gap <= GAP or elapsed < task.seconds  # an emptied tree leaves a stale gap
    bound = 2 * result.cost * (1 - (GAP if finished else result.gap))
    return Answer(finished, elapsed, result.beta, bound, tree.number_of_nodes)


def okridge(task: Task, fit: Fit) -> Answer:
    from okridge.tree import BNBTree

    # It leaves |y|^2 out of its objective, and so out of its relative gap.
    constant, tolerance = float(fit.y @ fit.y), GAP
    if task.hint is not None and (optimum := fit.value(task.hint)) < constant:
        tolerance *= optimum / (constant - optimum)
    began = time.perf_counter()
    tree = BNBTree(fit.X, fit.y, lambda2=fit.ridge or 1e-9)
    left = max(0.0, task.seconds - (time.perf_counter() - began))
    _, point, gap, bound, _ = tree.solve(task.instance.term.budget, tolerance, time_limit=left)
    return Answer(gap <= tolerance, time.perf_counter() - began, point, bound + constant)
