"""A rising function of a loss has the loss's minimisers, and its level sets."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_ddnorm.presolve.editing import is_curved, upright
from pyomo_ddnorm.presolve.reduction import Reduction
from pyomo_ddnorm.presolve.sums import read_sum
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.formula import Formula, times
from pyomo_ddnorm.problem.problem import Problem

_ROUNDING = 1e-14  # of exp, log and powers, with an exponent that was itself rounded
_MOST_LAYERS = 4


@dataclass(frozen=True)
class Layer:
    """constant + factor * f(u), where f is exp, log, or u^power for u >= 0."""

    constant: float
    factor: float
    name: str
    power: float
    operand: Any

    @classmethod
    def of(cls, formula: Formula) -> "Layer | None":
        parts = read_sum(formula, deep=False)
        if len(parts.rest) != 1 or parts.linear:
            return None
        [(factor, (name, operand, *more))] = parts.rest
        if name == "/" and not isinstance(operand, tuple):
            return cls(parts.constant, factor * operand, "^", -1.0, more[0])
        if name == "^" and not isinstance(more[0], tuple) and more[0]:
            return cls(parts.constant, factor, "^", more[0], operand)
        if name in ("sqrt", "log", "exp"):
            return cls(parts.constant, factor, "^" if name == "sqrt" else name, 0.5, operand)
        return None

    @property
    def direction(self) -> float:
        return math.copysign(1.0, self.factor * self.power)

    @property
    def is_concave(self) -> bool:
        """And rising."""
        return self.factor > 0 and self.name != "exp" and 0 < self.power < 1

    def at(self, u: float, toward: float = 0.0) -> float:
        """The value, moved by its rounding error in the direction `toward`."""
        with np.errstate(all="ignore"):
            base = np.float64(max(u, 0.0))
            inner = {"exp": np.exp(u), "log": np.log(base), "^": base**self.power}[self.name]
            value = self.constant + self.factor * inner
        error = _ROUNDING * (abs(self.constant) + abs(self.factor * inner))
        return float(value + toward * error if np.isfinite(value) else value)

    def slope(self, u: float) -> float:
        """Of a concave layer."""
        return self.factor * (1 / u if self.name == "log" else self.power * u ** (self.power - 1))

    def level(self, value: float) -> float:
        """A u beyond which a rising layer is above `value`. NaN if it always is."""
        inner = np.float64(value - self.constant) / self.factor
        inner += _ROUNDING * (abs(value) + abs(self.constant)) / abs(self.factor)
        with np.errstate(all="ignore"):
            root = inner ** (1 / self.power) if inner >= 0 else math.nan
            u = {"exp": np.log(inner), "log": np.exp(inner), "^": root}[self.name]
        return float(u + _ROUNDING * abs(u))


def peel_objective(problem: Problem) -> Reduction | None:
    """For an objective that is one monotone function of a convex loss, and nothing else."""
    alone = not (is_curved(problem) or problem.linear.any() or OBJECTIVE in problem.entries.owner)
    if not (alone and OBJECTIVE in problem.formulas):
        return None
    layers, formula, sign = list[tuple[Layer, float]](), problem.formulas[OBJECTIVE], 1.0
    while len(layers) < _MOST_LAYERS and (layer := Layer.of(formula)):
        if not _is_monotone(layer, problem):
            break
        layers.append((layer, sign))
        formula, sign = layer.operand, sign * layer.direction
    if not layers or not _is_loss(times(sign, formula), problem):
        return None

    def bound(value: float) -> float:
        if value == math.inf:
            return value
        value *= sign
        for layer, outer_sign in reversed(layers):
            value = layer.at(value, -outer_sign)
        return problem.constant + value

    formulas = problem.formulas | {OBJECTIVE: times(sign, formula)}
    peeled = replace(problem, constant=0.0, formulas=formulas)
    return Reduction(
        peeled, {"minimised the loss inside the objective": 1}, bound=bound, relaxes=True
    )


def peel_rows(problem: Problem) -> Reduction | None:
    """For rows that hold one rising function of a convex loss, and nothing else."""
    if not problem.formulas.keys() - {OBJECTIVE}:
        return None
    problem = upright(problem)
    bare = np.isinf(problem.row_lower) & (np.diff(problem.rows.indptr) == 0)
    bare[problem.entries.rows] = False
    upper, peeled = problem.row_upper.copy(), {}
    for row, formula in problem.formulas.items():
        layer = Layer.of(formula) if row != OBJECTIVE and bare[row] else None
        if layer and layer.factor > 0 and layer.power > 0 and _is_monotone(layer, problem):
            if _is_loss(layer.operand, problem) and math.isfinite(level := layer.level(upper[row])):
                peeled[row], upper[row] = layer.operand, level
    if not peeled:
        return None
    problem = replace(problem, formulas=problem.formulas | peeled, row_upper=upper)
    return Reduction(problem, {"limited the loss inside {n} row{s}": len(peeled)}, relaxes=True)


def _is_monotone(layer: Layer, problem: Problem) -> bool:
    """A whole power is so only where its base is not negative. Others have no value there."""
    if layer.name != "^" or layer.power % 1:
        return True
    operand = read_sum(layer.operand)
    return not operand.is_affine and operand.floor(problem) >= 0


def _is_loss(formula: Formula, problem: Problem) -> bool:
    parts = read_sum(formula)
    if not parts.rest:
        return parts.is_curved and parts.is_convex()
    return all(node[0] == "abs" for _, node in parts.rest) and parts.floor(problem) >= 0
