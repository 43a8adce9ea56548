"""Write a problem into a SCIP model: all of it but t >= scale(x), which the handler enforces."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyscipopt
from pyscipopt.scip import ExprCons
from scipy import sparse

from pyomo_ddnorm.hosts.scip import expressions
from pyomo_ddnorm.hosts.scip.columns import INFINITY, Columns, least_sum
from pyomo_ddnorm.hosts.scip.frame import Frame
from pyomo_ddnorm.hosts.scip.translation import Part, Translator
from pyomo_ddnorm.hosts.scip.units import power_of_two
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.presolve.structure.switches import find_switches
from pyomo_ddnorm.problem.convexity import is_convex
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.losses import Loss
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.problem.squares import (
    affine_rows,
    factored_form,
    factored_loss,
    with_squares_completed,
)
from pyomo_ddnorm.scales.envelope import envelope_support
from pyomo_ddnorm.scales.pieces import C2, COEF, FORM, PARAM, POWER
from pyomo_ddnorm.search.clock import Clock

_LARGEST_M = 1e4  # in SCIP's units: with more, too much leaks past a count of 0
_TANGENTS = 0.2, 0.6  # shares of each bound
_FAR = 1e12  # beyond every breakpoint that matters


class OutOfTimeError(Exception):
    """The clock expired before the model was written."""


class Builder:
    """SCIP minimises gain * (objective - offset)."""

    def __init__(self, model: pyscipopt.Model, frame: Frame, gain: float, clock: Clock) -> None:
        self.problem = problem = with_squares_completed(frame.problem)
        self.model, self.gain, self.clock = model, gain, clock
        self.frame, self.columns = frame, Columns(model, problem, frame, gain)
        self.doubt: str | None = None  # why SCIP's bound will be no proof
        self._translator = Translator(model, self.columns, frame, list(problem.formulas.values()))
        self.offset = problem.constant
        # The entries whose scale(x) may outgrow t at a linear rate or faster on a ray of the LP.
        self.outgrowing = np.zeros(len(problem.entries), bool)
        self.is_whole = True  # whether the constraints written say all of t >= scale(x)
        self._squares: list[Any] = []
        self._counts: dict[int, int] = {}  # the first t that counts each variable

    def build(self) -> None:
        self._add_rows()
        self._add_supports()
        self._add_switches()
        self._add_objective()
        for group in self.problem.sos:
            add = self.model.addConsSOS1 if group.level == 1 else self.model.addConsSOS2
            members = [self.columns.original[j] for j in group.variables]
            if len(members) > group.level:
                add(members, list(range(1, len(members) + 1)))

    def _variable(self, j: int) -> Any:
        unit = float(self.columns.unit[j])
        return self.columns.original[j] if unit == 1 else unit * self.columns.original[j]

    def _linear(self, columns: Ints, scaled: Floats) -> Any:
        if self.clock.expired:
            raise OutOfTimeError
        return expressions.linear([self.columns.original[j] for j in columns], scaled)

    def _constrain(self, body: Any, lower: float, upper: float) -> None:
        sides = [None if abs(side) >= INFINITY else float(side) for side in (lower, upper)]
        if sides != [None, None]:
            self.model.addCons(ExprCons(body, *sides))

    def _add_rows(self) -> None:
        problem, entries = self.problem, self.problem.entries
        count, own = len(problem.row_upper), np.flatnonzero(entries.owner != OBJECTIVE)
        paid = entries.weight[own], (entries.owner[own], own)
        matrix = sparse.hstack([problem.rows, sparse.coo_array(paid, (count, len(entries)))])
        rows = affine_rows(matrix, np.arange(matrix.shape[1]), np.zeros(count))
        for i, (columns, coefficients, _) in enumerate(rows):
            parts = self._translator.summands(problem.formulas[i]) if i in problem.formulas else ()
            self._add_row(columns, coefficients, problem.row_lower[i], problem.row_upper[i], parts)
            self._hear_doubt(i)

    def _hear_doubt(self, row: int) -> None:
        if self._translator.doubt and not self.doubt:
            self.doubt = f"{self.problem.row_name(row)} {self._translator.doubt}"

    def _add_row(
        self,
        columns: Ints,
        coefficients: Floats,
        lower: float,
        upper: float,
        parts: Sequence[Part] = (),
    ) -> None:
        """lower <= coefficients @ x[columns] + parts <= upper, with its coefficients around 1.

        SCIP reads a coefficient under 1e-9 as zero, which could cut off the optimum. So the row is
        scaled up, and widened by the range of any term that is still too small.
        """
        scaled = coefficients * self.columns.unit[columns]
        sizes = abs(np.append(scaled, [part.unit for part in parts]))
        largest = sizes.max(initial=0.0) or 1.0
        kept = abs(scaled) > 1e-15 * largest
        factor = 1 / min(max(sizes[sizes > 0].min(initial=largest), 1.0), largest)
        if parts:  # SCIP's tolerance is absolute here, and must stay above the rounding
            factor = min(factor, 1e3 / largest)
        factor = max(factor, 1e-8 / abs(scaled[kept]).min(initial=np.inf))
        factor = power_of_two(min(factor, 1e12 / largest))
        if not kept.all():
            box = self.columns.lower, self.columns.upper
            upper -= least_sum(columns[~kept], coefficients[~kept], *box)
            lower += least_sum(columns[~kept], -coefficients[~kept], *box)
        body = self._linear(columns[kept], factor * scaled[kept])
        if parts:
            body = body + self._translator.total(parts, 1 / factor)
        self._constrain(body, factor * lower, factor * upper)

    def _auxiliary(self, columns: Ints, coefficients: Floats, constant: float) -> Any:
        """A new variable that equals an affine expression."""
        variable = self.model.addVar(lb=None)
        # Substituting it would square its coefficients, and SCIP would read small ones as zero.
        self.model.markDoNotAggrVar(variable)
        self.model.markDoNotMultaggrVar(variable)
        itself = Part(-1.0, variable, -math.inf, math.inf)
        self._add_row(columns, coefficients, -constant, -constant, [itself])
        return variable

    def _add_objective(self) -> None:
        problem, units = self.problem, self.columns.unit[: self.problem.size]
        for loss in problem.losses:
            if loss.kind == "squared":
                matrix, shift = factored_loss(loss)
                self._add_squares(matrix, loss.columns, shift)
            elif loss.kind == "huber":
                self._add_huber(loss)
            else:
                self._add_logistic(loss)
        ridge, coupled = problem.ridge.copy(), problem.quadratic
        if coupled is not None and coupled.nnz and is_convex(problem):
            used, factor = factored_form(problem)
            self._add_squares(factor, used, np.zeros(len(factor)))
            ridge[used], coupled = 0.0, None
        if coupled is None:
            for j in np.flatnonzero(ridge > 0).tolist():
                self._add_square(j, self.gain * ridge[j])
            ridge = np.minimum(ridge, 0)
        if self._squares:
            self._minimise(pyscipopt.quicksum(self._squares), least=0.0)
        form = sparse.diags(ridge) if coupled is None else coupled + sparse.diags(ridge)
        form = sparse.diags(self.gain * units) @ form @ sparse.diags(units)
        rest = expressions.quadratic(self.columns.original, form)
        if OBJECTIVE in problem.formulas:
            parts = self._translator.summands(problem.formulas[OBJECTIVE])
            self._minimise(rest + self._translator.total(parts, 1 / self.gain))
            self._hear_doubt(OBJECTIVE)
        elif rest.terms:
            self._minimise(rest)

    def _minimise(self, expression: Any, least: float | None = None) -> None:
        self.model.addCons(expression - self.model.addVar(lb=least, obj=1.0) <= 0)

    def _add_square(self, j: int, weight: float) -> None:
        """With a count t it stands alone, above tangents of its perspective weight x^2 / t."""
        square = weight * self._variable(j) ** 2
        if j not in self._counts:
            return self._squares.append(square)
        paid, count = self.model.addVar(obj=1.0), self.columns.original[self._counts[j]]
        self.model.addCons(square - paid <= 0)
        for end in self.columns.lower[j], self.columns.upper[j]:
            for a in (share * float(end) for share in _TANGENTS):
                if 1e-4 < weight * a * a < 1e4:
                    self.model.addCons(weight * a * (2 * self._variable(j) - a * count) <= paid)

    def _add_switches(self) -> None:
        """A count is at most the model's own binary that switches its variable, or equal to it."""
        binary, on, tied = find_switches(self.problem)
        for j, t in self._counts.items():
            if binary[j] >= 0:
                pair, line = np.array([t, binary[j]]), np.array([1.0, 1 - 2 * on[j]])
                self._add_row(pair, line, 1 - on[j] if tied[j] else -math.inf, 1 - on[j])

    def _add_squares(self, matrix: Any, columns: Ints, shift: Floats) -> None:
        """|matrix @ x[columns] + shift|^2, with a variable for each row so that each is cut."""
        root = math.sqrt(self.gain)
        for used, coefficients, constant in affine_rows(matrix, columns, shift):
            if len(used):
                self._squares.append(
                    self._auxiliary(used, root * coefficients, root * constant) ** 2
                )
            else:
                self.offset += constant**2

    def _add_huber(self, loss: Loss) -> None:
        """The least u^2 + 2 delta |r - u|, which SCIP can see is convex."""
        roots = np.sqrt(self.gain * loss.weights)
        rows = affine_rows(loss.matrix, loss.columns, loss.offset - loss.target)
        for (used, coefficients, constant), root in zip(rows, roots.tolist()):
            if root > 0:
                residual = self._auxiliary(used, root * coefficients, root * constant)
                over, under = (self.model.addVar(obj=2 * root * loss.parameter) for _ in range(2))
                inner = self.model.addVar(lb=-root * loss.parameter, ub=root * loss.parameter)
                self.model.markDoNotMultaggrVar(inner)
                self.model.addCons(residual - inner - over + under == 0)
                self._squares.append(inner**2)

    def _add_logistic(self, loss: Loss) -> None:
        """s >= log(1 + exp(m)) as exp(-s) + exp(m - s) <= 1, which SCIP can see is convex."""
        rows = affine_rows(loss.matrix, loss.columns, loss.offset)
        for (used, coefficients, constant), label, weight in zip(rows, loss.target, loss.weights):
            if weight > 0:
                margin = self._auxiliary(used, -label * coefficients, -label * constant)
                paid = self.model.addVar(obj=self.gain * weight)
                self.model.addCons(paid >= margin)
                self.model.addCons(pyscipopt.exp(-paid) + pyscipopt.exp(margin - paid) <= 1)

    def _add_supports(self) -> None:
        """What SCIP's own presolve and heuristics can use of t >= scale(x).

        The supports at the far ends make t grow as fast as scale(x) does, but for `outgrowing`.
        """
        entries, columns = self.problem.entries, self.columns
        for e, (scale, j) in enumerate(zip(entries.scale, entries.variable)):
            pair = np.array([j, columns.size + e])
            lower, upper, hole = (part[j] for part in columns.root)
            if columns.integer[pair[1]] and max(-lower, upper) <= _LARGEST_M * columns.unit[j]:
                if (first := self._counts.setdefault(j, pair[1])) != pair[1]:
                    self._add_row(np.array([first, pair[1]]), np.array([1.0, -1.0]), 0.0, 0.0)
                    continue
                for sign, reach in ((1.0, upper), (-1.0, -lower)):
                    if reach > 0:
                        line = np.array([sign, -max(reach, 1e-3 * columns.unit[j])])
                        self._add_row(pair, line, -math.inf, 0.0)
                continue
            self.is_whole = False
            if power := _convex_power(self.problem, e):
                size = abs(self._variable(j)) if power[1] % 2 else self._variable(j)
                height = float(power[0] / columns.unit[pair[1]]) * size ** power[1]
                self.model.addCons(height - columns.original[pair[1]] <= 0)
                self.outgrowing[e] = True
                continue
            ends = np.clip([lower, upper], -_FAR, _FAR) * (1 - 1e-9)
            for slope, intercept in {
                envelope_support(entries.table, scale, lower, upper, hole, end) for end in ends
            }:
                line = np.array([slope, -1.0])
                cut = columns.scaled_cut(pair, line, -intercept, columns.lower, columns.upper)
                if cut and len(cut[0]) == 2:
                    self._constrain(self._linear(*cut[:2]), -math.inf, cut[2])
                elif slope and math.isinf(upper if slope > 0 else lower):
                    self.outgrowing[e] = True


def _convex_power(problem: Problem, e: int) -> tuple[float, float] | None:
    """(c, p) if an entry's function is c |x|^p with p > 1."""
    pieces, first = problem.entries.table
    side = 2 * problem.entries.scale[e]
    row = pieces[first[side]]
    if row[FORM] == POWER and row[PARAM] > 1:
        return float(row[COEF]), float(row[PARAM])
    return (float(row[C2]), 2.0) if row[C2] > 0 and first[side + 1] - first[side] == 1 else None
