"""Small models that between them run the kernels of every host."""

import logging
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from itertools import pairwise
from typing import Any

import numpy as np
from pyomo.core import ConcreteModel, Constraint, Integers, Objective, Var, exp

from pyomo_ddnorm.modeling.losses import huber_loss, logistic_loss, squared_loss
from pyomo_ddnorm.modeling.terms import l0, lp, mcp, norm, scad
from pyomo_ddnorm.numerics.plain import ALLOWANCE
from pyomo_ddnorm.solver.contrib import Ddsbc

Sample = tuple[str, Any, dict[str, Any]]  # a name, a model, and the options to solve it with


def compile_host(host: str) -> None:
    """Compiles the kernels that one host usually needs, in a process that does nothing else."""
    ALLOWANCE.close()
    logging.getLogger("pyomo_ddnorm").setLevel(logging.ERROR)  # the caller tells of the compiling
    for _, model, options in samples():
        if options["host"] == host:
            Ddsbc().solve(model, **options)


def samples() -> Iterator[Sample]:
    """The hosts that take longest to compile come first."""
    yield "best subset", _fit(None), {"host": "quadratic"}
    yield "penalised fits", _fit(lambda x: scad(x, 1, 3)), {"host": "quadratic"}
    yield "logistic fits", _fit(l0, is_logistic=True), {"host": "quadratic"}
    narrow = {"host": "highs", "diagram": "on", "width": 16}
    yield "diagram cuts", _fit(lambda x: lp(x, 0.5)), narrow
    yield "row diagrams", _transport(), {"host": "highs", "diagram": "on"}
    yield "integers", _knapsacks(), {"host": "highs"}
    yield "change points", _series(1, lambda steps: lp(steps, 0.5)), {"host": "chain"}
    yield "kinks", _series(2, l0), {"host": "chain"}
    yield "segments", _series(1, l0, partial(huber_loss, delta=1)), {"host": "chain"}
    yield "linked diagrams", _knapsacks(), {"host": "linked"}
    yield "budgets", _budget(), {"host": "budget"}
    yield "counts of groups", _groups(l0), {"host": "groups"}
    yield "lengths of groups", _groups(lambda norms: mcp(norms, 2, 1)), {"host": "groups"}
    if find_spec("pyscipopt"):
        yield "nonlinear models", _curved(), {"host": "scip"}


def _model(size: int, **bounds: Any) -> tuple[Any, list[Any], np.random.Generator]:
    m = ConcreteModel()
    m.x = Var(range(size), **bounds)
    return m, list(m.x.values()), np.random.default_rng(0)


def _fit(penalty: Callable[[Any], Any] | None, is_logistic: bool = False) -> Any:
    m, x, rng = _model(7, bounds=(-4, 4))
    X, y = rng.normal(size=(12, 7)) + 2 * rng.normal(size=(12, 1)), 2 * rng.normal(size=12)
    loss = logistic_loss(X, x, np.sign(y)) if is_logistic else squared_loss(X, x, y)
    m.cost = Objective(expr=loss + (0.3 * penalty(x) if penalty else 0))
    m.few = Constraint(expr=l0(x) <= 3)
    return m


def _curved() -> Any:
    m, x, _ = _model(3, bounds=(-2, 2))
    m.cost = Objective(expr=exp(x[0] * x[1]) + (x[0] - 1) ** 2 + x[2] + scad(x, 0.5, 3))
    m.few = Constraint(expr=l0(x) <= 2)
    return m


def _transport() -> Any:
    m, x, rng = _model(9, bounds=(0, 6))
    m.out = Constraint(range(3), rule=lambda _, i: sum(x[3 * i : 3 * i + 3]) == (4, 6, 5)[i])
    m.into = Constraint(range(3), rule=lambda _, j: sum(x[j::3]) == (7, 5, 3)[j])
    m.cost = Objective(expr=lp(x, 0.5, weights=rng.uniform(1, 3, 9)))
    return m


def _knapsacks() -> Any:
    m, x, rng = _model(7, bounds=(0, 3), domain=Integers)
    sizes = rng.integers(2, 9, (3, 7))
    m.room = Constraint(range(3), rule=lambda _, i: sizes[i] @ x <= 33)
    m.cost = Objective(expr=2 * lp(x, 0.5) - rng.uniform(4, 6, 7) @ x)
    return m


def _series(order: int, term: Callable[[Any], Any], loss: Callable[..., Any] = squared_loss) -> Any:
    m, x, rng = _model(12)
    signal, changes = 3.0 * (np.arange(12) > 5) + rng.normal(size=12), x
    for _ in range(order):
        changes = [b - a for a, b in pairwise(changes)]
    m.cost = Objective(expr=loss(np.eye(12), x, signal) + 2 * term(changes))
    return m


def _budget() -> Any:
    m, x, rng = _model(8, bounds=(0, 3))
    m.cost = Objective(expr=-sum(a * entry for a, entry in zip(rng.uniform(1, 2, 8).tolist(), x)))
    m.limit = Constraint(expr=lp(x, 0.5, weights=rng.uniform(1, 2, 8)) <= 6)
    return m


def _groups(term: Callable[[Any], Any]) -> Any:
    m, x, rng = _model(6)
    loss = squared_loss(rng.normal(size=(12, 6)), x, 2 * rng.normal(size=12))
    m.cost = Objective(expr=loss + 2 * term([norm(x[j : j + 2], 2) for j in (0, 2, 4)]))
    return m
