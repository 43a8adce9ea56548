"""Separate variables as a block. Kernels see each tie times its sign, and costs over a floor."""

import copy
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_ddnorm.blocks.base import CORE_SIZES, Block, Goal, Minimum, Mixture, Part, Split
from pyomo_ddnorm.blocks.variables.branching import Order
from pyomo_ddnorm.blocks.variables.curves import Curves
from pyomo_ddnorm.blocks.variables.intervals import Segments, cut_segments
from pyomo_ddnorm.blocks.variables.narrowing import tighten
from pyomo_ddnorm.blocks.variables.pricing import Box, Choices, least_of, prepare
from pyomo_ddnorm.blocks.variables.rounding import Blend, Rounded, round_mixture
from pyomo_ddnorm.blocks.variables.separable import Separable, Uses
from pyomo_ddnorm.blocks.variables.tangents import Table, Tangents
from pyomo_ddnorm.numerics.arrays import Floats, Ints
from pyomo_ddnorm.numerics.rounding import UNIT
from pyomo_ddnorm.problem.domain import Domain
from pyomo_ddnorm.problem.entries import OBJECTIVE

_CALL_WORK, _CELL_WORK = 5e-5, 5e-9  # nominal seconds
_MOST_CUTS = 32  # of a variable's parts at once. Under a huge error, all would multiply each round.


class _Parts(NamedTuple):
    """A domain: the parts of a table's segments that are left."""

    table: Table
    box: Box


