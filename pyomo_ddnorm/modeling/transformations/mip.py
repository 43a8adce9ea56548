"""`ddnorm.mip`: the exact textbook reformulation, with binaries and true bounds only."""

import math
from functools import cached_property
from typing import Any

from pyomo.core.base import Binary, Transformation
from pyomo.core.expr import log

from pyomo_ddnorm.modeling.errors import ModelError
from pyomo_ddnorm.modeling.reader import read_model
from pyomo_ddnorm.modeling.transformations.rewriting import Rewriting
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.rows import flatten_rows
from pyomo_ddnorm.scales.base import Scale
from pyomo_ddnorm.scales.l0 import L0
from pyomo_ddnorm.scales.lp import Lp
from pyomo_ddnorm.scales.pieces import C0, C1, C2, COEF, END, FORM, LOGARITHM, PARAM, POWER, START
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
        lower, upper = self.columns.lower[column], self.columns.upper[column]
        if math.isinf(upper - lower) and column < self.problem.size:
            lower, upper = float(self._implied.lower[column]), float(self._implied.upper[column])
        if math.isinf(upper - lower):
            raise ModelError(
                f"'{self.columns.owners[column].name}' has no finite "
                f"{'upper' if upper == math.inf else 'lower'} bound, and ddnorm.mip does not "
                "invent one. Give it bounds, or use SolverFactory('ddsbc'), which needs none."
            )
        return lower, upper

    @cached_property
    def _implied(self) -> Domain:
        """The bounds that follow from the constraints."""
        problem = self.problem
        domain = Domain.box(problem.lower, problem.upper)
        feasible = propagate(flatten_rows(problem), problem.entries.table, *domain, _PASSES)
        return domain if feasible else Domain.box(problem.lower, problem.upper)


def _value(piece: list[float], picked: Any, size: Any) -> Any:
    """A piece's value, which is 0 where `picked` and `size` are."""
    parts = [(piece[C0], picked), (piece[C1], size), (piece[C2], size**2)]
    if piece[FORM] == POWER:
        parts.append((piece[COEF], size ** piece[PARAM]))
    elif piece[FORM] == LOGARITHM:
        parts.append((piece[COEF], log(1 + size / piece[PARAM])))
    return sum(coefficient * part for coefficient, part in parts if coefficient)
