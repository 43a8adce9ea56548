"""`ddnorm.mip`: the exact textbook reformulation, with binaries and true bounds only."""

import math
from functools import cached_property
from itertools import pairwise
from typing import Any

from pyomo.core.base import Binary, Transformation
from pyomo.core.expr import log

from pyomo_ddnorm.modeling.arithmetic import CANCELLED
from pyomo_ddnorm.modeling.errors import ModelError
from pyomo_ddnorm.modeling.reader import read_model
from pyomo_ddnorm.modeling.transformations.rewriting import Rewriting
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.rows import flatten_rows
from pyomo_ddnorm.scales.base import Scale
from pyomo_ddnorm.scales.l0 import L0
from pyomo_ddnorm.scales.lp import Lp
from pyomo_ddnorm.scales.pieces import C0, C1, C2, COEF, END, FORM, LOGARITHM, PARAM, POWER, START
from pyomo_ddnorm.scales.pieces import piece as piece_of
from pyomo_ddnorm.scales.polyline import Line, Lines, Polyline
from pyomo_ddnorm.search.propagation import propagate

_PASSES = 20


class MipTransformation(Transformation):
    """Replaces scale terms by their exact mixed-integer reformulation, and writes losses out."""

    def _apply_to(self, model: Any) -> None:
        reading = read_model(model)
        if (equations := reading.equations) and equations.in_doubt:
            raise ModelError(
                f"ddnorm.mip cannot write {equations.listed(equations.in_doubt)} exactly. An "
                "equation with terms must define a variable that is only ever minimised or "
                "bounded from above. Write an inequality, put an Expression in the variable's "
                "place, or use SolverFactory('ddsbc'), which checks its answer."
            )
        _Textbook(reading).apply(model, "ddnorm_mip")