class VariablesBlock(Block):
    """A minimum's point is the signed prices at which the kernel makes its choices again."""

    def __init__(self, found: Separable, part: Part, width: int) -> None:
        super().__init__(part, width)
        self._found = found
        self._uses = uses = _uses_of(found, part)
        costs = found.costs
        plain = cut_segments(found, part.problem.entries, uses)
        lower, upper = plain.left[plain.first[:-1]], plain.right[plain.first[1:] - 1]
        self._share = 1.01 * (len(lower) + 257) * UNIT  # of its parts, by which a sum errs
        self._tangents = Tangents(found.curves, lower, upper, self._share)
        self._table = self._tangents.table(plain)
        ways = np.maximum(np.abs(lower - plain.cost[:, 0]), np.abs(upper - plain.cost[:, 0]))
        span = float(
            (costs.value + ways * (np.abs(costs.slope) + ways * np.abs(costs.curve))).sum()
        )
        self._floor = costs.floor - costs.rounding(2 * span) - 8 * UNIT * abs(costs.floor)
        # Parts of a use that are below 0 do not show in the size of their sum.
        hidden = np.abs(uses.linear) @ (np.maximum(-lower, upper) * ~found.rises)
        at_origin = np.abs(found.forms.columns(found.origin, part.problem.size))
        moved = abs(part.problem.rows[part.ties]) @ at_origin
        self._ties = np.array([uses.sign, uses.offset, 2 * hidden + 8 * moved])
        self._limits = self._budget_limits()
        self._variables: Ints | slice = slice(None)
        self._t = np.zeros(len(lower))  # of all variables, if only some are this block's
        if not found.curves.families:
            self.least = self._floor
        self._reset()

    def _reset(self) -> None:
        """Work arrays of its own."""
        size, rows = len(self._table.plain.cost), len(self.part.ties) + 1
        self._choices = Choices(
            ends=np.zeros((0, 2, rows)),
            curved=np.zeros(0, bool),
            part=np.zeros(size, np.int64),
            t=np.zeros(size),
            value=np.zeros(size),
            columns=np.zeros((size, rows)),
        )
        self._blend = Blend(
            mean=np.zeros((size, rows)),
            span=np.zeros((size, 2)),
            parts=np.zeros((size, 2), np.int64),
            target=np.zeros(size),
            cheapest=np.zeros(size),
            point=np.zeros(size),
            scratch=np.zeros((3, rows)),
        )
        self._total = np.zeros(rows)
        self._prepared: _Parts | None = None
        self._rounded: tuple[Mixture, Rounded] | None = None

    def fork(self) -> "VariablesBlock":
        twin = super().fork()
        twin._reset()
        return twin

    @cached_property
    def _order(self) -> Order:
        """Not made until it is needed, as a large problem often closes at the root."""
        return Order(self._found, self.part.problem.entries, self._uses)

    def root(self) -> _Parts:
        plain = self._table.plain
        return _Parts(self._table, Box(np.arange(len(plain.left)), plain.left, plain.right))

    def box(self, domain: _Parts) -> Domain:
        segments, box = domain.table.plain, domain.box
        lower = np.full(len(segments.cost), np.inf)
        upper = np.full(len(segments.cost), -np.inf)
        np.minimum.at(lower, segments.variable[box.segment], box.left)
        np.maximum.at(upper, segments.variable[box.segment], box.right)
        ends = self._columns(lower), self._columns(upper)
        return Domain.box(np.minimum(*ends), np.maximum(*ends))

    def starts(self) -> list[Floats]:
        """The point that uses the least."""
        found = self._found
        return [
            self._columns(
                np.clip(found.origin, found.costs.lower, found.costs.upper) - found.origin
            )
        ]

    def minimise(self, prices: Floats, domain: _Parts, goal: Goal) -> Minimum:
        out = np.empty((2, len(prices) + 1))
        arrays = domain.table.segments, domain.box, self._ready(domain), self._ties
        cost, value, size = least_of(*arrays, prices, out)
        bound = self._floor + value - self._share * size
        work = _CALL_WORK + _CELL_WORK * len(domain.box.left) * (len(prices) + 1)
        if math.isnan(bound) or not domain.table.is_finite:
            return Minimum(-math.inf, work=work)
        return Minimum(bound, out[0], self._floor + cost, out[1, 1:], work)

    def round(self, prices: Floats, domain: _Parts, mixture: Mixture, goal: Goal) -> Floats | None:
        rounded = self._round(domain, mixture)
        if not rounded.cost + self._floor < goal.best:
            return None
        return self._columns(self._blend.point)

    def narrow(self, prices: Floats, domain: _Parts, minimum: Minimum, goal: Goal) -> _Parts:
        box = Box._make(part.copy() for part in domain.box)
        gap = float(goal.ceiling - minimum.bound)
        arrays = domain.table.segments, box, self._ready(domain), np.asarray(minimum.point)
        kept = slice(tighten(*arrays, gap, self._total))
        return _Parts(domain.table, Box(box.segment[kept], box.left[kept], box.right[kept]))

    def sharpen(
        self, prices: Floats, domain: _Parts, mixture: Mixture, goal: Goal
    ) -> _Parts | None:
        """At the best prices, or else at the mixture's, whose choices tie with those."""
        if not self._found.curves.families:
            return None
        if (finer := self._finer(prices, domain, goal.accuracy)) is not None:
            return finer
        for weight, minimum in zip(mixture.weights, mixture.minima):
            if minimum is not mixture.top:
                own = self._uses.sign * np.asarray(minimum.point)[1:]
                if (finer := self._finer(own, domain, goal.accuracy / weight)) is not None:
                    return finer
        return None

    def _finer(self, prices: Floats, domain: _Parts, accuracy: float) -> _Parts | None:
        """Cut the parts on which a variable's true choice may lie, if tangents miss by much."""
        table, box = domain
        signed, choices = self._chosen(prices, domain)
        errors = self._tangents.errors(table, box.segment[choices.part], choices.t)
        if not errors.sum() > accuracy:
            return None
        errors[errors < accuracy / (2 * len(errors))] = -np.inf
        ends = (choices.ends[: len(box.left)] @ signed).min(axis=1)
        ends[choices.part] = choices.value
        variable = table.plain.variable[box.segment]
        is_cut = ends <= (choices.value + errors)[variable]
        is_cut &= (np.bincount(variable, is_cut) <= _MOST_CUTS)[variable]
        is_cut[choices.part] = errors > 0
        return _Parts(*self._tangents.finer(table, box, is_cut))

    def split(self, prices: Floats, domain: _Parts, mixture: Mixture, goal: Goal) -> Split | None:
        rounded = self._round(domain, mixture)
        if rounded.variable < 0:
            return None
        variables = domain.table.plain.variable[domain.box.segment]
        place = rounded.variable, rounded.at, rounded.leftward
        halves = self._order.halves(domain.box, variables, *place)
        return Split(rounded.loss, [_Parts(domain.table, half) for half in halves])

    def cores(self, prices: Floats, domain: _Parts) -> Iterator["VariablesBlock"]:
        """Rounding loses up to one variable's gain for each budget. With thousands of variables,
        some combination of those that are nearly indifferent fills the budgets almost exactly.
        """
        sizes = [size for size in CORE_SIZES if 3 * size <= len(self._t)]
        if not (sizes and len(self._limits)):
            return
        table, box = domain
        signed, choices = self._chosen(prices, domain)
        variable = table.plain.variable[box.segment]
        ranked = np.argsort(_regrets(variable, box, choices, signed), kind="stable")
        chosen, columns = choices.t.copy(), choices.columns.copy()
        for size in sizes:
            fixed = columns[ranked[size:]].sum(axis=0)
            if (fixed[1:] < self._limits).all():
                yield self._core(domain, np.sort(ranked[:size]), chosen, fixed)

    def _core(self, domain: _Parts, core: Ints, t: Floats, fixed: Floats) -> "VariablesBlock":
        """`fixed` is the cost of the other variables at t, and then their use of each budget."""
        table, box = domain
        kept = np.isin(table.plain.variable[box.segment], core)
        variable = np.searchsorted(core, table.plain.variable[box.segment[kept]])

        def of_core(segments: Segments) -> Segments:
            return segments.select(box.segment[kept])._replace(
                first=np.searchsorted(variable, np.arange(len(core) + 1)),
                variable=variable,
                left=box.left[kept],
                right=box.right[kept],
                cost=segments.cost[core],
            )

        twin = copy.copy(self)
        twin._table = Table(of_core(table.plain), of_core(table.segments))
        twin._found = replace(self._found, curves=Curves(()))  # its tangents stay as they are
        twin._floor = self._floor + fixed[0]
        twin._ties = self._ties + np.outer([0.0, 1.0, 1.0], fixed[1:])
        twin._limits = self._limits - fixed[1:]
        twin._order = self._order.of(core)
        twin._variables, twin._t = core, t
        twin._reset()
        return twin

    def _round(self, domain: _Parts, mixture: Mixture) -> Rounded:
        """The point and the split come of one call."""
        if self._rounded is None or self._rounded[0] is not mixture:
            tried = np.array([*(minimum.point for minimum in mixture.minima), mixture.top.point])
            arrays = domain.table.segments, domain.box, self._ready(domain), self._blend
            self._rounded = mixture, round_mixture(*arrays, mixture.weights, tried, self._limits)
        return self._rounded[1]

    def _ready(self, domain: _Parts) -> Choices:
        """The work arrays, filled for a domain."""
        if domain is not self._prepared:
            if (parts := len(domain.box.left)) > len(self._choices.curved):
                ends = np.zeros((parts, 2, len(self._total)))
                self._choices = self._choices._replace(ends=ends, curved=np.zeros(parts, bool))
            prepare(domain.table.segments, domain.box, self._choices)
            self._prepared = domain
        return self._choices

    def _chosen(self, prices: Floats, domain: _Parts) -> tuple[Floats, Choices]:
        """The signed prices, and each variable's choice at them."""
        out = np.empty((2, len(prices) + 1))
        least_of(domain.table.segments, domain.box, self._ready(domain), self._ties, prices, out)
        return out[0], self._choices

    def _columns(self, t: Floats) -> Floats:
        whole = self._t.copy()
        whole[self._variables] = t
        return self._found.forms.columns(self._found.origin + whole, self.part.problem.size)

    def _budget_limits(self) -> Floats:
        """What the ties leave for t, if they are all budgets that this block has to itself."""
        lower, upper = self.part.limits
        limits = np.where(self._uses.sign > 0, upper, -lower) - self._uses.offset
        uses, plain = self._uses, self._table.plain
        may_fall, may_grow = plain.left[plain.first[:-1]] < 0, plain.right[plain.first[1:] - 1] > 0
        frees = (uses.linear > 0) & may_fall | (uses.linear < 0) & may_grow
        is_two_sided = np.isfinite(lower) & np.isfinite(upper)
        is_plain = self.part.is_alone and not (frees.any() or is_two_sided.any())
        return limits if is_plain else np.zeros(0)


