"""A case that is a Pyomo model, and what a point is worth in it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo


class Written:
    """`write(m, random, **parameters)` fills an empty model, whose objective is minimised."""

    def __init__(self, write: Callable[..., None], seed: int = 1, **parameters: Any) -> None:
        self._write = write
        self._seed = seed
        self._parameters = parameters

    def build(self, folder: object) -> "Written":
        """It needs no data."""
        return self

    def model(self) -> Any:
        m = pyo.ConcreteModel()
        m.rows = pyo.ConstraintList()
        self._write(m, np.random.default_rng(self._seed), **self._parameters)
        return m

    def objective(self, x: np.ndarray) -> float:
        return float(pyo.value(self._at(x).cost))

    def infeasibility(self, x: np.ndarray) -> float:
        """The largest miss of a bound, row or whole number; relative for values above 1."""
        m = self._at(x)
        misses = []
        for variable in m.component_data_objects(pyo.Var):
            misses.append(_miss(variable.value, variable))
            if variable.is_integer():
                misses.append(abs(variable.value - round(variable.value)))
        for row in m.component_data_objects(pyo.Constraint):
            misses.append(_miss(pyo.value(row.body), row))
        return float(np.max(misses))

    def _at(self, x: np.ndarray) -> Any:
        m = self.model()
        for variable, level in zip(m.component_data_objects(pyo.Var), x.tolist(), strict=True):
            variable.set_value(level, skip_validation=True)
        return m


def _miss(level: float, limited: Any) -> float:
    lower = -np.inf if limited.lb is None else limited.lb
    upper = np.inf if limited.ub is None else limited.ub
    nearest = min(max(level, lower), upper)
    return abs(level - nearest) / max(abs(nearest), 1)


def variables(m: Any, name: str, count: int, **keywords: Any) -> list[Any]:
    m.add_component(name, pyo.Var(range(count), **keywords))
    return list(m.component(name).values())


def dot(factors: Any, parts: Sequence[Any]) -> Any:
    return pyo.quicksum(float(factor) * part for factor, part in zip(factors, parts) if factor)


def squares(parts: Any) -> Any:
    return pyo.quicksum(part**2 for part in parts)


def minimise(m: Any, cost: Any) -> None:
    m.cost = pyo.Objective(expr=cost)
