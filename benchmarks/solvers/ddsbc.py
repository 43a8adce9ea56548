"""ddsbc, through Pyomo, as a user would call it."""

import math
import time
from contextlib import suppress
from typing import Any

import numpy as np

from benchmarks.cases.formulas import substitute
from benchmarks.cases.instance import Instance
from benchmarks.process import begin_timed_part
from benchmarks.solvers.answer import GAP, Answer, Task

REHEARSAL_SECONDS = 0.2
COMPILE_PATIENCE = 120.0  # compiling is outside the time limit


def solve(task: Task, options: dict[str, Any]) -> Answer:
    """Time a solve by a new solver object, in a process that has imported and compiled."""
    use_compiled_kernels()
    solve_once(task._replace(seconds=min(REHEARSAL_SECONDS, task.seconds)), options)
    for _ in range(2):  # the rehearsal may have ended before it met every kernel
        answer = solve_once(task, options)
        if answer.details["compile_seconds"] <= 0.01 * answer.seconds:
            break
    return answer


def use_compiled_kernels() -> None:
    """A quick solve would run those that are not cached as plain Python, however often it ran."""
    with suppress(ImportError):  # an older checkout always compiles
        from pyomo_ddnorm.numerics.plain import ALLOWANCE

        ALLOWANCE.close()


def solve_once(task: Task, options: dict[str, Any]) -> Answer:
    case = task.instance
    model = build_model(case) if isinstance(case, Instance) else case.model()
    return solve_model(model, task.seconds, options)


def solve_model(model: Any, seconds: float, options: dict[str, Any]) -> Answer:
    import pyomo.environ as pyo

    solver = pyo.SolverFactory("ddsbc")
    options = {"rel_gap": GAP, "threads": 1, **options}
    begin_timed_part()
    began = time.perf_counter()
    found = solver.solve(model, timelimit=seconds, options=options).ddsbc
    elapsed = time.perf_counter() - began
    point = None
    if found.point is not None:
        point = np.array(
            [variable.value or 0.0 for variable in model.component_data_objects(pyo.Var)]
        )
    details = {
        "status": found.status.value,
        "host": found.host,
        "best": found.best,
        "root_bound": found.root_bound,
        "read_seconds": found.read_seconds,
        "compile_seconds": found.compile_seconds,
        "history": [(state.seconds, state.bound, state.best) for state in found.history],
    }
    finished = found.status.value in ("optimal", "infeasible", "unbounded")
    return Answer(finished, elapsed, point, found.bound, found.nodes, details)


def build_model(instance: Instance) -> Any:
    import pyomo.environ as pyo

    import pyomo_ddnorm

    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(instance.size))
    x = list(model.x.values())
    for variable, lower, upper in zip(x, instance.lower.tolist(), instance.upper.tolist()):
        if math.isfinite(lower) or math.isfinite(upper):
            variable.bounds = _finite(lower), _finite(upper)
    for j in instance.integers:
        x[j].domain = pyo.Integers

    model.rows = pyo.ConstraintList()
    for row in instance.rows:
        body = substitute(row.body, x, pyo)
        ranged = _finite(row.lower), body, _finite(row.upper)
        model.rows.add(body == row.upper if row.lower == row.upper else ranged)

    term = instance.term
    function = getattr(pyomo_ddnorm, term.function)
    parameters = {**term.parameters, "weights": term.weights} if term.weights else term.parameters
    total = term.multiplier * function([x[j] for j in instance.scaled], **parameters)
    parts = _smooth_parts(instance, x)
    if term.budget is None:
        parts.append(total)
    else:
        model.budget = pyomo_ddnorm.ScaleConstraint(expr=total <= term.budget)
    model.objective = pyo.Objective(expr=sum(parts))
    return model


def _smooth_parts(instance: Instance, x: list[Any]) -> list[Any]:
    import pyomo.environ as pyo

    from pyomo_ddnorm import logistic_loss, squared_loss

    parts = [substitute(instance.cost, x, pyo)]
    if (fit := instance.fit) is not None:
        parts.append((logistic_loss if fit.logistic else squared_loss)(fit.X, x, fit.y))
        if fit.ridge:
            parts.append(fit.ridge * pyo.quicksum(variable**2 for variable in x))
    if instance.covariance is not None:
        entries = instance.covariance.tolist()
        pairs = ((i, j) for i in range(len(x)) for j in range(len(x)))
        parts.append(pyo.quicksum(entries[i][j] * x[i] * x[j] for i, j in pairs))
    return parts


def _finite(end: float) -> float | None:
    return end if math.isfinite(end) else None
