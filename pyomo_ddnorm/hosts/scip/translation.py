"""Formulas as SCIP's expressions, each part in a unit that keeps its values near 1."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import pyscipopt
from pyscipopt.scip import buildGenExprObj

from pyomo_ddnorm.hosts.scip.columns import INFINITY, Columns, OutOfRangeError
from pyomo_ddnorm.hosts.scip.frame import Frame
from pyomo_ddnorm.hosts.scip.units import power_of_two
from pyomo_ddnorm.problem.formula import Formula, is_operation, nodes

_DEEPEST = 60  # SCIP and PySCIPOpt recurse, so a deeper part gets a variable of its own
_MOST_COPIED = 200  # and so does a shared part with more nodes than this
_MOST_EXPANDED, _SHORT = 10_000, 10  # and the long factors that SCIP would multiply out
_MILD = 4.0  # exp of no more than this needs no care
_FAINT = 1e-12  # SCIP cannot be trusted with a summand that has such a factor


class Part(NamedTuple):
    """The value unit * body, which lies in [low, high]. A number has the body 1."""

    unit: float
    body: Any
    low: float
    high: float

    @property
    def extent(self) -> float:
        return max(-self.low, self.high)

    def times(self, factor: float) -> "Part":
        low, high = sorted((factor * self.low, factor * self.high))
        return Part(factor * self.unit, self.body, low, high)


class Translator:
    """`doubt` says why SCIP's bound would be no proof, given the formulas translated so far."""

    def __init__(
        self, model: pyscipopt.Model, columns: Columns, frame: Frame, formulas: list[Formula]
    ) -> None:
        self._model, self._columns, self._likely = model, columns, frame.likely
        self._box, self._ranges, _ = frame.implied
        self._tape = self._ranges.tape
        self._reference = self._tape.trace(frame.reference)
        operations = filter(is_operation, nodes(*formulas))
        self._uses = Counter(map(id, [*formulas, *(a for node in operations for a in node[1:])]))
        self._parts: dict[int, Part] = {}
        self._shapes: dict[int, tuple[int, int]] = {}  # depth, and nodes
        self.doubt: str | None = None

    def summands(self, formula: Formula) -> list[Part]:
        summands = formula[1:] if isinstance(formula, tuple) and formula[0] == "+" else (formula,)
        for node in nodes(*summands, skipped=self._parts):
            if node[0] != "x":
                self._parts[id(node)] = self._compact(node, self._operate(node))
        return [self._part(summand) for summand in summands]

    def total(self, parts: Sequence[Part], unit: float) -> Any:
        """Their sum, in a given unit."""
        for part in parts:
            if not abs(part.unit / unit) < INFINITY:
                raise OutOfRangeError("the parts of a formula are too far apart in size")
            if abs(part.unit / unit) < _FAINT and part.extent / unit > 1e-9:
                self.doubt = f"has a factor under {_FAINT:g} on a part that may grow large"
        return _in_halves([part.unit / unit * part.body for part in parts if part.unit])

    def _part(self, formula: Formula) -> Part:
        if not isinstance(formula, tuple):
            return Part(float(formula), 1.0, formula, formula)
        if formula[0] != "x":
            return self._parts[id(formula)]
        j, columns = formula[1], self._columns
        body, (lower, upper, _) = buildGenExprObj(columns.original[j]), self._box
        return Part(float(columns.unit[j]), body, float(lower[j]), float(upper[j]))

    def _operate(self, node: tuple) -> Part:
        parts, k = [self._part(operand) for operand in node[1:]], self._tape.place(node)
        low, high = float(self._ranges.low[k]), float(self._ranges.high[k])
        counts = [self._shapes.get(id(operand), (0, 1))[1] for operand in node[1:]]
        if node[0] in "*^" and math.prod(counts * (2 if node[0] == "^" else 1)) > _MOST_EXPANDED:
            is_long = [count > _SHORT for count in counts]
            if sum(is_long) > (node[0] == "*"):
                parts = [self._as_variable(p) if long else p for p, long in zip(parts, is_long)]
        if all(isinstance(part.body, float) for part in parts):
            unit, body = float(self._reference[k]), 1.0
        else:
            try:
                unit, body = self._apply(node[0], parts, Part(1.0, None, low, high), k)
            except (OverflowError, ZeroDivisionError):
                unit, body = math.inf, None
        if not math.isfinite(unit):
            raise OutOfRangeError("a formula has no value in floating point")
        extent = max(-self._likely.low[k], self._likely.high[k])
        if unit and extent >= INFINITY * abs(unit):
            self.doubt = (
                "has a part that may pass 1e20, where SCIP drops points. Tighten the bounds"
            )
        return Part(unit, body if unit else 1.0, low, high)

    def _apply(self, operator: str, parts: list[Part], result: Part, k: int) -> tuple[float, Any]:
        """The unit and body of an operation, of which `result` has the range."""
        a, b = parts[0], parts[-1]
        if operator == "+":
            return self._sum(parts, result)[:2]
        if operator == "max":
            return self._maximum(parts)[:2]
        if operator == "*":
            bodies = [part.body for part in parts if not isinstance(part.body, float)]
            return math.prod(part.unit for part in parts), math.prod(bodies[1:], start=bodies[0])
        if operator == "/":
            return a.unit / b.unit, a.body / b.body
        if operator == "sqrt" or operator == "^" and isinstance(b.body, float):
            p = 0.5 if operator == "sqrt" else b.unit
            return abs(a.unit) ** p, _signed(a) ** p
        if operator in ("exp", "^"):
            power = a.unit * a.body if operator == "exp" else b.unit * b.body * _log(a)
            return _exp(power, result, self._reference[k])
        if operator == "abs":
            return abs(a.unit), abs(a.body)
        if operator == "log":
            return 1.0, _log(a)
        if operator in ("sin", "cos"):
            return 1.0, getattr(pyscipopt, operator)(a.unit * a.body)
        safe_form = {"softplus": self._softplus, "tanh": self._tanh, "asinh": self._asinh}
        return 1.0, safe_form[operator](a)

    def _sum(self, parts: list[Part], result: Part) -> Part:
        """It may be a divisor, which SCIP keeps 1e-9 from zero, so its least size stays above."""
        unit = min(max(abs(part.unit) for part in parts), max(result.extent, 1e-6))
        nearest = max(result.low, -result.high)
        unit = power_of_two(min(unit, max(1e5 * nearest, 1.0)) if nearest > 0 else unit or 1.0)
        return result._replace(unit=unit, body=self.total(parts, unit))

    def _maximum(self, parts: list[Part]) -> Part:
        """Of two, (a + b + |a - b|) / 2. That holds each twice, so it gets a variable."""
        if len(parts) == 1:
            return parts[0]
        a, b = self._maximum(parts[::2]), self._maximum(parts[1::2])
        unit = power_of_two(max(abs(a.unit), abs(b.unit)) or 1.0)
        body = self.total([a, b], 2 * unit) + abs(self.total([a, b.times(-1)], 2 * unit))
        return self._as_variable(Part(unit, body, max(a.low, b.low), max(a.high, b.high)))

    def _softplus(self, u: Part) -> Any:
        """For a large u, the s with exp(-s) + exp(u - s) = 1, in which nothing passes 1."""
        if u.high <= 3 * _MILD:
            return pyscipopt.log(1 + pyscipopt.exp(u.unit * u.body))
        s = self._variable(max(u.low, 0.0), u.high + 1)
        self._model.addCons(pyscipopt.exp(-s) + pyscipopt.exp(u.unit * u.body - s) == 1)
        self._model.addCons(u.unit * u.body - s <= 0)
        self._model.addCons(u.unit * u.body + abs(u.unit * u.body) - 2 * s >= -2 * math.log(2))
        return s

    def _tanh(self, u: Part) -> Any:
        """2 / (1 + exp(-2u)) - 1, from the side on which exp stays small."""
        if u.low + u.high < 0:
            return -self._tanh(u.times(-1))
        if u.low >= -_MILD:
            return 2 / (1 + pyscipopt.exp(-2 * u.unit * u.body)) - 1
        return 2 * pyscipopt.exp(-self._softplus(u.times(-2))) - 1

    def _asinh(self, u: Part) -> Any:
        """log(u + sqrt(u^2 + 1)) cancels for u < 0, so there it is the v with sinh(v) = u."""
        if u.low + u.high < 0:
            return -self._asinh(u.times(-1))
        if u.low >= -_MILD and u.high <= 1e4:
            value = u.unit * u.body
            return pyscipopt.log(value + pyscipopt.sqrt(value**2 + 1))
        v, size = self._variable(math.asinh(u.low), math.asinh(u.high)), max(abs(u.unit), 1) ** 0.5
        rising, falling = (pyscipopt.exp(side - math.log(2 * size)) for side in (v, -v))
        self._model.addCons(rising - falling - u.unit / size * u.body == 0)
        return v

    def _compact(self, node: tuple, part: Part) -> Part:
        """The part itself, or a variable that equals it."""
        shapes = [self._shapes.get(id(operand), (0, 1)) for operand in node[1:]]
        depth, count = 1 + max(shape[0] for shape in shapes), 1 + sum(shape[1] for shape in shapes)
        is_large = depth > _DEEPEST or count > _MOST_COPIED and self._uses[id(node)] > 1
        if not is_large or isinstance(part.body, float):
            self._shapes[id(node)] = depth, count
            return part
        return self._as_variable(part)

    def _as_variable(self, part: Part) -> Part:
        if isinstance(part.body, float):
            return Part(part.unit * part.body, 1.0, part.low, part.high)
        variable = self._variable(*part.times(1 / part.unit)[2:])
        self._model.addCons(part.body - variable == 0)
        return part._replace(body=variable)

    def _variable(self, low: float, high: float) -> Any:
        low, high = low - 1e-9 * abs(low), high + 1e-9 * abs(high)
        variable = self._model.addVar(lb=max(low, -INFINITY), ub=min(high, INFINITY))
        self._model.markDoNotMultaggrVar(variable)
        return buildGenExprObj(variable)


def _signed(part: Part) -> Any:
    """The part in the unit |unit|."""
    return part.body if part.unit > 0 else -part.body


def _log(part: Part) -> Any:
    shift = math.log(abs(part.unit))
    return shift if isinstance(part.body, float) else pyscipopt.log(_signed(part)) + shift


def _exp(power: Any, result: Part, reference: float) -> tuple[float, Any]:
    """Its unit is 1, or its value at the reference if that is more, kept within its range."""
    unit = min(max(reference if reference > 1 else 1.0, result.low), result.high)
    if abs(shift := math.log(unit)) <= _MILD:
        return 1.0, pyscipopt.exp(power)
    return unit, pyscipopt.exp(power - shift)


def _in_halves(summands: list[Any]) -> Any:
    """Their sum. Each addition copies its terms, so one at a time would take quadratic time."""
    if len(summands) <= 2:
        return sum(summands, 0.0)
    return _in_halves(summands[::2]) + _in_halves(summands[1::2])