class _Textbook(Rewriting):
    """Each entry becomes an expression whose least value, given x, is the entry's value.

    That is exact, since the reader has checked that every entry is pushed downwards.
    """

    def entry(self, scale: Scale, column: int) -> Any:
        if not scale.exact:
            raise ModelError("scale() of a Python function has no algebraic form to write down")
        if isinstance(scale, Polyline):
            return self._table(scale, column)
        return self._indicator(column) if isinstance(scale, L0) else self._pieces(scale, column)

    def ball(self, p: float, floor: float, members: list[tuple[int, float]]) -> Any:
        parts = [weight * self.shared_entry(Lp(p), column) for column, weight in members]
        radius = self.variable(0.0, math.inf)
        self.require(sum(parts, floor) <= radius**p)
        return radius

    def _indicator(self, column: int) -> Any:
        """lower z <= x <= upper z."""
        lower, upper = self._finite_bounds(column)
        x, used = self.expression(column), self.variable(0, 1, Binary)
        self.require(x <= max(upper, 0.0) * used)
        self.require(x >= min(lower, 0.0) * used)
        return used

    def _pieces(self, scale: Scale, column: int) -> Any:
        """A size t >= |x| will do for |x|, since the built-in scales are even and never fall."""
        pieces = scale.pieces(negative=False)
        lower, upper = self.columns.lower[column], self.columns.upper[column]
        if len(pieces) > 1:
            lower, upper = self._finite_bounds(column)
        largest = max(-lower, upper)
        pieces = [piece for piece in pieces if piece[START] < largest] or pieces[:1]
        if isinstance(scale, Lp) and scale.p < 1:  # t^p has no derivative at 0, but s^(1/p) has
            paid = self.variable(0.0, largest**scale.p)
            size = paid ** (1 / scale.p)
        elif len(pieces) == 1:
            size = self.variable(0.0, largest)
            paid = _value(pieces[0], 1.0, size)
        else:
            size, paid = self._choice(pieces, largest)
        x = self.expression(column)
        self.require(x <= size)
        self.require(-x <= size)
        return paid

    def _table(self, scale: Polyline, column: int) -> Any:
        """The sum of its two sides, each of which is 0 on the other."""
        paid = 0.0
        for sign, lines in (1, scale.right), (-1, scale.left):
            reach = self.columns.upper[column] if sign > 0 else -self.columns.lower[column]
            if reach > 0:
                paid += self._side(lines, column, sign)
        return paid

    def _side(self, lines: Lines, column: int, sign: int) -> Any:
        """A convex side is the largest of its lines. Any other needs a choice among them."""
        x = sign * self.expression(column)
        if _is_convex(lines):
            paid = self.variable(0.0, math.inf)
            for line in lines:
                self.require(line.constant + line.slope * x <= paid)
            return paid
        largest = max(sign * self._finite_bound(column, sign), 0.0)
        pieces = [piece for piece in Polyline(lines, lines).pieces(False) if piece[START] < largest]
        if not pieces or pieces[0][C0]:  # a fixed charge is not paid at 0 itself
            pieces.insert(0, piece_of(0.0, 0.0))
        size, paid = self._choice(pieces, largest)
        self.require(x <= size)
        return paid

    def _choice(self, pieces: list[list[float]], largest: float) -> tuple[Any, Any]:
        """One binary picks the piece, and that piece's own variable holds the size."""
        picks = [self.variable(0, 1, Binary) for _ in pieces]
        sizes = [self.variable(0.0, min(piece[END], largest)) for piece in pieces]
        self.require(sum(picks) == 1)
        for piece, pick, size in zip(pieces, picks, sizes):
            self.require(size <= size.ub * pick)
            if piece[START]:
                self.require(size >= piece[START] * pick)
        return sum(sizes), sum(map(_value, pieces, picks, sizes))

    def _finite_bounds(self, column: int) -> tuple[float, float]:
        upper = self._finite_bound(column, 1)
        return self._finite_bound(column, -1), upper

    def _finite_bound(self, column: int, sign: int) -> float:
        """The upper one if the sign is positive, and else the lower."""
        bound = (self.columns.upper if sign > 0 else self.columns.lower)[column]
        if math.isinf(bound) and column < self.problem.size:
            bound = float((self._implied.upper if sign > 0 else self._implied.lower)[column])
        if math.isinf(bound):
            raise ModelError(
                f"'{self.columns.owners[column].name}' has no finite "
                f"{'upper' if sign > 0 else 'lower'} bound, and ddnorm.mip does not "
                "invent one. Give it bounds, or use SolverFactory('ddsbc'), which needs none."
            )
        return bound

    @cached_property
    def _implied(self) -> Domain:
        """The bounds that follow from the constraints."""
        problem = self.problem
        domain = Domain.box(problem.lower, problem.upper)
        feasible = propagate(flatten_rows(problem), problem.entries.table, *domain, _PASSES)
        return domain if feasible else Domain.box(problem.lower, problem.upper)


def _is_convex(lines: Lines) -> bool:
    """Whether it has no jump, but for the rounding of its lines, and its slope never falls."""
    for before, after in pairwise([Line(0.0, 0.0, 0.0), *lines]):
        parts = (
            after.constant,
            after.slope * before.end,
            -before.constant,
            -before.slope * before.end,
        )
        if after.slope < before.slope * (1 - CANCELLED) or sum(parts) > CANCELLED * sum(
            map(abs, parts)
        ):
            return False
    return True


def _value(piece: list[float], picked: Any, size: Any) -> Any:
    """A piece's value, which is 0 where `picked` and `size` are."""
    parts = [(piece[C0], picked), (piece[C1], size), (piece[C2], size**2)]
    if piece[FORM] == POWER:
        parts.append((piece[COEF], size ** piece[PARAM]))
    elif piece[FORM] == LOGARITHM:
        parts.append((piece[COEF], log(1 + size / piece[PARAM])))
    return sum(coefficient * part for coefficient, part in parts if coefficient)
