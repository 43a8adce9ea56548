"""Runs and their verdicts. Each answer is checked with numpy, and against the others."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from benchmarks.cases.instance import Instance
from benchmarks.process import CallFailed, CutOff, Worker
from benchmarks.solvers import ddsbc
from benchmarks.solvers.answer import GAP, Answer, Task

OURS = "ddsbc"
FEASIBILITY = 1e-5
ABSOLUTE_SLACK = 1e-6
# Peers leave dust where they mean 0, and their tolerances move a point's value a little.
PEER_DUST = (0.0, 1e-9, 1e-6, 1e-5)
PEER_GAP = 10 * GAP


@dataclass
class Run:
    """One solver on one case. `verdict` is "closed", "open", "wrong" or "refused"."""

    solver: str
    formulation: str
    limit: float
    verdict: str
    seconds: float
    reason: str = ""
    value: float = math.inf  # of the point, if it is feasible
    bound: float = -math.inf
    nodes: int | None = None
    point: np.ndarray | None = None
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def gap(self) -> float:
        return relative_gap(self.bound, self.value)

    @property
    def counts(self) -> bool:
        """Whether it has a time that can be compared."""
        return self.verdict in ("closed", "open")

    def condemn(self, reason: str) -> None:
        self.verdict, self.reason = "wrong", reason


def relative_gap(bound: float, value: float) -> float:
    if bound >= value:
        return 0.0
    return (value - bound) / abs(value) if 0 < abs(value) < math.inf else math.inf


def attempt(
    worker: Worker, solver: str, formulation: str, method: Callable[[Task], Answer], task: Task
) -> Run:
    """Run `method` under a hard timeout, and judge what it says."""
    grace = ddsbc.COMPILE_PATIENCE if solver == OURS else 2.0
    label = solver, formulation, task.seconds
    try:
        answer = worker.call(method, task, patience=1.2 * task.seconds + grace)
    except CutOff as error:
        return Run(*label, "open", task.seconds, str(error))
    except CallFailed as error:
        return Run(*label, "refused", math.nan, str(error))
    return judge(task.instance, answer, *label)


def attempt_ours(worker: Worker, task: Task, options: dict[str, Any]) -> Run:
    return attempt(worker, OURS, "native", partial(ddsbc.solve, options=options), task)


def judge(instance: Instance, answer: Answer, solver: str, formulation: str, limit: float) -> Run:
    """The verdict on an answer by itself. `cross_examine` holds it against others."""
    run = Run(solver, formulation, limit, "closed" if answer.finished else "open", answer.seconds)
    run.bound, run.nodes, run.details = float(answer.bound), answer.nodes, answer.details
    if answer.point is None:
        if answer.finished:
            run.condemn("it ended with no point")
        return run
    for dust in (0.0,) if solver == OURS else PEER_DUST:
        point = np.where(np.abs(answer.point) <= dust, 0.0, answer.point)
        if instance.infeasibility(point) <= FEASIBILITY:
            if (value := instance.objective(point)) < run.value:
                run.value, run.point = value, point
    allowed = (1.01 * GAP if solver == OURS else PEER_GAP) * abs(run.value) + ABSOLUTE_SLACK
    if run.point is None:
        run.condemn(f"its point is infeasible by {instance.infeasibility(answer.point):.2g}")
    elif answer.finished and not run.value - run.bound <= allowed:
        run.condemn(f"it ended with the bound {run.bound:.7g} and a point worth {run.value:.7g}")
    else:
        cross_examine([run])
    return run


def cross_examine(runs: Sequence[Run]) -> None:
    """Condemn each bound that lies above a feasible point of any run."""
    best = best_value(runs)
    for run in runs:
        slack = (GAP / 2 if run.solver == OURS else PEER_GAP) * abs(best) + ABSOLUTE_SLACK
        if run.counts and run.bound > best + slack:
            run.condemn(f"its bound {run.bound:.7g} is above a point worth {best:.7g}")


def best_value(runs: Iterable[Run]) -> float:
    return min((run.value for run in runs), default=math.inf)
