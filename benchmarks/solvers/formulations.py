"""Exact mixed-integer formulations of an instance, for SCIP."""

import math
from typing import Any, NamedTuple

import numpy as np

from benchmarks.cases.formulas import substitute
from benchmarks.process import begin_timed_part
from benchmarks.solvers.answer import Answer, Task
from benchmarks.solvers.scip import Scip


class Style(NamedTuple):
    """The choices that a modeller has. README.md explains each."""

    boxed: bool = False  # bound a regression's variables around the hint
    factored: bool = False  # a convex quadratic as a sum of squares, not as a matrix
    indicators: bool = False  # where a variable has no bound: indicators, not SOS1 sets
    roots: bool = False  # lp as a power of |x|, not |x| as a power of the cost
    perspective: bool = False  # ridge and l0 together as rotated cones
    unary: bool = False  # a binary for each whole value, where some optimum is whole


def solve(task: Task, style: Style) -> Answer:
    formulation = Formulation(task, Scip(), style)
    objective = formulation.write()
    begin_timed_part()
    return formulation.solver.minimise(objective, formulation.x, task.seconds)


class Formulation:
    def __init__(self, task: Task, solver: Scip, style: Style) -> None:
        self.instance, self.solver, self.style = task.instance, solver, style
        box = task.box if style.boxed else math.inf
        self.lower = np.maximum(self.instance.lower, -box).tolist()
        self.upper = np.minimum(self.instance.upper, box).tolist()
        self.x = [
            solver.variable(*ends, whole=j in self.instance.integers)
            for j, ends in enumerate(zip(self.lower, self.upper))
        ]

    def write(self) -> Any:
        """Add the constraints, and return the objective."""
        instance, solver, term = self.instance, self.solver, self.instance.term
        for row in instance.rows:
            solver.require(substitute(row.body, self.x, solver.functions), row.lower, row.upper)
        write_entry = {"l0": self._l0, "lp": self._lp}.get(term.function, self._folded)
        entries = [(self._unary if self.style.unary else write_entry)(j) for j in instance.scaled]
        weighted = (weight * entry for weight, entry in zip(term.weights, entries))
        total = term.multiplier * solver.sum(weighted if term.weights else entries)
        parts = [substitute(instance.cost, self.x, solver.functions), *self._quadratics(entries)]
        if term.budget is not None:
            solver.require(total, upper=term.budget)
        elif term.function in ("l0", "lp") or self.style.unary:
            parts.append(total)
        else:  # in a row of its own, the penalty leaves the objective convex
            parts.append(solver.variable())
            solver.require(total - parts[-1])
        return solver.sum(solver.objective_part(part) for part in parts)

    def _quadratics(self, entries: list[Any]) -> list[Any]:
        fit, covariance = self.instance.fit, self.instance.covariance
        if covariance is not None and self.style.factored:
            return [self._squares(np.linalg.cholesky(covariance).T, np.zeros(len(self.x)))]
        if covariance is not None:
            return [self.solver.quadratic(covariance, self.x)]
        if fit is None:
            return []
        if self.style.perspective:
            cones = self.solver.sum(map(self._cone, self.x, entries))
            return [self._least_squares(fit.X, fit.y), fit.ridge * cones]
        X, y = fit.X, fit.y
        if fit.ridge:
            X = np.vstack([X, math.sqrt(fit.ridge) * np.eye(len(self.x))])
            y = np.r_[y, np.zeros(len(self.x))]
        return [self._least_squares(X, y)]

    def _least_squares(self, X: np.ndarray, y: np.ndarray) -> Any:
        if not self.style.factored:
            return self.solver.quadratic(X.T @ X, self.x) + self._dot(-2 * y @ X) + float(y @ y)
        basis, triangle = np.linalg.qr(X)
        inside = basis.T @ y
        return self._squares(triangle, inside) + float(np.sum((y - basis @ inside) ** 2))

    def _squares(self, matrix: np.ndarray, targets: np.ndarray) -> Any:
        """|matrix x - targets|^2, with a variable for each residual."""
        residuals = [self.solver.variable(-math.inf) for _ in targets]
        for row, residual, target in zip(matrix, residuals, targets.tolist()):
            self.solver.require(self._dot(row) - residual, target, target)
        return self.solver.sum(residual * residual for residual in residuals)

    def _dot(self, row: np.ndarray) -> Any:
        return self.solver.sum(float(row[j]) * self.x[j] for j in np.flatnonzero(row))

    def _cone(self, variable: Any, used: Any) -> Any:
        """A variable that is at least variable^2 / used."""
        square = self.solver.variable()
        self.solver.require(variable * variable - square * used)
        return square

    # Each of these returns an expression whose least value is the scale function at x[j].

    def _l0(self, j: int) -> Any:
        binary = self._binary()
        if math.isfinite(self.upper[j] - self.lower[j]):  # so that a cone gets a plain variable
            for side, end in self._sides(j):
                self.solver.require(side - end * binary)
            return binary
        if self.style.indicators:
            self._confine(j, 0.0, binary)
        else:
            self.solver.exclude(self.x[j], binary)
        return 1 - binary

    def _unary(self, j: int) -> Any:
        values, solver = np.arange(1, self.upper[j] + 1), self.solver
        chosen = [self._binary() for _ in values]
        solver.require(solver.sum(chosen), upper=1.0)
        solver.require(solver.sum(v * z for v, z in zip(values.tolist(), chosen)) - self.x[j], 0.0)
        return solver.sum(c * z for c, z in zip(self.instance.term.each(values).tolist(), chosen))

    def _lp(self, j: int) -> Any:
        p = self.instance.term.parameters["p"]
        cost = self.solver.variable(0.0, max(-self.lower[j], self.upper[j]) ** p)
        if self.style.roots:
            self.solver.require(self._size(j) ** p - cost)
        else:
            for side, _ in self._sides(j):
                self.solver.require(side - cost ** (1 / p))
        return cost

    def _folded(self, j: int) -> Any:
        slope, straight, bent = self.instance.term.shape()
        rising, along = self._binary(), self.solver.variable(0.0, bent)
        reach, curving = along, rising
        if straight:
            curving, start = self._binary(), self.solver.variable(0.0, straight)
            self.solver.require(start - straight * (rising - curving))
            reach = start + straight * curving + along
        self.solver.require(along - bent * curving)
        self._confine(j, reach, rising)
        plateau = slope * (straight + bent / 2)
        return slope * reach - slope / (2 * bent) * along * along + plateau * (1 - rising)

    def _confine(self, j: int, reach: Any, binary: Any) -> None:
        """|x[j]| <= reach where the binary is 1. `reach` is never negative."""
        excess = None
        for side, end in self._sides(j):
            if math.isfinite(end):
                self.solver.require(side - reach - end * (1 - binary))
            elif self.style.indicators:
                self.solver.require_if(binary, side - reach)
            else:
                if excess is None:
                    excess = self.solver.variable()
                    self.solver.exclude(excess, binary)
                self.solver.require(side - reach - excess)

    def _size(self, j: int) -> Any:
        """A variable that is at least |x[j]|."""
        if self.lower[j] >= 0:
            return self.x[j]
        size = self.solver.variable(0.0, max(-self.lower[j], self.upper[j]))
        for side, _ in self._sides(j):
            self.solver.require(side - size)
        return size

    def _sides(self, j: int) -> list[tuple[Any, float]]:
        """x[j] and -x[j], each with its upper bound, where that is above 0."""
        sides = (self.x[j], self.upper[j]), (-self.x[j], -self.lower[j])
        return [(side, end) for side, end in sides if end > 0]

    def _binary(self) -> Any:
        return self.solver.variable(0, 1, whole=True)