def _uses_of(found: Separable, part: Part) -> Uses:
    problem, forms = part.problem, found.forms
    sign = np.where(part.limits[1] < np.inf, 1.0, -1.0)
    matrix = problem.rows[part.ties]
    linear = sign[:, None] * (matrix @ forms.matrix[: problem.size]).toarray()
    offset = sign * (matrix @ forms.columns(found.origin, problem.size))
    numbers = np.full(len(problem.row_upper) + 1, OBJECTIVE)
    numbers[part.ties] = np.arange(len(part.ties))
    weight = part.weights(np.ones(len(part.ties)))
    return Uses(sign, offset, linear, numbers[problem.entries.owner], weight)


def _regrets(variable: Ints, box: Box, choices: Choices, prices: Floats) -> Floats:
    """What it would cost each variable to move to an end that is far from its choice."""
    starts = np.flatnonzero(np.diff(variable, prepend=-1))
    ranges = np.maximum.reduceat(box.right, starts) - box.left[starts]
    ways = np.abs(np.c_[box.left, box.right] - choices.t[variable, None])
    is_far = ways > ranges[variable, None] / 3
    values = np.where(is_far, choices.ends[: len(variable)] @ prices, np.inf).min(axis=1)
    return np.minimum.reduceat(values, starts) - choices.value
