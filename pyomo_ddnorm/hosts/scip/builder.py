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
from pyomo_ddnorm.losses.squared import Squared
from pyomo_ddnorm.mechanisms import attempt
from pyomo_ddnorm.numerics.arrays import Bools, Floats, Ints
from pyomo_ddnorm.presolve.least_sizes import find_least_sizes
from pyomo_ddnorm.presolve.structure.switches import find_switches
from pyomo_ddnorm.problem.convexity import is_convex
from pyomo_ddnorm.problem.entries import OBJECTIVE
from pyomo_ddnorm.problem.problem import Problem
from pyomo_ddnorm.problem.squares import affine_rows, factored_form, with_squares_completed
from pyomo_ddnorm.reformulate import rows
from pyomo_ddnorm.reformulate.losses import LossRows, fewest_rows
from pyomo_ddnorm.reformulate.rows import Rows, picking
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
        self._count = np.full(problem.size, -1)  # the first t that counts each variable

    def build(self) -> None:
        self._add_rows()
        is_tied = self._add_counts()
        self.is_whole = bool(is_tied.all())
        for e in np.flatnonzero(~is_tied).tolist():
            self._add_supports(e)
        attempt("cut/scip_switches", self._add_switches)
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
        lines = affine_rows(matrix, np.arange(matrix.shape[1]), np.zeros(count))
        for i, (columns, coefficients, _) in enumerate(lines):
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

    def _add_family(self, family: Rows) -> None:
        """Rows in x and t."""
        matrix, lower, upper = family
        lines = affine_rows(matrix, np.arange(matrix.shape[1]), np.zeros(len(lower)))
        for (columns, coefficients, _), low, high in zip(lines, lower, upper):
            self._add_row(columns, coefficients, low, high)

    def _pick(self, columns: Ints) -> Any:
        return picking(columns, len(self.columns.original))

    def _add_objective(self) -> None:
        problem, units = self.problem, self.columns.unit[: self.problem.size]
        for loss in problem.losses:
            self._add_loss(fewest_rows(loss))
        ridge, coupled = problem.ridge.copy(), problem.quadratic
        if coupled is not None and coupled.nnz and is_convex(problem):
            used, factor = factored_form(problem)
            zeros = np.zeros(len(factor))
            self._add_loss(LossRows(factor, used, zeros, zeros + 1, Squared().row_form(0.0)))
            ridge[used], coupled = 0.0, None
        if coupled is None:
            self._add_squares(self.gain * ridge)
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

    def _add_squares(self, weights: Floats) -> None:
        """Of single variables. One with a count stands alone, so that it can have a perspective.

        With a least size, x^2 >= least x, which needs no bound.
        """
        least = find_least_sizes(self.problem).signed
        counted, paid = list[int](), []
        for j in np.flatnonzero(weights > 0).tolist():
            square = weights[j] * self._variable(j) ** 2
            if self._count[j] < 0 and not least[j]:
                self._squares.append(square)
                continue
            height = self.model.addVar(obj=1.0)
            self.model.addCons(square - height <= 0)
            if least[j]:
                self.model.addCons(weights[j] * least[j] * self._variable(j) - height <= 0)
            if self._count[j] >= 0:
                counted.append(j)
                paid.append(height)
        if counted:
            attempt("cut/scip_perspectives", self._add_perspectives, counted, weights, paid)

    def _add_perspectives(self, counted: list[int], weights: Floats, paid: list[Any]) -> bool:
        """A few tangents along each side. `paid` has SCIP's variable for each weighted square."""
        columns = self.columns
        ends = np.column_stack([columns.lower[counted], columns.upper[counted]])
        places = np.kron(ends, _TANGENTS)
        heights = weights[counted, None] * places**2
        is_tame = (1e-4 < heights) & (heights < 1e4)
        owner, place = np.nonzero(is_tame)[0], places[is_tame]
        j, variables = np.array(counted)[owner], [*columns.original, *paid]
        x = rows.times(columns.unit[j], picking(j, len(variables)))
        used = picking(self._count[j], len(variables))
        square = rows.times(1 / weights[j], picking(len(columns.original) + owner, len(variables)))
        family = rows.perspective_rows(x, used, square, place, np.ones(len(j), bool))
        matrix = rows.times(2 * np.abs(place) * weights[j], family.matrix)
        for some, cells, _ in affine_rows(matrix, np.arange(len(variables)), family.upper):
            self.model.addCons(expressions.linear([variables[k] for k in some], cells) <= 0)
        return len(j) > 0

    def _add_loss(self, loss: LossRows) -> None:
        """Each observation has variables of its own, so that each square is cut."""
        form, lines = loss.form, affine_rows(loss.matrix, loss.columns, loss.shift)
        for (used, cells, constant), weight in zip(lines, (self.gain * loss.weights).tolist()):
            if not len(used) and len(form.parts) == 1:
                self.offset += weight / self.gain * form.parts[0].square * constant**2
                continue
            scale = 1.0 if form.limits else math.sqrt(weight)  # then a square has the weight 1
            own, summands = [], []
            for part in form.parts:
                low, high = (scale * end for end in (part.lower, part.upper))
                variable = self.model.addVar(lb=low, ub=high, obj=weight * part.cost / scale)
                own.append(variable)
                if part.share:
                    summands.append(Part(-part.share, variable, low, high))
                if part.square:
                    self._squares.append(
                        (weight if form.limits else 1.0) * part.square * variable**2
                    )
            # Substituting it would square its coefficients, and SCIP would read small ones as zero.
            self.model.markDoNotAggrVar(own[0])
            self.model.markDoNotMultaggrVar(own[0])
            self._add_row(used, scale * cells, -scale * constant, -scale * constant, summands)
            for limit in form.limits:
                self.model.addCons(expressions.plain(limit, own) <= 0)

    def _add_counts(self) -> Bools:
        """|x| <= bound t, for the counts of bounded variables. Returns which entries those are."""
        entries, columns = self.problem.entries, self.columns
        lower, upper, _ = columns.root
        is_bounded = np.maximum(-lower, upper) <= _LARGEST_M * columns.unit[: columns.size]
        is_tied = entries.is_count & is_bounded[entries.variable]
        variable, t = entries.variable[is_tied], columns.size + np.flatnonzero(is_tied)
        counted, first = np.unique(variable, return_index=True)
        self._count[counted] = t[first]
        is_first = self._count[variable] == t
        j, sign = np.repeat(variable[is_first], 2), np.tile([1.0, -1.0], len(counted))
        reach = np.where(sign > 0, upper[j], -lower[j])
        j, sign, reach = (part[reach > 0] for part in (j, sign, reach))
        size, used = rows.times(sign, self._pick(j)), self._pick(self._count[j])
        self._add_family(rows.capacity_rows(size, used, np.maximum(reach, 1e-3 * columns.unit[j])))
        same = self._pick(self._count[variable]) - self._pick(t)
        self._add_family(rows.between(0.0, same[~is_first], 0.0))
        return is_tied

    def _add_switches(self) -> bool:
        binary, on, tied = find_switches(self.problem)
        j = np.flatnonzero((self._count >= 0) & (binary >= 0))
        j = j[np.argsort(self._count[j])]
        used, switch = self._pick(self._count[j]), self._pick(binary[j])
        self._add_family(rows.switch_rows(used, switch, on[j], tied[j]))
        return len(j) > 0

    def _add_supports(self, e: int) -> None:
        """What SCIP's own presolve and heuristics can use of t >= scale(x).

        The supports at the far ends make t grow as fast as scale(x) does, but for `outgrowing`.
        """
        entries, columns = self.problem.entries, self.columns
        j = entries.variable[e]
        pair = np.array([j, columns.size + e])
        lower, upper, hole = (part[j] for part in columns.root)
        if power := _convex_power(self.problem, e):
            size = abs(self._variable(j)) if power[1] % 2 else self._variable(j)
            height = float(power[0] / columns.unit[pair[1]]) * size ** power[1]
            self.model.addCons(height - columns.original[pair[1]] <= 0)
            self.outgrowing[e] = True
            return
        ends = np.clip([lower, upper], -_FAR, _FAR) * (1 - 1e-9)
        for slope, intercept in {
            envelope_support(entries.table, entries.scale[e], lower, upper, hole, end)
            for end in ends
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
